"""Naming one of several objects, and asking the user to."""

from collections.abc import Sequence
from typing import Protocol, TypeVar

from ffmservice.core.errors import InputError, suggestion
from ffmservice.intake.dicom.series import Series

_MOST_LISTED = 20


class Listed(Protocol):
    @property
    def uid(self) -> str: ...
    @property
    def label(self) -> str: ...
    @property
    def title(self) -> str: ...


_Item = TypeVar("_Item", bound=Listed)


def named(name: str, everything: Sequence[_Item], kind: str, option: str) -> _Item:
    """The one of `everything` with `name` as its UID, its number in the list, or its label."""
    name = name.strip()
    matches = (
        [item for item in everything if item.uid == name]
        or [item for number, item in enumerate(everything, 1) if str(number) == name]
        or [item for item in everything if item.label.casefold() == name.casefold()]
    )
    if len(matches) > 1:
        raise ambiguous(f"{name!r} names more than one {kind}", matches, everything, kind, option)
    if not matches:
        hint = suggestion(name, [item.label for item in everything])
        remedy = f"Choose from: {_list(everything, everything)}" if everything else "They hold none"
        raise InputError(
            f"UNKNOWN_{_reason(kind)}", f"The inputs hold no {kind} {name!r}.{hint} {remedy}."
        )
    return matches[0]


def ambiguous(
    cause: str, candidates: Sequence[_Item], everything: Sequence[_Item], kind: str, option: str
) -> InputError:
    """The error that asks the user to choose among `candidates`."""
    return InputError(
        f"{_reason(kind)}_AMBIGUOUS",
        f"{cause}. Choose with {option}, by number, label or UID: {_list(candidates, everything)}.",
        option=option,
    )


def _list(candidates: Sequence[_Item], everything: Sequence[_Item]) -> str:
    lines = [f"({everything.index(item) + 1}) {_line(item)}" for item in candidates[:_MOST_LISTED]]
    if len(candidates) > _MOST_LISTED:
        lines.append(f"and {len(candidates) - _MOST_LISTED} more, which `ffm inspect` lists")
    return "; ".join(lines)


def _line(item: Listed) -> str:
    parts = [item.title]
    if isinstance(item, Series):
        parts += [f"{len(item.places)} slices", item.taken[:8]]
    return ", ".join(filter(None, [*parts, item.label and item.uid]))


def _reason(kind: str) -> str:
    return kind.upper().replace(" ", "_")
