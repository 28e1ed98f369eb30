"""The water between any two points of a coarse patient."""

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.kernels import kernel

_BITS = 32
_UNIT = 2**_BITS
_INSET = 1e-3
"""In voxels. It keeps every sample inside the grid."""


@kernel
def mean_densities(density: Array, starts: Array, ends: Array, step: float) -> Array:
    """[starts, ends]: the mean along each line. Points are indices, and starts lie in the grid."""
    means = np.empty((len(starts), len(ends)), np.float32)
    shape, flat = density.shape, density.reshape(-1)
    for i in range(len(starts)):
        z = min(max(starts[i, 0] + 0.5, _INSET), shape[0] - _INSET)
        y = min(max(starts[i, 1] + 0.5, _INSET), shape[1] - _INSET)
        x = min(max(starts[i, 2] + 0.5, _INSET), shape[2] - _INSET)
        for j in range(len(ends)):
            dz, dy, dx = ends[j, 0] + 0.5 - z, ends[j, 1] + 0.5 - y, ends[j, 2] + 0.5 - x
            inside = 1.0
            for at, move, size in ((z, dz, shape[0]), (y, dy, shape[1]), (x, dx, shape[2])):
                room = size - at if move > 0 else at
                inside = min(inside, (room - _INSET) / (abs(move) + 1e-9))
            count = int(inside * np.sqrt(dz * dz + dy * dy + dx * dx) / step) + 1
            # Whole numbers, in fractions of a voxel, step without a conversion.
            share, total = inside / count, np.float32(0)
            a, b, c = int(share * dz * _UNIT), int(share * dy * _UNIT), int(share * dx * _UNIT)
            k, row, column = (
                int(z * _UNIT) + a // 2,
                int(y * _UNIT) + b // 2,
                int(x * _UNIT) + c // 2,
            )
            for _ in range(count):
                line = (k >> _BITS) * shape[1] + (row >> _BITS)
                total += flat[np.uint64(line * shape[2] + (column >> _BITS))]
                k, row, column = k + a, row + b, column + c
            means[i, j] = total * share
    return means
