"""Estimates from repeated scans, with 95% intervals."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ffmservice.core.arrays import Array

_MOST_FREEDOM = 30.0
"""The other errors are estimates too, from batches of photons."""


@dataclass(frozen=True)
class Estimate:
    """A value, its standard error, and the degrees of freedom behind that."""

    value: float
    error: float
    freedom: float

    @classmethod
    def mean_of(cls, samples: Array) -> "Estimate":
        count = len(samples)
        return cls(float(samples.mean()), float(samples.std(ddof=1) / np.sqrt(count)), count - 1)

    @property
    def interval(self) -> list[float]:
        reach = self._reach()
        return [self.value - reach, self.value + reach]

    @property
    def positive_interval(self) -> list[float]:
        """Symmetric in the logarithm, as suits a variance or a ratio."""
        factor = float(np.exp(self._reach() / self.value))
        return [self.value / factor, self.value * factor]

    def _reach(self) -> float:
        return float(special.stdtrit(self.freedom, 0.975)) * self.error


def weighted_variance(images: Array, weights: Array) -> Estimate:
    """The weighted mean of the variances of `images` [points, repeats].

    Its error comes from leaving out one repeat at a time, so noise may correlate between points.
    """
    variance, without = _variances(images, weights)
    return Estimate(variance, jackknife_error(without), len(without) - 1)


def variance_ratio(baseline: Array, plan: Array, weights: Array, other_error: float) -> Estimate:
    """Of two sets of images [points, repeats] at the same random points, paired by repeat.

    The error adds the repeats', that of the choice of points, and a relative `other_error`.
    """
    (above, above_without), (below, below_without) = (
        _variances(images, weights) for images in (baseline, plan)
    )
    repeats_error = jackknife_error(np.log(above_without / below_without))
    excess = baseline.var(axis=1, ddof=1) / above - plan.var(axis=1, ddof=1) / below
    points_error = np.linalg.norm(weights * excess) / weights.sum()
    relative = float(np.linalg.norm([repeats_error, points_error, other_error]))
    # Welch and Satterthwaite's count, in which only the repeats are few.
    freedom = (len(above_without) - 1) * ((relative + 1e-12) / (repeats_error + 1e-12)) ** 4
    return Estimate(above / below, above / below * relative, min(freedom, _MOST_FREEDOM))


def dose_factor(ratio: float, electronic_share: float) -> float:
    """The factor on a scan's dose that divides its variance by `ratio`.

    At f times the dose, the variance is (1 − e) / f + e / f² of what it was, for a share e.
    """
    quantum = ratio * (1 - electronic_share)
    return float(quantum + np.sqrt(quantum**2 + 4 * ratio * electronic_share)) / 2


def _variances(images: Array, weights: Array) -> tuple[float, Array]:
    """From all the repeats, and from all but each one."""
    repeats = images.shape[1]
    deviations = images - images.mean(axis=1, keepdims=True, dtype=float)
    squares = weights @ deviations**2 / weights.sum()
    without = (squares.sum() - squares * repeats / (repeats - 1)) / (repeats - 2)
    return float(squares.sum() / (repeats - 1)), without


def jackknife_error(without: Array) -> float:
    """The standard error of an estimate, from its values without each repeat."""
    return float(np.sqrt(len(without) - 1) * without.std())
