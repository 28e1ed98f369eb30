"""The least dose that reaches a noise level.

The least loss's reciprocal is concave in the budget, so that Newton's method finds the budget in a
few rounds, and every minorant on the way rules out the budgets below some dose.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InfeasibleError, InputError
from ffmservice.core.progress import Progress, silent
from ffmservice.design.bins.alternating import alternate
from ffmservice.design.bins.descent import Descent, Method, Stop
from ffmservice.design.bins.feasible import FeasibleSet, LinearLimit, clash
from ffmservice.design.losses.loss import Loss

_NOISE = "noise level"
_WIDEST_SEARCH = 1e20
_MOST_STEPS_AT_FLOOR = 30


@dataclass(frozen=True, eq=False)
class LeastDose:
    """A fluence that reaches the level. The least dose lies between `lower_bound` and `dose`."""

    q: Array
    loss: float
    dose: float
    lower_bound: float
    steps: int
    stopped: Stop


def least_dose(
    loss: Loss,
    rho: Array,
    feasible: FeasibleSet,
    dose_per_photon: Array,
    max_loss: float,
    start: Array,
    *,
    gap: float = 0.01,
    max_steps: int = 200,
    progress: Progress = silent,
) -> LeastDose:
    """Minimise the dose over the set with loss ≤ `max_loss`, until dose ≤ (1 + `gap`) × bound."""
    method = functools.partial(alternate, loss, rho)
    return DoseSearch(method, feasible, dose_per_photon, max_loss, gap).run(
        start, max_steps, progress
    )


class DoseSearch:
    """The same, by any method of descent."""

    def __init__(
        self, method: Method, feasible: FeasibleSet, cost: Array, max_loss: float, gap: float
    ) -> None:
        feasible.check()
        self._method, self._feasible, self._cost = method, feasible, cost
        self._max_loss, self._gap = max_loss, gap
        self._floor = self._bound = self._dose_of(feasible.lower)
        self._best: Descent | None = None
        self._dose, self._steps, self._floor_tried = math.inf, 0, False

    def run(self, start: Array, max_steps: int, progress: Progress) -> LeastDose:
        budget = first = max(self._dose_of(start), 2 * self._floor) or float(self._cost.sum()) or 1
        multipliers = None
        while first / _WIDEST_SEARCH < budget < first * _WIDEST_SEARCH:
            within = self._within(budget)
            descents = self._method(within, within.nearest(start, multipliers), self._gap / 4)
            for moves, descent in enumerate(descents):
                self._note(descent)
                needed = self._learn(descent, within, budget)
                if needed <= self._floor + 1e-4 * (first - self._floor):
                    self._try_floor(start, min(max_steps, self._steps + _MOST_STEPS_AT_FLOOR))
                if self._dose <= (1 + self._gap) * self._bound:
                    return self._result("gap reached")
                if self._steps >= max_steps:
                    return self._result("step limit")
                progress(f"The least dose is at least {self._bound:.4g}", self._steps / max_steps)
                # Move the budget once it is further off than this round's own uncertainty.
                doubt = needed - self._bound
                too_low = needed - budget > max(doubt / 2, 0)
                too_high = budget - needed > max(doubt, self._gap / 2 * budget)
                if moves and (too_low or too_high):
                    break
            else:
                return self._result("no more progress")
            start, multipliers = descent.q, descent.multipliers
            budget = max(needed * (1 + self._gap / 4), self._floor + (budget - self._floor) / 10)
        return self._result("no more progress")

    def _dose_of(self, fluence: Array) -> float:
        return float((self._cost * fluence).sum())

    def _within(self, budget: float) -> FeasibleSet:
        return self._feasible.with_limit(LinearLimit("dose", self._cost, budget))

    def _note(self, descent: Descent) -> None:
        self._steps += 1
        if descent.loss <= self._max_loss and self._dose_of(descent.q) < self._dose:
            self._best, self._dose = descent, self._dose_of(descent.q)

    def _learn(self, descent: Descent, within: FeasibleSet, budget: float) -> float:
        """Raise the bound on the dose, and return the budget that this fluence seems to need."""
        minorant, price = descent.minorant, descent.multipliers[-1]
        least, multipliers = within.linear_bound(-minorant.gain, descent.multipliers)
        shortfall = minorant.loss / self._max_loss - (minorant.offset - least)
        if multipliers[-1] > 0:
            # The set's implied bounds per bin hold up to twice the budget's room.
            ruled_out = min(budget + shortfall / multipliers[-1], 2 * budget - self._floor)
            self._bound = max(self._bound, ruled_out)
        if descent.loss > self._max_loss:
            self._refuse_if_out_of_reach(descent)
        if price > 0:
            return budget + (descent.loss / self._max_loss - 1) * descent.loss / price
        spent = self._dose_of(descent.q)
        return budget if descent.loss > self._max_loss else (spent + self._floor) / 2

    def _try_floor(self, start: Array, last_step: int) -> None:
        """The least fluence allowed may be enough, and the search would only ever come near it."""
        if self._floor_tried or self._steps >= last_step:
            return
        self._floor_tried, within = True, self._within(self._floor)
        try:
            for descent in self._method(within, within.nearest(start), self._gap):
                self._note(descent)
                undecided = descent.lower_bound <= self._max_loss < descent.loss
                if not undecided or self._steps >= last_step:
                    return
        except InputError as error:
            if error.reason != "SINGULAR_INFORMATION":
                raise

    def _refuse_if_out_of_reach(self, descent: Descent) -> None:
        feasible, multipliers = self._feasible, descent.multipliers[:-1]
        least = descent.minorant.least(feasible, multipliers)
        if least <= self._max_loss:
            return
        names = [feasible.names[row] for row in np.flatnonzero(multipliers)]
        if not names or descent.minorant.least(self._without_ceilings, multipliers) < least:
            reached = descent.q * (1 + 1e-6)
            names += [name for name, top in feasible.ceilings.items() if (reached >= top).any()]
        names = names or [*feasible.names, *feasible.ceilings]
        detail = f"the loss is at least {least:.6g}, and the level is {self._max_loss:.6g}"
        raise clash([_NOISE, *dict.fromkeys(names)], detail)

    @functools.cached_property
    def _without_ceilings(self) -> FeasibleSet:
        return FeasibleSet(self._feasible.lower, np.inf, self._feasible.limits)

    def _result(self, stopped: Stop) -> LeastDose:
        if self._best is None:
            raise InfeasibleError(
                "NOISE_LEVEL_NOT_REACHED",
                f"No fluence found in {self._steps} steps has a loss of {self._max_loss:.6g} or "
                "less. Allow more noise, relax a constraint, or allow more steps.",
            )
        bound = min(self._bound, self._dose)
        return LeastDose(self._best.q, self._best.loss, self._dose, bound, self._steps, stopped)
