"""The kernels that visit every cell at each of the solver's steps. `terms.py` defines their parts.

Each loop over a view's cells is short and plain, so that it runs on vectors, in the cache.
"""

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.kernels import kernel

_Three = tuple[Array, Array, Array]
_SQUARINGS = 10


@kernel
def look_up(
    first: Array, second: Array, low: float, per_level: float, levels: Array, found: Array
) -> None:
    """Fill `found` [4, levels] with the value and the slope of two evenly spaced tables."""
    for cell in range(len(levels)):
        position = (levels[cell] - low) * per_level
        below = np.uint64(min(max(int(position), 0), len(first) - 2))
        above, fraction = below + np.uint64(1), position - below
        one, other = first[above] - first[below], second[above] - second[below]
        found[0, cell], found[1, cell] = first[below] + fraction * one, one * per_level
        found[2, cell], found[3, cell] = second[below] + fraction * other, other * per_level


@kernel
def evaluate(
    coefficients: Array,
    powers: tuple[float, float],
    log_exposure: Array,
    log_photons: Array,
    hardness: Array,
    exponential: bool,
    found: Array,
) -> None:
    """A term's logarithm or its value. `powers` are those of the exposure and of the photons."""
    views, count = found.shape
    for view in range(views):
        for cell in range(count):
            found[view, cell] = coefficients[0, view, cell]
        for node in range(1, len(coefficients)):
            for cell in range(count):
                earlier = found[view, cell] * hardness[view, cell]
                found[view, cell] = earlier + coefficients[node, view, cell]
        exposed = powers[0] * log_exposure[view]
        for cell in range(count):
            found[view, cell] += exposed + powers[1] * log_photons[view, cell]
        for cell in range(count if exponential else 0):
            # The library's exp takes one number at a time. This is good to 1e-8 within e^±90.
            x = min(max(found[view, cell], -600.0), 600.0) / 2**_SQUARINGS
            value = 1 + x * (1 + x / 2 * (1 + x / 3 * (1 + x / 4 * (1 + x / 5 * (1 + x / 6)))))
            for _ in range(_SQUARINGS):
                value *= value
            found[view, cell] = value


@kernel
def add_slopes(
    coefficients: Array,
    powers: tuple[float, float],
    beam: _Three,
    forces: Array,
    factors: Array,
    bend: tuple[float, float],
    curvature: _Three,
    by_exposure: Array,
    by_level: Array,
) -> None:
    """See `Term.pull`."""
    log_photons_slope, hardness, hardness_slope = beam
    twice_exposure, mixed, twice_level = curvature
    degree, (views, count) = len(coefficients) - 1, forces.shape
    slopes = np.empty(count)
    for view in range(views):
        slopes[:] = 0
        for node in range(degree):
            for cell in range(count):
                own = (degree - node) * np.float64(coefficients[node, view, cell])
                slopes[cell] = slopes[cell] * hardness[view, cell] + own
        for cell in range(count):
            hardening = slopes[cell] * hardness_slope[view, cell]
            slopes[cell] = hardening + powers[1] * log_photons_slope[view, cell]
        factor, all_forces, all_bends = factors[view], 0.0, 0.0
        for cell in range(count):
            force = forces[view, cell] * factor
            bent = bend[0] * force + (bend[1] if force > 0 else 0.0)
            all_forces, all_bends = all_forces + force, all_bends + bent
            by_level[view, cell] = force * slopes[cell]
            mixed[view, cell] += powers[0] * bent * slopes[cell]
            twice_level[view, cell] += bent * slopes[cell] ** 2
        by_exposure[view] = powers[0] * all_forces
        twice_exposure[view] += powers[0] ** 2 * all_bends
