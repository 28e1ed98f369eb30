"""The paper's alternating minimisation over free bins, with momentum."""

from collections.abc import Iterator

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.progress import Progress, silent
from ffmservice.design.bins.descent import ROUNDING, Descent, Minorant, Record, run
from ffmservice.design.bins.feasible import FeasibleSet
from ffmservice.design.losses.loss import Loss

_OVER_RELAXATION = 1.8
"""Bins that act alone overshoot from 2 on."""
_LONGEST_PUSH = 2.0
"""In natural logarithms."""


def minimise(
    loss: Loss,
    rho: Array,
    feasible: FeasibleSet,
    start: Array,
    *,
    gap: float = 0.01,
    max_steps: int = 200,
    progress: Progress = silent,
) -> Descent:
    """Minimise `loss` at the information q × `rho`, until loss ≤ (1 + `gap`) × lower bound.

    A start outside the set is moved into it; one inside is never made worse. The bound is true
    if 1 / loss is concave, as it is for every Tr(B H⁻¹ Bᵀ) and every Σ g / (pooled information).
    """
    return run(alternate(loss, rho, feasible, start, gap), gap, max_steps, progress)


def alternate(
    loss: Loss, rho: Array, feasible: FeasibleSet, start: Array, gap: float
) -> Iterator[Descent]:
    """Yield the best fluence after each score, until rounding stops all progress."""
    record = Record(feasible, start, gap)
    momentum = Momentum(feasible, record.floor)
    trial = plain = record.start
    current, multipliers = np.inf, None
    while record.improving:
        score = loss.score(trial * rho)
        descent = np.multiply(score.slope, rho, dtype=float)
        minorant = Minorant.touching(score.loss, descent, trial)
        if score.loss <= current * (1 + ROUNDING) or multipliers is None:
            current, anchor = score.loss, np.maximum(trial, record.floor)
            numerators = descent * anchor**2
            plain, multipliers = feasible.minimise_reciprocals(
                numerators, multipliers, record.floor
            )
            yield record.add(trial, score.loss, minorant, multipliers)
            trial = momentum.step(anchor, plain, numerators, multipliers)
        else:
            yield record.add(trial, score.loss, minorant, multipliers)
            if trial is plain:
                return
            # The plain step minimises a bound that touches the loss, and so cannot raise it.
            trial = plain
            momentum.forget()


class Momentum:
    """Lengthens the plain step, most for the bins that keep moving one way.

    A ray with many near twins changes the loss little, and the plain step moves it slowly. One
    momentum for all bins would make the others swing, which holds the certificate back.
    """

    def __init__(self, feasible: FeasibleSet, floor: Array) -> None:
        self._feasible, self._floor = feasible, floor
        self.forget()

    def forget(self) -> None:
        self._previous: Array | None = None
        self._streak = np.zeros(self._feasible.shape)

    def step(self, anchor: Array, plain: Array, numerators: Array, multipliers: Array) -> Array:
        """The next trial, given that minimising Σ `numerators` / q leads from anchor to plain."""
        previous, self._previous = self._previous, anchor
        if previous is None:
            return plain
        pull, velocity = _log_ratio(plain, anchor), _log_ratio(anchor, previous)
        self._streak = (self._streak + 1) * (pull * velocity > 0)
        push = (_OVER_RELAXATION - 1) * pull + velocity * self._streak / (self._streak + 1)
        pushed = numerators * np.exp(2 * push.clip(-_LONGEST_PUSH, _LONGEST_PUSH))
        return self._feasible.minimise_reciprocals(pushed, multipliers, self._floor)[0]


def _log_ratio(new: Array, old: Array) -> Array:
    return np.log(np.divide(new, old, out=np.ones(new.shape), where=(old > 0) & (new > 0)))
