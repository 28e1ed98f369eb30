"""The exact engine: the loss by a dense Cholesky factor of H."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.linalg import lapack

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError
from ffmservice.design.losses.loss import Score
from ffmservice.design.losses.normal_matrix import NormalMatrix, as_sparse

MOST_UNKNOWNS = 20_000
"""H then takes 3.2 GB."""

_BLOCK = 256
_SINGULAR_CONDITION = 1e13


def picking(indices: ArrayLike, unknowns: int) -> Any:
    """The B that picks some of the unknowns."""
    return sparse.eye_array(unknowns, format="csr")[np.asarray(indices).reshape(-1)]


def weighting(weights: ArrayLike) -> Any:
    """The B for which diag(BᵀB) is `weights`."""
    flat = np.asarray(weights, float).reshape(-1)
    return sparse.diags_array(np.sqrt(flat), format="csr")[np.flatnonzero(flat)]


class ExactLoss:
    """Tr(B H⁻¹ Bᵀ) with H = Aᵀ diag(information) A + diag(`precision`).

    A and B are sparse, dense or a LinearOperator. `precision` is λ: a number, or one for each
    unknown. Where it is infinite the unknown is known, and drops out.
    """

    def __init__(self, projection: Any, target: Any, precision: ArrayLike = 0.0) -> None:
        everywhere = np.broadcast_to(np.asarray(precision, float).reshape(-1), projection.shape[1])
        self.unknown = np.isfinite(everywhere)
        if self.unknown.sum() > MOST_UNKNOWNS:
            raise InputError(
                "PROBLEM_TOO_LARGE",
                f"The exact engine takes {MOST_UNKNOWNS:,} unknowns at most, and this problem has "
                f"{self.unknown.sum():,}. Use a coarser grid, or mark voxels as known.",
            )
        self.precision = everywhere[self.unknown]
        self.projection, self.target = as_sparse(projection), as_sparse(target)
        if not self.unknown.all():
            self.projection = self.projection[:, self.unknown]
            self.target = self.target[:, self.unknown]
        self._normal = NormalMatrix(self.projection)
        self._enough_rays: Array | None = None
        """The bins with information when H was last found to have full rank."""

    def score(self, information: Array) -> Score:
        """However inexactly X = H⁻¹ Bᵀ is solved for, the score's minorant is true.

        That is because Tr(B H⁻¹ Bᵀ) ≥ Tr(BX)² / Tr(XᵀHX) for every X and H, and this is the loss
        that is reported. Its error is the square of X's.
        """
        slope, linear, quadratic = np.zeros(information.size), 0.0, 0.0
        for wanted, response in self._responses(information):
            slope += self._normal.squared_projections(response)
            linear += np.einsum("nk,nk->", wanted, response)
            quadratic += np.einsum("nk,nk->n", response, response) @ self.precision
        quadratic += (slope * information.reshape(-1)).sum()
        scale = linear / quadratic if quadratic > 0 else 0.0
        return Score(float(scale * linear), (scale**2 * slope).reshape(information.shape))

    def score_each(self, information: Array) -> tuple[Array, Array]:
        """The same for each row of B by itself: losses [rows] and slopes [bins, rows]."""
        rows = self.target.shape[0]
        losses, slopes = np.zeros(rows), np.zeros((information.size, rows))
        for index, (wanted, response) in enumerate(self._responses(information)):
            slope = np.square(self.projection @ response)
            linear = np.einsum("nk,nk->k", wanted, response)
            quadratic = information.reshape(-1) @ slope + self.precision @ np.square(response)
            scale = np.divide(linear, quadratic, out=np.zeros(len(linear)), where=quadratic > 0)
            block = slice(index * _BLOCK, (index + 1) * _BLOCK)
            losses[block], slopes[:, block] = scale * linear, scale**2 * slope
        return losses, slopes

    def variances(self, information: Array) -> Array:
        """diag(H⁻¹): the expected squared error of each unknown, and zero where it is known."""
        variances = np.zeros(len(self.unknown))
        if self.unknown.any():
            inverse = lapack.dtrtri(self._factor(information), lower=True, overwrite_c=True)[0]
            variances[self.unknown] = np.einsum("kn,kn->n", inverse, inverse)
        return variances

    @functools.cached_property
    def _target_blocks(self) -> list[Any]:
        return [self.target[row : row + _BLOCK] for row in range(0, self.target.shape[0], _BLOCK)]

    def _responses(self, information: Array) -> Iterator[tuple[Array, Array]]:
        """Blocks of columns of Bᵀ and of H⁻¹ Bᵀ."""
        if not self.target.nnz:
            return
        factor = self._factor(information)
        for block in self._target_blocks:
            wanted = block.toarray().T
            yield wanted, lapack.dpotrs(factor, wanted, lower=True)[0]

    def _factor(self, information: Array) -> Array:
        matrix = self._normal.lower_triangle(np.asarray(information, float).reshape(-1))
        diagonal = matrix.diagonal() + self.precision
        np.fill_diagonal(matrix, diagonal)
        factor, failed = lapack.dpotrf(matrix, lower=True, overwrite_a=True, clean=False)
        rays = information.reshape(-1) > 0
        checked = self._enough_rays is not None and np.array_equal(rays, self._enough_rays)
        if failed or not (checked or _has_full_rank(factor, diagonal)):
            unseen = int((diagonal == 0).sum())
            cause = "the rays that carry photons do not determine every unknown"
            if unseen:
                cause = f"no ray that carries photons crosses {unseen} of the unknowns"
            level = "a larger value" if self.precision.all() else "a positive value"
            raise InputError(
                "SINGULAR_INFORMATION",
                f"H is singular: {cause}. Regularise it by setting lam (λ) to {level}, such as "
                f"{0.003 * diagonal.mean() or 1:.2g}; or add rays, or mark voxels as known.",
            )
        self._enough_rays = rays
        return factor


def _has_full_rank(factor: Array, diagonal: Array) -> bool:
    """Rounding can let a singular matrix through Cholesky, but not through inverse iteration."""
    scale = np.sqrt(diagonal)
    vector = np.random.default_rng(0).standard_normal(len(scale))
    for _ in range(2):
        vector /= np.linalg.norm(vector)
        vector = scale * lapack.dpotrs(factor, scale * vector, lower=True)[0]
    return bool(np.linalg.norm(vector) < _SINGULAR_CONDITION)
