"""Minimises a sum over bins on a polytope, by finding prices at which the bins keep every limit.

This is Newton's method on the dual, over the limits that bind. A round costs a few passes over
the bins for each of those.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError
from ffmservice.design.bins.polytope import Polytope

_TOLERANCE = 1e-10
_MOST_ROUNDS = 200
_LIMITS_ADDED_A_ROUND = 24
_TINY = 1e-300


class DualProblem(ABC):
    """The fluence that each bin takes at a price."""

    def __init__(self, polytope: Polytope, floor: Array | None) -> None:
        if np.isinf(polytope.upper).any():
            raise InputError(
                "FLUENCE_UNBOUNDED", "Nothing limits the fluence of some bins. Give an upper bound."
            )
        self.polytope, self.upper = polytope, polytope.upper
        self.lower = polytope.lower
        if floor is not None:
            self.lower = np.clip(floor.reshape(-1), self.lower, self.upper)

    @abstractmethod
    def fluence(self, price: Array) -> Array: ...

    @abstractmethod
    def fluence_slope(self, price: Array, fluence: Array) -> Array:
        """−∂fluence/∂price, or for a bin at a bound what it would be on leaving it."""

    def first_guess(self, multipliers: Array) -> Array:
        return multipliers

    def settle(self, multipliers: Array | None) -> tuple[Array, Array]:
        """The minimiser, which keeps every limit, and the multipliers."""
        polytope, damping = self.polytope, 1e-3
        multipliers = self.first_guess(polytope.usable(multipliers))
        for _ in range(_MOST_ROUNDS):
            price = polytope.price(multipliers)
            fluence = self.fluence(price)
            excess, held = polytope.used(fluence) - 1, multipliers > 0
            if np.where(held, np.abs(excess), excess).max(initial=0.0) < _TOLERANCE:
                break
            worst = np.argsort(np.where(held, np.inf, -excess))[:_LIMITS_ADDED_A_ROUND]
            held[worst[excess[worst] > 0]] = True
            working = np.flatnonzero(held)
            rows, room = polytope.rows[working], polytope.room[working]
            slope = excess[working] * room
            curvature = self._curvature(rows, price, fluence, damping)
            step = _newton_step(curvature, slope, multipliers[working])
            length = self._step_length(price, step @ rows, step @ room, step @ slope)
            if length == 0 and damping >= 1:
                break
            damping = max(damping / 10, 1e-12) if length == 1 else min(damping * 10, 1.0)
            multipliers[working] = np.maximum(multipliers[working] + length * step, 0.0)
        return polytope.within_limits(fluence), multipliers

    def _curvature(self, rows: Any, price: Array, fluence: Array, damping: float) -> Array:
        """The dual's Hessian, negated. Bins at a bound count a little, as they may leave it."""
        slopes = self.fluence_slope(price, fluence)
        slopes[(fluence <= self.lower) | (fluence >= self.upper)] *= damping
        if sparse.issparse(rows):
            if rows.nnz < 0.03 * rows.shape[0] * rows.shape[1]:
                return (rows @ sparse.diags_array(slopes) @ rows.T).toarray()
            rows = rows.toarray()
        scaled = rows * np.sqrt(slopes)
        return scaled @ scaled.T

    def _step_length(
        self, price: Array, change: Array, dual_budget: float, first_slope: float
    ) -> float:
        """How far to go along a step, judged by the slope: values would drown in rounding."""
        if not first_slope > 0:
            return 0.0
        low, high, length = 0.0, 1.0, 1.0
        for _ in range(60):
            slope = (
                change @ (self.fluence(price + length * change) - self.polytope.lower) - dual_budget
            )
            if slope >= -0.1 * first_slope and (length == 1 or slope <= 0.5 * first_slope):
                return length
            low, high = (length, high) if slope > 0 else (low, length)
            length = (low + high) / 2
        return low


class Reciprocals(DualProblem):
    """Σ `numerators` / q + Σ `own_price` × q: the step of alternating minimisation."""

    def __init__(
        self,
        polytope: Polytope,
        floor: Array | None,
        numerators: Array,
        own_price: Array | None = None,
    ) -> None:
        super().__init__(polytope, floor)
        self._own_price = None if own_price is None else own_price.reshape(-1)
        self._roots = np.sqrt(numerators.reshape(-1), dtype=float)

    def fluence(self, price: Array) -> Array:
        wanted = self._roots / np.sqrt(np.maximum(self._whole(price), _TINY))
        return wanted.clip(self.lower, self.upper, out=wanted)

    def fluence_slope(self, price: Array, fluence: Array) -> Array:
        moves = (self._roots > 0) & (fluence > 0)
        marginal = np.divide(self._roots, fluence, out=np.full(len(price), np.inf), where=moves)
        return fluence / (2 * np.maximum(self._whole(price), marginal**2 + _TINY))

    def _whole(self, price: Array) -> Array:
        return price if self._own_price is None else price + self._own_price

    def first_guess(self, multipliers: Array) -> Array:
        """Their multiple at which the fluence costs the dual budget; with one limit, the answer.

        The cost is piecewise linear in that multiple's inverse root, which is what is searched.
        """
        polytope = self.polytope
        price = polytope.price(multipliers)
        wanted = self._roots * np.sqrt(price)
        least, most = price * self.lower, price * self.upper
        dual_budget = float(multipliers[polytope.open] @ polytope.at_most[polytope.open])
        if not wanted.any() or np.where(wanted > 0, most, least).sum() <= dual_budget:
            return 0 * multipliers
        low, high, scale = 0.0, np.inf, dual_budget / wanted.sum()
        for _ in range(_MOST_ROUNDS):
            unclipped = scale * wanted
            cost = unclipped.clip(least, most)
            over = cost.sum() - dual_budget
            if abs(over) <= 1e-13 * dual_budget:
                break
            low, high = (low, scale) if over > 0 else (scale, high)
            rate = (wanted * (cost == unclipped)).sum()
            scale = scale - over / rate if rate > 0 else np.nan
            if not low < scale < high:
                scale = low * 16 if np.isinf(high) else np.sqrt(low) * np.sqrt(high) or high / 16
        return multipliers / scale**2


class Entropy(DualProblem):
    """The relative entropy from exp(`logarithm`), weighted by cost: the step of Mirror Descent."""

    def __init__(self, polytope: Polytope, floor: Array | None, logarithm: Array) -> None:
        super().__init__(polytope, floor)
        self._logarithm = logarithm.reshape(-1)

    def fluence(self, price: Array) -> Array:
        exponent = self._logarithm - price / self.polytope.cost
        return np.exp(np.minimum(exponent, 700)).clip(self.lower, self.upper)

    def fluence_slope(self, price: Array, fluence: Array) -> Array:
        return fluence / self.polytope.cost


def _newton_step(curvature: Array, slope: Array, multipliers: Array) -> Array:
    """The step to the top of a quadratic model, keeping the multipliers nonnegative."""
    # A limit that no bin answers to has no curvature, and its step must still be finite.
    least = np.abs(slope) / np.where(multipliers > 0, 1e6 * multipliers, np.inf)
    np.fill_diagonal(curvature, np.maximum(curvature.diagonal(), least + _TINY))
    scale = np.sqrt(curvature.diagonal())
    # Limits may repeat each other, and then only the ridge makes the model definite.
    factor = linalg.cholesky(curvature / scale / scale[:, None] + 1e-11 * np.eye(len(scale)))
    step = linalg.cho_solve((factor, False), slope / scale) / scale
    if (multipliers + step >= 0).all():
        return step
    from scipy.optimize import nnls

    goal = factor @ (multipliers * scale) + linalg.solve_triangular(factor, slope / scale, "T")
    size = np.abs(goal).max()
    return nnls(factor, goal / size, maxiter=30 * len(scale))[0] * size / scale - multipliers
