"""What the methods of descent share: the certificate, the stopping rule and the result."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.progress import Progress
from ffmservice.design.feasible import FeasibleSet

Stop = Literal["gap reached", "step limit", "no more progress"]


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
        return cls(loss, 1 - float(np.vdot(gain, fluence)), gain)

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


def run(descents: Iterator[Descent], gap: float, max_steps: int, progress: Progress) -> Descent:
    """Follow a method, which yields after every score, until there is a reason to stop."""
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
