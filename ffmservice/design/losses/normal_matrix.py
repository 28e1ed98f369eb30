"""The two products with A that the exact engine needs: Aᵀ diag(w) A, and the row norms of AX."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from ffmservice.core.arrays import Array
from ffmservice.core.kernels import kernel
from ffmservice.core.threads import in_parallel

_DENSE_SHARE = 0.2
"""Above this share of nonzeros, BLAS beats the sparse loops."""
_THREADED_WORK = 3e7
"""With fewer multiplications than this, threads cost more than they save."""


def as_sparse(matrix: Any) -> Any:
    """A sparse matrix, an array or a LinearOperator as a new float64 CSR array in normal form."""
    if hasattr(matrix, "matvec"):
        identity = sparse.eye_array(matrix.shape[1], format="csc")
        blocks = (identity[:, at : at + 64].toarray() for at in range(0, matrix.shape[1], 64))
        matrix = sparse.hstack([sparse.csc_array(matrix @ block) for block in blocks])
    result = sparse.csr_array(matrix, dtype=float, copy=True)
    result.sum_duplicates()
    result.eliminate_zeros()
    return result


class NormalMatrix:
    def __init__(self, projection: Any) -> None:
        self._bins, self._unknowns = projection.shape
        self._dense = None
        if projection.nnz > _DENSE_SHARE * self._bins * self._unknowns:
            self._dense = projection.toarray()
            return
        projection.sort_indices()
        # Unsigned indices spare the kernels a test for negative ones.
        starts, columns = projection.indptr.astype(np.uint64), projection.indices.astype(np.uint32)
        self._rows = starts, columns, projection.data
        places = sparse.csr_array(
            (np.arange(projection.nnz), projection.indices, projection.indptr), projection.shape
        ).tocsc()
        self._columns = (
            places.indptr.astype(np.uint64),
            places.indices.astype(np.uint32),
            places.data.astype(np.uint64),
        )
        self._pairs = float(np.square(np.diff(projection.indptr), dtype=float).sum()) / 2

    def lower_triangle(self, weights: Array) -> Array:
        """Aᵀ diag(`weights`) A in Fortran's order, with zeros above the diagonal."""
        if self._dense is not None:
            return blas.dsyrk(1.0, (self._dense * np.sqrt(weights)[:, None]).T, lower=True)
        matrix = np.zeros((self._unknowns, self._unknowns))
        # The triangle's rows shorten, so that each share takes every nth of them.
        shares = 64 if self._pairs > _THREADED_WORK else 1

        def fill(start: int, stop: int) -> None:
            for first in range(start, stop):
                _add_pairs(matrix, weights, *self._rows, *self._columns, first, shares)

        in_parallel(fill, shares)
        return matrix.T

    def squared_projections(self, images: Array) -> Array:
        """Σₖ (A `images`)², for images [unknowns, k]."""
        if self._dense is not None:
            return np.square(self._dense @ images).sum(axis=1)
        images, sums = np.ascontiguousarray(images), np.empty(self._bins)

        def fill(start: int, stop: int) -> None:
            _square_rows(sums, images, *self._rows, start, stop)

        if len(self._rows[2]) * images.shape[1] > 4 * _THREADED_WORK:
            in_parallel(fill, self._bins)
        else:
            fill(0, self._bins)
        return sums


@kernel
def _add_pairs(
    matrix: Array,
    weights: Array,
    row_starts: Array,
    columns: Array,
    values: Array,
    column_starts: Array,
    rows: Array,
    places: Array,
    first: int,
    stride: int,
) -> None:
    """Build the upper triangle a row at a time, so that what is written stays in the cache."""
    for unknown in range(first, len(matrix), stride):
        sums = matrix[unknown]
        for entry in range(column_starts[unknown], column_starts[unknown + 1]):
            row, place = rows[entry], places[entry]
            weight = weights[row] * values[place]
            for other in range(place, row_starts[row + 1]):
                sums[columns[other]] += weight * values[other]


@kernel
def _square_rows(
    sums: Array,
    images: Array,
    row_starts: Array,
    columns: Array,
    values: Array,
    start: int,
    stop: int,
) -> None:
    count = images.shape[1]
    projected = np.empty(count)
    for row in range(start, stop):
        projected[:] = 0.0
        for entry in range(row_starts[row], row_starts[row + 1]):
            value, column = values[entry], columns[entry]
            for image in range(count):
                projected[image] += value * images[column, image]
        total = 0.0
        for image in range(count):
            total += projected[image] ** 2
        sums[row] = total
