"""The Gauss-Newton system: a dense block for each view, a band between views, a few dense rows."""

import numpy as np
from scipy import linalg, sparse

from ffmservice.core.arrays import Array


class Jacobian:
    """The slope of each cell's level by each control, [views or 1, cells, axes]."""

    def __init__(self, slopes: Array) -> None:
        self._slopes = slopes
        self._constant = len(slopes) == 1
        if self._constant:
            # A cell lies behind few controls, so the products of their slopes are sparse.
            by_axis = sparse.csr_array(slopes[0].T)
            first, second = np.indices((slopes.shape[2],) * 2).reshape(2, -1)
            self._products = by_axis[first].multiply(by_axis[second]).tocsr()

    def to_controls(self, by_level: Array) -> Array:
        """[views, cells] to [views, axes]."""
        if self._constant:
            return by_level @ self._slopes[0]
        return (by_level[:, None] @ self._slopes)[:, 0]

    def blocks(self, curvature: Array) -> Array:
        """[views, cells] to [views, axes, axes]."""
        axes = self._slopes.shape[2]
        if self._constant:
            return (self._products @ curvature.T).T.reshape(len(curvature), axes, axes)
        return (self._slopes * curvature[..., None]).transpose(0, 2, 1) @ self._slopes


def solve_newton(
    blocks: Array, bands: list[Array], dense_rows: list[Array], gradient: Array, damping: float
) -> Array:
    """The step −M⁻¹ gradient, for M = blocks + bands + Σ row rowᵀ with its diagonal damped.

    `bands[k]` [views − k, n] couples each value with the same control k views later.
    """
    views, size = gradient.shape
    lower = np.zeros((views, size, (len(bands) - 1) * size + 1))
    below, above = np.tril_indices(size)
    lower[:, above, below - above] = blocks[:, below, above]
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
