"""The least peak noise: minimise the largest variance among the rows of B.

Any weighted mean of the variances lies below their peak, so that its minorant certifies the peak
too. Each step finds the weights under which alternating minimisation lowers the peak most.
"""

from collections.abc import Iterator

import numpy as np
from scipy import optimize

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError
from ffmservice.design.bins.alternating import Momentum
from ffmservice.design.bins.descent import ROUNDING, Descent, Minorant, Record
from ffmservice.design.bins.feasible import FeasibleSet
from ffmservice.design.losses.exact import ExactLoss

_MOST_SLOPES = 250_000_000
_WEIGHT_SEARCH_STEPS = 30


def level_peak(
    loss: ExactLoss, rho: Array, feasible: FeasibleSet, start: Array, gap: float
) -> Iterator[Descent]:
    """Yield the fluence with the lowest peak so far, after each score."""
    rows = loss.target.shape[0]
    if rows * rho.size > _MOST_SLOPES:
        raise InputError(
            "PROBLEM_TOO_LARGE",
            f"The goal least-peak-noise takes {_MOST_SLOPES // rho.size:,} ROI voxels at most with "
            f"this many bins, and there are {rows:,}. Choose a smaller ROI or a coarser grid.",
        )
    record = Record(feasible, start, gap)
    momentum = Momentum(feasible, record.floor)
    trial = plain = record.start
    weights, current, multipliers = np.full(rows, 1 / rows), np.inf, None
    while record.improving:
        variances, descents = loss.score_each(trial * rho)
        descents *= rho.reshape(-1, 1)
        # The peak has corners, so that a step is judged by the mean that it was taken for.
        overshot = weights @ variances > current * (1 + ROUNDING) and trial is not plain
        anchor = np.maximum(trial, record.floor)
        if not overshot:
            bounds = _Majorants(variances, descents, anchor, feasible, record.floor, multipliers)
            weights = bounds.worst_weights(weights + gap / 100 / rows)
            numerators, plain = bounds.step(weights)
            current, multipliers = float(weights @ variances), bounds.multipliers
        assert multipliers is not None
        descent = (descents @ weights).reshape(trial.shape)
        minorant = Minorant.touching(float(weights @ variances), descent, trial)
        yield record.add(trial, float(variances.max()), minorant, multipliers)
        if overshot:
            trial = plain
            momentum.forget()
        else:
            trial = momentum.step(anchor, plain, numerators, multipliers)


class _Majorants:
    """For each variance, the bound of the paper's Proposition 1 that touches it at `anchor`."""

    def __init__(
        self,
        variances: Array,
        descents: Array,
        anchor: Array,
        feasible: FeasibleSet,
        floor: Array,
        multipliers: Array | None,
    ) -> None:
        self._variances, self._descents, self._anchor = variances, descents, anchor
        self._feasible, self._floor, self.multipliers = feasible, floor, multipliers

    def step(self, weights: Array) -> tuple[Array, Array]:
        """The numerators of the weighted mean of the bounds, and the fluence that minimises it."""
        numerators = (self._descents @ weights).reshape(self._anchor.shape) * self._anchor**2
        fluence, self.multipliers = self._feasible.minimise_reciprocals(
            numerators, self.multipliers, self._floor
        )
        return numerators, fluence

    def worst_weights(self, guess: Array) -> Array:
        """The weights whose mean has the highest minimum, which is the least peak of the bounds."""
        anchor, unit = self._anchor, self._variances.max() or 1.0

        # Searching over the weights' roots keeps them positive, and evens out their curvature.
        def negated(roots: Array) -> tuple[float, Array]:
            total = roots @ roots
            fluence = self.step(roots**2 / total)[1]
            ratio = np.divide(anchor, fluence, out=np.ones(anchor.shape), where=fluence > 0)
            bounds = (self._variances + (anchor * (ratio - 1)).reshape(-1) @ self._descents) / unit
            mean = roots**2 @ bounds / total
            return -mean, 2 * roots * (mean - bounds) / total

        options = {"maxfun": _WEIGHT_SEARCH_STEPS, "ftol": 1e-14, "gtol": 1e-10}
        found = optimize.minimize(
            negated, np.sqrt(guess), jac=True, method="L-BFGS-B", options=options
        )
        return found.x**2 / (found.x @ found.x)
