"""Mirror Descent with the simplex set-up: the paper's alternative to alternating minimisation.

Under one budget, the bins' shares of the dose lie on a simplex. A step multiplies each share by
the exponential of its slope, and returns to the set by the least change in relative entropy.
"""

from collections.abc import Iterator

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.design.bins.descent import ROUNDING, Descent, Minorant, Record
from ffmservice.design.bins.feasible import FeasibleSet
from ffmservice.design.bins.pricing import Entropy
from ffmservice.design.losses.loss import Loss

_GROWTH, _CUT = 1.2, 0.5


def mirror_descend(
    loss: Loss, rho: Array, feasible: FeasibleSet, start: Array, gap: float
) -> Iterator[Descent]:
    """Yield the best fluence after each score. The step's length is found by backtracking."""
    record, polytope = Record(feasible, start, gap), feasible.polytope
    trial, current, length = record.start, np.inf, 0.1
    multipliers = None
    while record.improving:
        score = loss.score(trial * rho)
        descent = np.multiply(score.slope, rho, dtype=float)
        if score.loss <= current * (1 + ROUNDING):
            current, length = score.loss, length * _GROWTH
            anchor = np.maximum(trial, record.floor).reshape(-1)
            # In these units a length of 1 is about right, whatever the problem's scale.
            unit = (descent * trial).sum() or 1.0
            slope = descent.reshape(-1) / (polytope.cost * unit)
        else:
            length *= _CUT
        logarithm = np.log(np.maximum(anchor, 1e-300)) + length * slope
        logarithm[~polytope.limited] = np.inf  # more is better, and costs nothing
        guess = None if multipliers is None else multipliers * length / unit
        following, prices = Entropy(polytope, record.floor, logarithm).settle(guess)
        multipliers = prices * unit / length
        minorant = Minorant.touching(score.loss, descent, trial)
        yield record.add(trial, score.loss, minorant, multipliers)
        trial = following.reshape(feasible.shape)
