"""Attribute values, read with the tolerance that real files need."""

import contextlib
import functools
import re
import unicodedata
from collections.abc import Sequence

import numpy as np
from pydantic import TypeAdapter
from pydicom.datadict import dictionary_description, dictionary_VR
from pydicom.dataset import Dataset
from pydicom.multival import MultiValue
from pydicom.tag import BaseTag, Tag

from ffmservice.core.arrays import Array
from ffmservice.intake.limits import MAX_COORDINATE_MM

_PLAIN_VRS = frozenset(("CS", "DA", "LO", "SH", "TM", "UI"))
_PLAIN_TEXT = re.compile(rb"[ -~\0]*")
_LONG_BYTES = 100
_FLOATS = TypeAdapter(list[float])


@functools.cache
def _definition(keyword: str) -> tuple[BaseTag, str]:
    return Tag(keyword), dictionary_VR(keyword)


def text(dataset: Dataset, keyword: str) -> str:
    """The value as trimmed text, with backslashes between several; empty if it is absent."""
    tag, vr = _definition(keyword)
    element = dataset.get_item(tag)
    if element is None:
        return ""
    # pydicom's conversion takes ten times as long, and most values are plain ASCII.
    raw = element.value if vr in _PLAIN_VRS and element.VR in (vr, None) else None
    if isinstance(raw, bytes) and _PLAIN_TEXT.fullmatch(raw):
        return "\\".join(part.strip(" \0") for part in raw.decode().split("\\"))
    value = dataset.get(keyword)
    if value is None:
        return ""
    if isinstance(value, bytes):
        value = value.decode("latin-1")
    parts = value if isinstance(value, MultiValue) else [value]
    joined = "\\".join(str(part).strip(" \0") for part in parts)
    if joined.isascii():
        return joined
    # Exporters write UTF-8 without declaring it, and Latin-1 is almost never valid UTF-8.
    with contextlib.suppress(UnicodeError):
        joined = joined.encode("latin-1").decode("utf-8")
    return unicodedata.normalize("NFC", joined)


def numbers(dataset: Dataset, keyword: str, count: int | None = None) -> Array:
    """A decimal or integer string as finite numbers. With `count`, that many must be there."""
    tag, vr = _definition(keyword)
    element = dataset.get_item(tag)
    value = None if element is None else element.value
    if isinstance(value, bytes) and vr not in ("DS", "IS"):
        value = dataset[keyword].value  # a binary number
    try:
        if isinstance(value, bytes):
            # Far faster than pydicom's conversion, and also right for long values stored as UN.
            cells = value.strip(b" \0\\").replace(b",", b".")
            value = _decimals(cells) if cells else None
        found = np.zeros(0) if value is None or value == "" else np.array(value, float, ndmin=1)
    except ValueError:
        found = np.array([np.nan])
    if not np.isfinite(found).all():
        raise ValueError(f"{dictionary_description(keyword)} is not a number")
    if count is not None and len(found) != count:
        state = f"has {len(found)} values, not {count}" if len(found) else "is missing"
        raise ValueError(f"{dictionary_description(keyword)} {state}")
    return found


def _decimals(cells: bytes) -> list[float]:
    # Contours are most of a structure set, and a JSON parser reads them four times as fast.
    if len(cells) > _LONG_BYTES:
        with contextlib.suppress(ValueError):  # such as "+1" or ".5", which only DICOM allows
            return _FLOATS.validate_json(b"[%b]" % cells.replace(b"\\", b","), strict=True)
    return list(map(float, cells.split(b"\\")))


def number(dataset: Dataset, keyword: str, default: float | None = None) -> float:
    """One decimal or integer string, which must be there unless it has a `default`."""
    found = numbers(dataset, keyword, 1 if default is None else None)
    return float(found[0]) if default is None or len(found) else default


def points(dataset: Dataset, keyword: str, count: int | None = None) -> Array:
    """[points, 3]: patient coordinates."""
    found = numbers(dataset, keyword, None if count is None else 3 * count)
    if len(found) % 3 or np.abs(found).max(initial=0) > MAX_COORDINATE_MM:
        raise ValueError(f"{dictionary_description(keyword)} does not hold points in a patient")
    return found.reshape(-1, 3)


def items(dataset: Dataset, *keywords: str) -> Sequence[Dataset]:
    """Every item at the end of a path of nested sequences; none where one is absent."""
    found = [dataset]
    for keyword in keywords:
        found = [item for parent in found for item in parent.get(keyword) or ()]
    return found
