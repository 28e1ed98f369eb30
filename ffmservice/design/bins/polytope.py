"""The arithmetic behind `FeasibleSet`, on flat arrays.

Multipliers ν on the limits put a *price* rowsᵀν on each bin's fluence, and at given prices every
bin is a problem of its own.
"""

from typing import Any

import numpy as np
from scipy import sparse

from ffmservice.core.arrays import Array

_MARGIN = 1e-13


class Polytope:
    """`lower` ≤ q ≤ `upper` and `rows` q ≤ `at_most`, where `lower` is known to be inside."""

    def __init__(self, lower: Array, upper: Array, rows: Any, at_most: Array) -> None:
        self.lower, self.rows, self.at_most = lower, rows, at_most
        self.room = np.maximum(at_most - rows @ lower, 0.0)
        self.open = np.isfinite(at_most) & (self.room > 1e-12 * at_most)
        self.per_room = np.divide(1, self.room, out=np.zeros(len(at_most)), where=self.open)
        cost = self.per_room @ rows
        self.limited = cost > 0
        self.cost = np.where(self.limited, cost, cost.max() or 1.0)
        """A positive price for each bin, with every limit taken as equally dear."""
        # No bin can take more than all the room. Twice that is a bound that never binds, and
        # keeps every sum finite while prices are still wrong.
        with np.errstate(divide="ignore", over="ignore"):
            self.upper = np.minimum(upper, lower + 2 / self._steepest())
        spent = (~self.open & np.isfinite(at_most)).astype(float) @ rows > 0
        self.upper[spent] = lower[spent]

    def used(self, fluence: Array) -> Array:
        """The share of each limit's room."""
        return self.rows @ (fluence - self.lower) * self.per_room

    def within_limits(self, fluence: Array) -> Array:
        """`fluence`, lowered just so far that no rounding or unfinished search breaks a limit."""
        used = self.used(fluence).max(initial=0.0)
        if used <= 1 - _MARGIN:
            return fluence
        lowered = self.lower + (fluence - self.lower) * ((1 - _MARGIN) / used)
        return np.where(self.limited, np.minimum(lowered, fluence), fluence)

    def most(self, gain: Array, multipliers: Array) -> tuple[float, Array]:
        """An upper bound on gain · q, and the multiple of `multipliers` that gives it."""
        multipliers = self.usable(multipliers)
        price, width = self.price(multipliers), self.upper - self.lower
        dual_budget = float(multipliers[self.open] @ self.room[self.open])
        # The best multiple is where a knapsack, filled by gain over price, runs full.
        bought = np.flatnonzero((price > 0) & (gain > 0))
        ratios = gain[bought] / price[bought]
        order = np.argsort(ratios)[::-1]
        last = np.searchsorted(np.cumsum((price[bought] * width[bought])[order]), dual_budget)
        multiple = float(ratios[order[last]]) if last < len(order) else 0.0
        profit = gain - multiple * price
        worthwhile = profit > 0
        most = (gain * self.lower).sum() + (profit[worthwhile] * width[worthwhile]).sum()
        return float(most + multiple * dual_budget), multiple * multipliers

    def usable(self, multipliers: Array | None) -> Array:
        """A nonnegative copy that prices open limits only; a guess if that leaves nothing."""
        if multipliers is not None and (multipliers[self.open] > 0).any():
            return np.where(self.open, np.maximum(multipliers, 0.0), 0.0)
        guess = np.zeros(len(self.room))
        if self.open.any():
            first_reached = np.argmax(self.used(self.lower + 1 / self.cost.max()))
            guess[first_reached] = self.per_room[first_reached]
        return guess

    def price(self, multipliers: Array) -> Array:
        held = np.flatnonzero(multipliers)
        if len(held) == len(multipliers):
            return multipliers @ self.rows
        return multipliers[held] @ self.rows[held]

    def _steepest(self) -> Array:
        """For each bin, the largest share of a limit's room that one photon takes."""
        if sparse.issparse(self.rows):
            return (sparse.diags_array(self.per_room) @ self.rows).max(axis=0).toarray().ravel()
        steepest = np.zeros(len(self.lower))
        for row, per_room in zip(self.rows, self.per_room, strict=True):
            np.maximum(steepest, row * per_room, out=steepest)
        return steepest
