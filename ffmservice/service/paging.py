"""Page sizes and page tokens (AIP-158)."""

import base64
import contextlib
from collections.abc import Sequence
from typing import Protocol, TypeVar

from ffmservice.core.errors import InputError

END = 2**62
_DEFAULT_SIZE = 50
_MAX_SIZE = 500

_Item = TypeVar("_Item")


class PageRequest(Protocol):
    page_size: int
    page_token: str


def size_of(request: PageRequest) -> int:
    if request.page_size < 0:
        raise InputError("PAGE_SIZE_INVALID", "page_size cannot be negative.")
    return min(request.page_size or _DEFAULT_SIZE, _MAX_SIZE)


def token(listing: str, position: int) -> str:
    return base64.urlsafe_b64encode(f"{listing}:{position}".encode()).decode()


def position_of(request: PageRequest, listing: str) -> int:
    """What `token` was given, or 0 for the first page."""
    if not request.page_token:
        return 0
    with contextlib.suppress(ValueError):
        name, position = base64.urlsafe_b64decode(request.page_token).decode().split(":")
        if name == listing and 0 < int(position) < END:
            return int(position)
    raise InputError("PAGE_TOKEN_INVALID", "page_token must be a next_page_token of the same list.")


def page_of(
    items: Sequence[_Item], request: PageRequest, listing: str
) -> tuple[Sequence[_Item], str]:
    """A page of a list that does not change, and the next page's token."""
    start = position_of(request, listing)
    stop = start + size_of(request)
    return items[start:stop], token(listing, stop) if stop < len(items) else ""
