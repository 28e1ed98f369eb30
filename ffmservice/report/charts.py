"""Panels with axes, colour bars and legends. Lengths are the SVG's own pixels."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from markupsafe import Markup
from numpy.typing import ArrayLike

from ffmservice.core.arrays import Array
from ffmservice.report.markup import Moving, element, group, paths_data, png, text
from ffmservice.report.scales import Scale

WIDTH = 720
_TICK_SPACING = 42, 24
_LETTER_WIDTH = 5.9


@dataclass(frozen=True)
class Panel:
    """A box in which `x` runs to the right and `y` upwards."""

    left: float
    top: float
    width: float
    height: float
    x: Scale
    y: Scale

    @property
    def right(self) -> float:
        return self.left + self.width

    @property
    def bottom(self) -> float:
        return self.top + self.height

    def across(self, values: ArrayLike) -> Array:
        return self.left + self.width * self.x.share(values)

    def down(self, values: ArrayLike) -> Array:
        return self.bottom - self.height * self.y.share(values)

    def box(self, name: str, *children: str, **attributes: str | Moving) -> Markup:
        """An element that fills the panel."""
        place = {"x": self.left, "y": self.top, "width": self.width, "height": self.height}
        return element(name, *children, **place, **attributes)

    def image(self, pixels: Array, kind: str = "") -> Markup:
        return self.box("image", href=png(pixels), preserveAspectRatio="none", kind=kind)

    def clipped(self, *children: str) -> Markup:
        view = f"{self.left:.2f} {self.top:.2f} {self.width:.2f} {self.height:.2f}"
        return self.box("svg", *children, viewBox=view)

    def traces(self, x: Array, y: Array) -> list[str]:
        """One path for each row of `y`."""
        return paths_data(self.across(x), np.clip(self.down(y), self.top, self.bottom))

    def line(self, x: Array, y: Array, kind: str) -> Markup:
        """A curve. Of more points than the width can show, it keeps the highs and the lows."""
        if (size := len(y) // int(2 * self.width)) > 1:
            runs = np.pad(y, (0, -len(y) % size), mode="edge").reshape(-1, size)
            extremes = np.stack([runs.argmin(1), runs.argmax(1)]) + size * np.arange(len(runs))
            kept = np.unique(np.r_[0, np.minimum(extremes.ravel(), len(y) - 1), len(y) - 1])
            x, y = x[kept], y[kept]
        return element("path", d=self.traces(x, y[None])[0], kind=f"line {kind}")

    def axes(self, title: str = "", *, x: bool = True, y: bool = True) -> Markup:
        """The frame. An axis that is shared with a neighbour can go without its numbers."""
        parts = [self.box("rect", kind="frame")]
        if title:
            parts.append(text(self.left, self.top - 6, title, "title"))
        return group(*parts, self.x_axis(x), self.y_axis(y))

    def x_axis(self, labelled: bool) -> Markup:
        parts = []
        for value, words in self.x.ticks(max(3, int(self.width / _TICK_SPACING[0]))):
            at = float(self.across(value))
            parts.append(element("path", d=f"M{at:.1f},{self.bottom:.1f}v3", kind="frame"))
            parts += [text(at, self.bottom + 13, words, "middle")] if labelled else []
        if labelled:
            parts.append(text(self.left + self.width / 2, self.bottom + 26, self.x.label, "middle"))
        return group(*parts, kind="axis")

    def y_axis(self, labelled: bool) -> Markup:
        parts, ticks = [], self.y.ticks(max(3, int(self.height / _TICK_SPACING[1])))
        for value, words in ticks:
            at = float(self.down(value))
            parts.append(element("path", d=f"M{self.left:.1f},{at:.1f}h-3", kind="frame"))
            parts += [text(self.left - 5, at + 3.5, words, "end")] if labelled else []
        if labelled:
            longest = max([3, *(len(words) for _, words in ticks)])
            at, middle = self.left - 10 - _LETTER_WIDTH * longest, self.top + self.height / 2
            turn = f"translate({at:.1f} {middle:.1f}) rotate(-90)"
            parts.append(element("text", self.y.label, transform=turn, kind="middle"))
        return group(*parts, kind="axis")


def colour_bar(scale: Scale, left: float, top: float, width: float) -> Markup:
    """It takes 40 pixels of height."""
    bar = Panel(left, top, width, 8, scale, scale)
    shades = scale.shades(np.linspace(0, 1, 128)[None])
    return group(bar.image(shades), bar.box("rect", kind="frame"), bar.x_axis(True), kind="bar")


def legend(left: float, top: float, entries: Iterable[tuple[str, str]]) -> Markup:
    """A row of lines, each given as its words and its class."""
    parts = []
    for words, kind in entries:
        parts.append(element("path", d=f"M{left:.1f},{top - 3.5:.1f}h18", kind=f"line {kind} key"))
        parts.append(text(left + 23, top, words))
        left += 40 + 0.9 * _LETTER_WIDTH * len(words)
    return group(*parts)


def figure(description: str, height: float, *parts: str) -> Markup:
    view = f"0 0 {WIDTH} {height:.0f}"
    return element("svg", *parts, viewBox=view, kind="figure", role="img", aria_label=description)
