"""The fluences that are allowed: bounds on each bin, and limits on nonnegative sums of bins."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InfeasibleError
from ffmservice.design.bins.polytope import Polytope
from ffmservice.design.bins.pricing import Reciprocals

Bounds = ArrayLike | Mapping[str, ArrayLike]
"""A number or an array like q; or several, by the names that messages should call them."""

_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class LinearLimit:
    """Σ `coefficients` × q ≤ `at_most`."""

    name: str
    coefficients: Any
    """Never negative, and shaped like q. A sparse [rows, bins] matrix is one limit a row."""
    at_most: float | Array


class FeasibleSet:
    """All q with `lower` ≤ q ≤ `upper` that keep the `limits`. An upper bound may be infinite.

    Multipliers go in the order of the limits, one a row, and `names` says whose each is.
    """

    def __init__(self, lower: Bounds, upper: Bounds, limits: Sequence[LinearLimit] = ()) -> None:
        self.floors = _named(lower, "lower bound per bin")
        self.ceilings = _named(upper, "upper bound per bin")
        self.limits = tuple(limits)
        given = [*self.floors.values(), *self.ceilings.values()]
        given += [limit.coefficients for limit in limits]
        self.shape = np.broadcast_shapes(
            *(each.shape[1:] if sparse.issparse(each) else np.shape(each) for each in given)
        )
        self.lower = functools.reduce(np.maximum, self.floors.values(), np.zeros(self.shape))
        self.upper = functools.reduce(
            np.minimum, self.ceilings.values(), np.full(self.shape, np.inf)
        )
        blocks = [self._rows_of(limit) for limit in limits]
        if any(map(sparse.issparse, blocks)):
            self._rows = sparse.vstack([sparse.csr_array(each) for each in blocks], "csr", float)
        else:
            self._rows = np.concatenate([np.empty((0, self.lower.size)), *blocks])
        self.names: list[str] = []
        at_most: list[float] = []
        for limit, block in zip(limits, blocks, strict=True):
            self.names += [limit.name] * block.shape[0]
            at_most += list(np.broadcast_to(limit.at_most, block.shape[0]))
        self.at_most = np.array(at_most, float)

    def check(self) -> None:
        """Raise `InfeasibleError` if the set is empty, naming a smallest group that clashes."""
        floors = {**self.floors, "fluence is never negative": np.zeros(())}
        for floor_name, floor in floors.items():
            for ceiling_name, ceiling in self.ceilings.items():
                crossed = np.broadcast_to(floor * (1 - _ROUNDING) > ceiling, self.shape).sum()
                if crossed:
                    detail = f"the first lies above the second in {crossed} of the bins"
                    raise clash([floor_name, ceiling_name], detail)
        # No coefficient is negative, so that the lowest fluence is the best case of every limit.
        least, allowed = self.usage(self.lower), self.at_most * (1 + _ROUNDING)
        for row in np.flatnonzero(least > allowed)[:1]:
            needed = dict(self.floors)
            for name in self.floors:
                others = {key: floor for key, floor in needed.items() if key != name}
                lowest = functools.reduce(np.maximum, others.values(), np.zeros(self.shape))
                if self.usage(lowest)[row] > allowed[row]:
                    needed = others
            detail = (
                f"the least fluence allowed already gives {least[row]:.6g}, "
                f"and the limit is {self.at_most[row]:.6g}"
            )
            raise clash([self.names[row], *needed], detail)

    def usage(self, fluence: Array) -> Array:
        """The sum that each limit holds down."""
        return self._rows @ fluence.reshape(-1)

    def contains(self, fluence: Array, tolerance: float = 1e-9) -> bool:
        return bool(
            np.all(fluence >= self.lower * (1 - tolerance))
            and np.all(fluence <= self.upper * (1 + tolerance))
            and np.all(self.usage(fluence) <= self.at_most * (1 + tolerance))
        )

    def with_limit(self, limit: LinearLimit) -> "FeasibleSet":
        return FeasibleSet(self.floors, self.ceilings, [*self.limits, limit])

    def minimise_reciprocals(
        self,
        numerators: Array,
        multipliers: Array | None = None,
        floor: Array | None = None,
        own_price: Array | None = None,
    ) -> tuple[Array, Array]:
        """The q in the set that minimises Σ `numerators` / q, and the limits' multipliers.

        The multipliers of a similar problem save most of the work. `floor` raises the lower
        bounds for this call, and must leave room under every limit. `own_price` × q is
        added to the sum.
        """
        fluence, found = Reciprocals(self.polytope, floor, numerators, own_price).settle(
            multipliers
        )
        return fluence.reshape(self.shape), found

    def nearest(self, fluence: Array, multipliers: Array | None = None) -> Array:
        """A point of the set that follows the shape of `fluence`, and is as high as it can be.

        With the multipliers under which `fluence` was found, it changes only as the limits have.
        """
        price = self.polytope.cost
        if multipliers is not None and multipliers.any():
            known = self.polytope.price(multipliers)
            price = np.where(known > 0, known, price * (known.max() / price.max() * 1e-6))
        numerators = np.square(fluence, dtype=float) * price.reshape(self.shape)
        return self.minimise_reciprocals(numerators, multipliers)[0]

    def linear_bound(self, slope: Array, multipliers: Array) -> tuple[float, Array]:
        """A number that Σ `slope` × q is below nowhere in the set, and the multipliers it used.

        This is weak duality, and so holds for any multipliers; their best multiple is taken. With
        one limit the bound is the minimum itself.
        """
        most, scaled = self.polytope.most(-slope.reshape(-1), multipliers)
        return -most, scaled

    def _rows_of(self, limit: LinearLimit) -> Any:
        if sparse.issparse(limit.coefficients):
            return limit.coefficients
        return np.broadcast_to(limit.coefficients, self.shape).reshape(1, -1)

    @functools.cached_property
    def polytope(self) -> Polytope:
        """The set on flat arrays, for the methods of descent."""
        self.check()
        lower, upper = np.minimum(self.lower, self.upper).reshape(-1), self.upper.reshape(-1)
        return Polytope(lower, upper, self._rows, self.at_most)


def clash(names: Sequence[str], detail: str) -> InfeasibleError:
    """The error for constraints that cannot all hold."""
    listed = " and ".join(f"'{name}'" for name in names)
    return InfeasibleError(
        "INFEASIBLE",
        f"No fluence meets {listed}: {detail}. Relax {'one of them' if names[1:] else 'it'}.",
        constraints="; ".join(names),
    )


def _named(bounds: Bounds, default_name: str) -> dict[str, Array]:
    named = bounds if isinstance(bounds, Mapping) else {default_name: bounds}
    return {name: np.asarray(bound, float) for name, bound in named.items()}
