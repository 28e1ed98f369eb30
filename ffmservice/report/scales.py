"""From values to places on an axis, and to colours."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ffmservice.core.arrays import Array
from ffmservice.report.wording import plain, power_of_ten

# Lightness rises steadily along each, so they keep their order in grey and for any colour vision.
# The first two follow viridis and magma.
COOL = "440154 472d7b 3b528b 2c728e 21918c 28ae80 5ec962 addc30 fde725"
WARM = "000004 1d1147 51127c 822681 b73779 e75263 fc8961 fec488 fcfdbf"
GREY = "000000 ffffff"
BLUE_ORANGE = "0b3d78 3b7fbf a3c8e4 f6f6f4 f8c888 d9791c 7f3b08"

_RATIO_TICKS = (
    (1 / 1.5, 0.8, 1, 1.2, 1.5),
    (1 / 2, 0.7, 1, 1.4, 2),
    (1 / 4, 1 / 2, 1, 2, 4),
)

Ticks = tuple[tuple[float, str], ...]


@dataclass(frozen=True)
class Scale:
    """`start` may be above `end`."""

    start: float
    end: float
    label: str
    palette: str = COOL
    log: bool = False
    own_ticks: Ticks = ()

    def share(self, values: ArrayLike) -> Array:
        """0 at the start and 1 at the end."""
        if self.log:
            return np.log(np.maximum(values, 1e-30) / self.start) / math.log(self.end / self.start)
        return (np.asarray(values, float) - self.start) / (self.end - self.start)

    def colours(self, values: Array) -> Array:
        """[..., 4] bytes; NaN is transparent."""
        return self.shades(self.share(values))

    def shades(self, shares: Array) -> Array:
        level = np.where(np.isnan(shares), 128, np.round(127 * np.clip(shares, 0, 1)))
        return _table(self.palette).take(level.astype(np.uint8), axis=0)

    def ticks(self, most: int) -> Ticks:
        low, high = sorted((self.start, self.end))
        if self.own_ticks:
            return self.own_ticks[:: math.ceil(len(self.own_ticks) / (most + 1))]
        if self.log:
            return _log_ticks(low, high, most)
        return tuple((each, plain(each)) for each in multiples(low, high, _step(high - low, most)))


def from_zero(top: float, label: str, unit: str, palette: str = COOL) -> Scale:
    """Up to a round number. The unit takes a power of ten if the ticks would be long."""
    top = top if top > 0 else 1.0
    exponent = 0 if 0.01 <= top < 1e4 else math.floor(math.log10(top))
    factor, step = 10.0**exponent, _step(top, 5)
    end = step / 2 * math.ceil(2 * top / step - 1e-9)
    ticks = tuple((each, plain(each / factor)) for each in multiples(0, end, step))
    unit = f"{power_of_ten(exponent)} {unit}" if exponent else unit
    return Scale(0.0, end, f"{label} ({unit})", palette, own_ticks=ticks)


def logarithmic(values: Array, decades: float, label: str, palette: str = COOL) -> Scale:
    """Over the positive values, but no more than `decades` down from the largest."""
    positive = values[values > 0]
    low, high = (float(positive.min()), float(positive.max())) if positive.size else (1.0, 1.0)
    return Scale(min(max(low, high / 10**decades), high / 5), high, label, palette, log=True)


def ratio_scale(ratios: Array, baseline: str = "conventional") -> Scale:
    """As far below 1 as above it, and just wide enough for nearly all of `ratios`."""
    positive = ratios[ratios > 0]
    reach = np.percentile(np.maximum(positive, 1 / positive), 98) if positive.size else 1.0
    ticks = next((each for each in _RATIO_TICKS if reach <= each[-1]), _RATIO_TICKS[-1])
    labelled = tuple((each, f"{each:.2g}") for each in ticks)
    return Scale(ticks[0], ticks[-1], f"Plan ÷ {baseline}", BLUE_ORANGE, True, labelled)


def ratio(ours: Array, theirs: Array) -> Array:
    """NaN where there is nothing to compare with."""
    return np.divide(ours, theirs, out=np.full(ours.shape, np.nan), where=theirs > 0)


def multiples(low: float, high: float, step: float) -> list[float]:
    first, last = math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9)
    return [step * count for count in range(first, last + 1)]


@functools.cache
def _table(palette: str) -> Array:
    """128 colours, and then a transparent one."""
    anchors = np.frombuffer(bytes.fromhex(palette), np.uint8).reshape(-1, 3)
    places, levels = np.linspace(0, 1, len(anchors)), np.linspace(0, 1, 128)
    table = np.zeros((129, 4), np.uint8)
    table[:-1] = np.stack(
        [*(np.interp(levels, places, each) for each in anchors.T), np.full(128, 255)], axis=1
    )
    return table


def _step(span: float, most: int) -> float:
    decade = 10.0 ** math.floor(math.log10(span / most))
    return next(decade * each for each in (1, 2, 5, 10) if span / (decade * each) <= most + 1e-9)


def _log_ticks(low: float, high: float, most: int) -> Ticks:
    ticks: list[tuple[float, str]] = []
    for digits in ((1, 2, 5), (1, 3), (1,)):
        ticks = [
            (value, plain(value) if low >= 1e-3 and high < 1e4 else _scientific(digit, exponent))
            for exponent in range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
            for digit in digits
            if low <= (value := digit * 10.0**exponent) <= high
        ]
        if len(ticks) <= max(most, 3):
            break
    return tuple(ticks)


def _scientific(digit: int, exponent: int) -> str:
    return (f"{digit}×" if digit > 1 else "") + power_of_ten(exponent)
