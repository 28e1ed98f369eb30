"""The paper's alternating minimisation over free bins, with momentum."""

from collections.abc import Iterator

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.progress import Progress, silent
from ffmservice.design.descent import Descent, Minorant, run
from ffmservice.design.feasible import FeasibleSet
from ffmservice.design.loss import Loss

_ROUNDING = 1e-11
_MOST_IDLE_STEPS = 50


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


def keep_alive(feasible: FeasibleSet, gap: float) -> Array:
    """A floor too low to matter at `gap`: a bin at zero would stay there, and H lose its rank."""
    return feasible.nearest(np.ones(feasible.shape)) * np.clip(gap / 100, 1e-10, 1e-4)


def alternate(
    loss: Loss, rho: Array, feasible: FeasibleSet, start: Array, gap: float
) -> Iterator[Descent]:
    """Yield the best fluence after each score, until rounding stops all progress."""
    floor = keep_alive(feasible, gap)
    trial = np.asarray(start, float) if feasible.contains(start) else feasible.nearest(start)
    fluence, previous, descent = trial, trial, np.zeros(feasible.shape)
    least, bound, multipliers = np.inf, 0.0, None
    streak = idle = 0
    while idle < _MOST_IDLE_STEPS:
        score = loss.score(trial * rho)
        trial_descent = np.multiply(score.slope, rho, dtype=float)
        minorant = Minorant.touching(score.loss, trial_descent, trial)
        stalled = False
        idle = 0 if score.loss < least * (1 - _ROUNDING) else idle + 1
        if score.loss <= least * (1 + _ROUNDING):
            previous, fluence, descent, least = fluence, trial, trial_descent, score.loss
            streak += 1
        else:
            # Only momentum can overshoot: the plain step minimises a bound that touches the loss.
            stalled, streak = streak <= 2, 1
        anchor = np.maximum(fluence, floor)
        if streak > 2:
            ratio = np.divide(anchor, previous, out=np.ones(anchor.shape), where=previous > 0)
            anchor = anchor * np.clip(ratio, 0.1, 10) ** ((streak - 2) / (streak + 0.0))
        trial, multipliers = feasible.minimise_reciprocals(descent * anchor**2, multipliers, floor)
        latest = minorant.least(feasible, multipliers)
        if latest > bound * (1 + _ROUNDING):
            bound, idle = latest, 0
        yield Descent(fluence, least, min(bound, least), multipliers, minorant)
        if stalled:
            return
