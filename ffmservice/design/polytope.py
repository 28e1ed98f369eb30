"""The arithmetic behind `FeasibleSet`, on flat arrays.

Both problems are solved through their duals. Multipliers ν on the limits put a *price* rowsᵀν on
each bin's fluence, and at given prices every bin is a problem of its own.
"""

from typing import Any

import numpy as np
from scipy import linalg, sparse

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError

_TOLERANCE = 1e-10
_MOST_ROUNDS = 200
_LIMITS_ADDED_A_ROUND = 24
_TINY = 1e-300


class Polytope:
    """`lower` ≤ q ≤ `upper` and `rows` q ≤ `at_most`, where `lower` is known to be inside."""

    def __init__(self, lower: Array, upper: Array, rows: Any, at_most: Array) -> None:
        self.lower, self.rows, self.at_most = lower, rows, at_most
        self.room = np.maximum(at_most - rows @ lower, 0.0)
        self.open = np.isfinite(at_most) & (self.room > 1e-12 * at_most)
        self.per_room = np.divide(1, self.room, out=np.zeros(len(at_most)), where=self.open)
        self._cost = self.per_room @ rows
        # No bin can take more than all the room. Twice that is a bound that never binds, and
        # keeps every sum finite while prices are still wrong.
        with np.errstate(divide="ignore"):
            self.upper = np.minimum(upper, lower + 2 / self._steepest())
        spent = (~self.open & np.isfinite(at_most)).astype(float) @ rows > 0
        self.upper[spent] = lower[spent]

    def cost(self, shape: tuple[int, ...]) -> Array:
        """A positive price for each bin, with every limit taken as equally dear."""
        return np.where(self._cost > 0, self._cost, self._cost.max() or 1.0).reshape(shape)

    def minimise_reciprocals(
        self, numerators: Array, multipliers: Array | None, floor: Array | None
    ) -> tuple[Array, Array]:
        if np.isinf(self.upper).any():
            raise InputError(
                "FLUENCE_UNBOUNDED", "Nothing limits the fluence of some bins. Give an upper bound."
            )
        lower = self.lower if floor is None else np.clip(floor, self.lower, self.upper)
        dual = _Dual(self, np.sqrt(numerators, dtype=float), lower)
        found = dual.solve(self._usable(multipliers))
        fluence = dual.fluence(self.price(found))
        # What is left of the dual's error must not break a limit.
        excess = (self.rows @ (fluence - self.lower) * self.per_room).max(initial=0.0)
        if excess > 1 - 1e-13:
            priced = self._cost > 0
            share = (1 - 1e-13) / excess
            fluence = np.where(priced, self.lower + (fluence - self.lower) * share, fluence)
        return fluence, found

    def most(self, gain: Array, multipliers: Array) -> tuple[float, Array]:
        """An upper bound on gain · q, and the multiple of `multipliers` that gives it."""
        multipliers = self._usable(multipliers)
        price, width = self.price(multipliers), self.upper - self.lower
        funds = float(multipliers[self.open] @ self.room[self.open])
        # The best multiple is where a knapsack, filled by gain over price, runs full.
        bought = np.flatnonzero((price > 0) & (gain > 0))
        ratios = gain[bought] / price[bought]
        order = np.argsort(ratios)[::-1]
        last = np.searchsorted(np.cumsum((price * width)[bought[order]]), funds)
        multiple = float(ratios[order[last]]) if last < len(order) else 0.0
        profit = gain - multiple * price
        worthwhile = profit > 0
        most = gain @ self.lower + multiple * funds + profit[worthwhile] @ width[worthwhile]
        return float(most), multiple * multipliers

    def _usable(self, multipliers: Array | None) -> Array:
        if multipliers is not None and (multipliers[self.open] > 0).any():
            return np.where(self.open, np.maximum(multipliers, 0.0), 0.0)
        # The limit that an even fluence reaches first is a fair guess at the one that binds.
        guess = np.zeros(len(self.room))
        if self.open.any():
            first = np.argmax(self.rows @ np.ones(len(self.lower)) * self.per_room)
            guess[first] = self.per_room[first]
        return guess

    def price(self, multipliers: Array) -> Array:
        used = np.flatnonzero(multipliers)
        if len(used) == len(multipliers):
            return multipliers @ self.rows
        return multipliers[used] @ self.rows[used]

    def _steepest(self) -> Array:
        """For each bin, the largest share of a limit's room that one photon takes."""
        if sparse.issparse(self.rows):
            return (sparse.diags_array(self.per_room) @ self.rows).max(axis=0).toarray().ravel()
        steepest = np.zeros(len(self.lower))
        for row, per_room in zip(self.rows, self.per_room, strict=True):
            np.maximum(steepest, row * per_room, out=steepest)
        return steepest


class _Dual:
    """Maximises the dual of Σ `roots`² / q by Newton's method, over the limits that matter."""

    def __init__(self, polytope: Polytope, roots: Array, lower: Array) -> None:
        self.polytope, self.roots, self.lower = polytope, roots, lower

    def fluence(self, price: Array) -> Array:
        wanted = self.roots / np.sqrt(np.maximum(price, _TINY))
        return np.clip(wanted, self.lower, self.polytope.upper, out=wanted)

    def solve(self, multipliers: Array) -> Array:
        polytope, damping = self.polytope, 1e-3
        if not multipliers.any():
            return multipliers
        multipliers = multipliers * self._best_multiple(multipliers)
        for _ in range(_MOST_ROUNDS):
            price = polytope.price(multipliers)
            fluence = self.fluence(price)
            excess = (polytope.rows @ (fluence - polytope.lower) * polytope.per_room) - 1
            held = multipliers > 0
            if max(excess.max(), np.abs(excess[held]).max(initial=0.0)) < _TOLERANCE:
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
        return multipliers

    def _best_multiple(self, multipliers: Array) -> float:
        """The factor on all multipliers at which the fluence costs just the funds.

        The cost is piecewise linear in that factor's inverse root, which is what is searched.
        """
        polytope = self.polytope
        price = polytope.price(multipliers)
        wanted = self.roots * np.sqrt(price)
        least, most = price * self.lower, price * polytope.upper
        funds = float(multipliers[polytope.open] @ polytope.at_most[polytope.open])
        if np.where(wanted > 0, most, least).sum() <= funds:
            return 0.0
        low, high, scale = 0.0, np.inf, funds / (wanted.sum() or 1.0)
        for _ in range(_MOST_ROUNDS):
            unclipped = scale * wanted
            cost = np.clip(unclipped, least, most)
            over = cost.sum() - funds
            if abs(over) <= 1e-13 * funds:
                break
            low, high = (low, scale) if over > 0 else (scale, high)
            rate = wanted @ (cost == unclipped)
            scale = scale - over / rate if rate > 0 else np.nan
            if not low < scale < high:
                scale = low * 16 if np.isinf(high) else np.sqrt(low) * np.sqrt(high) or high / 16
        return float(scale**-2)

    def _curvature(self, rows: Any, price: Array, fluence: Array, damping: float) -> Array:
        """The dual's Hessian, negated. Bins at a bound count a little, as they may leave it."""
        marginal = np.square(self.roots / np.maximum(fluence, _TINY))
        give = fluence / (2 * np.maximum(np.maximum(price, marginal), _TINY))
        give[self.roots == 0] = 0.0
        give[(fluence <= self.lower) | (fluence >= self.polytope.upper)] *= damping
        if sparse.issparse(rows):
            return (rows @ sparse.diags_array(give) @ rows.T).toarray()
        scaled = rows * np.sqrt(give)
        return scaled @ scaled.T

    def _step_length(self, price: Array, change: Array, funds: float, first_slope: float) -> float:
        """How far to go along a step, judged by the slope: values would drown in rounding."""
        if not first_slope > 0:
            return 0.0
        low, high, length = 0.0, 1.0, 1.0
        for _ in range(60):
            slope = change @ (self.fluence(price + length * change) - self.polytope.lower) - funds
            if slope >= -0.1 * first_slope and (length == 1 or slope <= 0.5 * first_slope):
                return length
            low, high = (length, high) if slope > 0 else (low, length)
            length = (low + high) / 2
        return low


def _newton_step(curvature: Array, slope: Array, multipliers: Array) -> Array:
    """The step to the top of a quadratic model, keeping the multipliers nonnegative."""
    scale = np.sqrt(np.maximum(curvature.diagonal(), _TINY))
    # Limits may repeat each other, and then only the ridge makes the model definite.
    factor = linalg.cholesky(curvature / scale / scale[:, None] + 1e-11 * np.eye(len(scale)))
    step = linalg.cho_solve((factor, False), slope / scale) / scale
    if (multipliers + step >= 0).all():
        return step
    from scipy.optimize import nnls

    goal = factor @ (multipliers * scale) + linalg.solve_triangular(factor, slope / scale, "T")
    size = np.abs(goal).max()
    return nnls(factor, goal / size, maxiter=30 * len(scale))[0] * size / scale - multipliers
