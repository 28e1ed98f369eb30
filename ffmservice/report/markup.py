"""SVG elements, in which a plain string can only ever be text."""

import base64
import io
import json
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from markupsafe import Markup
from PIL import Image

from ffmservice.core.arrays import Array

Value = str | float

_JOINERS = "\u200c\u200d"  # part of the spelling of Persian and Indic names


@dataclass(frozen=True)
class Moving:
    """An attribute or a text with one value for each stop of the slider; see slider.js."""

    values: Sequence[Value]
    first: int
    """The stop that shows until the slider moves, and without scripts."""


def element(name: str, *children: str | Moving, **attributes: Value | Moving) -> Markup:
    """In an attribute's name, "_" stands for "-", and `kind` for "class"."""
    tracks: dict[str, list[str]] = {}

    def shown(key: str, value: Value | Moving) -> str:
        if not isinstance(value, Moving):
            return _written(value)
        tracks[key] = _all_written(value.values)
        return tracks[key][value.first]

    written = {}
    for name_in_python, value in attributes.items():
        key = "class" if name_in_python == "kind" else name_in_python.replace("_", "-")
        written[key] = shown(key, value)
    content = "".join(
        child if isinstance(child, Markup) else _escaped(shown("text", child)) for child in children
    )
    if tracks:
        written["data-stops"] = json.dumps(tracks, separators=(",", ":"))
    # Single quotes, since JSON is full of double ones.
    pairs = "".join(f" {key}='{_escaped(value)}'" for key, value in written.items())
    return Markup(f"<{name}{pairs}>{content}</{name}>")


def group(*children: str, **attributes: Value | Moving) -> Markup:
    return element("g", *children, **attributes)


def text(x: float, y: float, words: str | Moving, kind: str = "") -> Markup:
    return element("text", words, x=x, y=y, kind=kind)


def path_data(x: Array, y: Array) -> str:
    return paths_data(x, y[None])[0]


def paths_data(x: Array, y: Array) -> list[str]:
    """One path for each row of `y`. `x` has those rows too, or one for all."""
    numbers = np.stack(np.broadcast_arrays(x, y), axis=-1).reshape(len(y), -1).tolist()
    pattern = "M" + " ".join(["%.1f,%.1f"] * y.shape[1])
    return [pattern % tuple(row) for row in numbers]


def png(pixels: Array) -> str:
    """The address that holds bytes [rows, columns] or [rows, columns, 4] as an image."""
    stream = io.BytesIO()
    Image.fromarray(np.ascontiguousarray(pixels)).save(stream, "PNG", compress_level=1)
    return "data:image/png;base64," + base64.b64encode(stream.getvalue()).decode()


def legible(words: str) -> str:
    """Without control characters, which could hide or reorder the text around them."""
    if isinstance(words, Markup) or words.isprintable():
        return words
    return "".join(
        c if c.isprintable() or c in _JOINERS else " " if c.isspace() else "\ufffd" for c in words
    )


def _escaped(words: str) -> str:
    """For text, and for attributes in single quotes. A page has too many for `Markup`'s own."""
    return (
        str(words)
        .replace("&", "&amp;")
        .replace("<", "&lt;")
        .replace(">", "&gt;")
        .replace("'", "&#39;")
    )


def _all_written(values: Sequence[Value]) -> list[str]:
    if isinstance(values[0], str):
        return [_written(each) for each in values]
    return [f"{each:g}" for each in np.round(np.array(values, float), 2).tolist()]


def _written(value: Value) -> str:
    return legible(value) if isinstance(value, str) else f"{round(float(value), 2):g}"
