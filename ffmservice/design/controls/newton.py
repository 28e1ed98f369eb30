"""The Gauss-Newton system: a dense block for each view, a band between views, a few dense rows.

The matrix is held as LAPACK holds a band: `lower[view, j, d]` lies d places below the diagonal, in
the column of that view's value j.
"""

import numpy as np
from scipy import linalg

from ffmservice.core.arrays import Array
from ffmservice.core.kernels import kernel
from ffmservice.design.controls.terms import Curvature


class Jacobian:
    """The slope of each cell's level by each control, [views or 1, cells, axes]."""

    def __init__(self, slopes: Array) -> None:
        # A cell lies behind few controls, so only those are listed.
        cells, self._axes = np.array(np.nonzero(slopes.any(axis=0)), np.uint64)
        self._slopes = np.ascontiguousarray(slopes[:, cells, self._axes], float)
        self._starts = np.searchsorted(cells, np.arange(slopes.shape[1] + 1)).astype(np.uint64)
        self._size = 1 + slopes.shape[2]

    def to_path(self, by_exposure: Array, by_level: Array) -> Array:
        """[views] and [views, cells] to [views, 1 + axes]."""
        path = np.zeros((len(by_level), self._size))
        path[:, 0] = by_exposure
        _add_to_controls(self._starts, self._axes, self._slopes, by_level, path)
        return path

    def blocks(self, curvature: Curvature, crosses: list[tuple[Array, Array]]) -> Array:
        """Each view's block, with a bᵀ + b aᵀ for each of the `crosses`, in the band's form."""
        twice_exposure, mixed, twice_level = curvature
        lower = np.zeros((len(mixed), self._size, self._size + 1))
        lower[:, 0, :-1] = self.to_path(twice_exposure, mixed)
        _add_to_blocks(self._starts, self._axes, self._slopes, twice_level, lower)
        for one, other in crosses:
            _add_cross(one, other, lower)
        return lower


@kernel
def _add_to_controls(starts: Array, axes: Array, slopes: Array, values: Array, path: Array) -> None:
    for view in range(len(values)):
        own, controls = slopes[view % len(slopes)], path[view, 1:]
        for cell in range(values.shape[1]):
            for entry in range(starts[cell], starts[cell + 1]):
                controls[axes[entry]] += own[entry] * values[view, cell]


@kernel
def _add_to_blocks(starts: Array, axes: Array, slopes: Array, values: Array, lower: Array) -> None:
    for view in range(len(values)):
        own, block = slopes[view % len(slopes)], lower[view, 1:]
        for cell in range(values.shape[1]):
            for one in range(starts[cell], starts[cell + 1]):
                value = own[one] * values[view, cell]
                for other in range(one, starts[cell + 1]):
                    block[axes[one], axes[other] - axes[one]] += value * own[other]


@kernel
def _add_cross(one: Array, other: Array, lower: Array) -> None:
    for view in range(len(lower)):
        for j in range(one.shape[1]):
            a, b, column = one[view, j:], other[view, j:], lower[view, j]
            first_a, first_b = a[0], b[0]
            for below in range(len(a)):
                column[below] += first_a * b[below] + first_b * a[below]


def solve_newton(
    lower: Array, bands: list[Array], dense_rows: list[Array], gradient: Array, damping: float
) -> Array:
    """The step −M⁻¹ gradient, for M = blocks + bands + Σ row rowᵀ with its diagonal damped.

    `lower` holds the blocks, and is overwritten. `bands[k]` [views − k, n] couples each value with
    the same control k views later, for k = 0 and 1.
    """
    views, size = gradient.shape
    diagonal = lower[..., 0]
    diagonal += damping * (diagonal + 1e-3 * diagonal.mean(axis=0))
    for apart, band in enumerate(bands):
        lower[: views - apart, :, apart * size] += band
    diagonal *= 1 + 1e-12  # against rounding, where a limit that binds dwarfs all else
    factor = linalg.cholesky_banded(
        lower.reshape(views * size, -1).T, lower=True, overwrite_ab=True, check_finite=False
    )
    sides = np.stack([row.ravel() for row in (gradient, *dense_rows)], axis=1)
    solved = linalg.cho_solve_banded((factor, True), sides, check_finite=False)
    step, rows, images = solved[:, 0], sides[:, 1:], solved[:, 1:]
    if dense_rows:
        small = np.eye(len(dense_rows)) + rows.T @ images
        step = step - images @ np.linalg.solve(small, rows.T @ step)
    return -step.reshape(views, size)
