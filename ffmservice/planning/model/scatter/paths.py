"""The water between any two points of a coarse patient."""

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.kernels import kernel


@kernel
def mean_densities(density: Array, starts: Array, ends: Array, step: float) -> Array:
    """[starts, ends]: the mean along each line. Points are indices, and starts lie in the grid."""
    means = np.empty((len(starts), len(ends)), np.float32)
    shape = density.shape
    for i in range(len(starts)):
        z, y, x = starts[i, 0] + 0.5, starts[i, 1] + 0.5, starts[i, 2] + 0.5
        for j in range(len(ends)):
            dz, dy, dx = ends[j, 0] + 0.5 - z, ends[j, 1] + 0.5 - y, ends[j, 2] + 0.5 - x
            inside = 1.0
            for at, move, size in ((z, dz, shape[0]), (y, dy, shape[1]), (x, dx, shape[2])):
                if abs(move) > 1e-9:
                    inside = min(inside, max(((size if move > 0 else 0) - at) / move, 0.0))
            count = int(inside * np.sqrt(dz * dz + dy * dy + dx * dx) / step) + 1
            total, share = 0.0, inside / count
            for sample in range(count):
                t = (sample + 0.5) * share
                total += density[
                    min(max(int(z + t * dz), 0), shape[0] - 1),
                    min(max(int(y + t * dy), 0), shape[1] - 1),
                    min(max(int(x + t * dx), 0), shape[2] - 1),
                ]
            means[i, j] = total * share
    return means
