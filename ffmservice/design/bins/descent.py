"""What the methods of descent share: the certificate, the stopping rule and the result."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.progress import Progress
from ffmservice.design.bins.feasible import FeasibleSet

Stop = Literal["gap reached", "step limit", "no more progress"]

ROUNDING = 1e-12
"""Losses that differ by a smaller share count as equal."""
_MOST_IDLE_STEPS = 50


@dataclass(frozen=True, eq=False)
class Minorant:
    """No fluence q has a loss below `loss` / (`offset` + Σ `gain` × q).

    The loss's reciprocal is concave, and this is its tangent plane. It lies above the loss's own
    tangent plane, and stays positive far from where it touches.
    """

    loss: float
    offset: float
    gain: Array

    @classmethod
    def touching(cls, loss: float, descent: Array, fluence: Array) -> "Minorant":
        """At `fluence`, where −∂loss/∂q is `descent`."""
        gain = descent / (loss or 1.0)
        return cls(loss, 1 - float((gain * fluence).sum()), gain)

    def least(self, feasible: FeasibleSet, multipliers: Array) -> float:
        """A true lower bound on the loss over the set."""
        most = self.offset - feasible.linear_bound(-self.gain, multipliers)[0]
        return self.loss / max(most, 1.0)


@dataclass(frozen=True, eq=False)
class Descent:
    """The best fluence so far. The optimum lies between `lower_bound` and `loss`."""

    q: Array
    loss: float
    lower_bound: float
    multipliers: Array
    """For each limit, the loss that one more unit of it would save."""
    minorant: Minorant
    """The latest."""
    steps: int = 0
    """How often the loss was scored."""
    stopped: Stop = "no more progress"

    @property
    def gap(self) -> float:
        if self.loss <= self.lower_bound:
            return 0.0
        return self.loss / self.lower_bound - 1 if self.lower_bound > 0 else math.inf


Method = Callable[[FeasibleSet, Array, float], Iterator[Descent]]
"""Takes the set, a start and the gap aimed at, and yields after every score of the loss."""


class Record:
    """Keeps the best fluence and the best bound, and notices when neither improves any more."""

    def __init__(self, feasible: FeasibleSet, start: Array, gap: float) -> None:
        self._feasible = feasible
        self.start = np.asarray(start, float)
        if not feasible.contains(self.start):
            self.start = feasible.nearest(self.start)
        even = feasible.nearest(np.ones(feasible.shape))
        self.floor = even * np.clip(gap / 100, 1e-10, 1e-4)
        """Too low to matter at `gap`: a bin at zero would stay there, and H lose its rank."""
        self._fluence, self._loss, self._bound, self._idle = self.start, math.inf, 0.0, 0

    @property
    def improving(self) -> bool:
        return self._idle < _MOST_IDLE_STEPS

    def add(self, fluence: Array, loss: float, minorant: Minorant, multipliers: Array) -> Descent:
        bound = minorant.least(self._feasible, multipliers)
        better = loss < self._loss * (1 - ROUNDING) or bound > self._bound * (1 + ROUNDING)
        self._idle = 0 if better else self._idle + 1
        if loss < self._loss:
            self._fluence, self._loss = fluence, loss
        self._bound = min(max(self._bound, bound), self._loss)
        return Descent(self._fluence, self._loss, self._bound, multipliers, minorant)


def run(descents: Iterator[Descent], gap: float, max_steps: int, progress: Progress) -> Descent:
    """Follow a method until there is a reason to stop."""
    first_gap = None
    for steps, descent in enumerate(descents, 1):
        if descent.loss <= (1 + gap) * descent.lower_bound:
            return replace(descent, steps=steps, stopped="gap reached")
        if steps >= max_steps:
            return replace(descent, steps=steps, stopped="step limit")
        first_gap = first_gap or min(descent.gap, 1e6)
        closed = math.log(first_gap / min(descent.gap, first_gap))
        done = closed / math.log(first_gap / gap) if 0 < gap < first_gap else 0.0
        progress(f"Within {descent.gap:.2%} of the optimum", max(done, steps / max_steps))
    return replace(descent, steps=steps)
