"""Boxes of voxels, in which scatter is tallied."""

import math

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.geometry.grid import Grid


class TallyGrid:
    """A grid cut into boxes of `sides` voxels. The last along each axis may be smaller."""

    def __init__(self, shape: tuple[int, int, int], sides: Array) -> None:
        self.sides = sides
        self._members = [np.arange(size) // side for size, side in zip(shape, sides, strict=True)]
        self.shape = tuple(int(members[-1]) + 1 for members in self._members)
        self._boxes, self._tents = [], []
        for members, count in zip(self._members, self.shape, strict=True):
            voxels, units = np.arange(len(members)), np.eye(count, dtype=np.float32)
            centers = np.bincount(members, voxels) / np.bincount(members)
            self._boxes.append(units[:, members])
            self._tents.append(np.array([np.interp(voxels, centers, one) for one in units], "f4"))

    @classmethod
    def of_size(cls, grid: Grid, sides_mm: Array | float) -> "TallyGrid":
        return cls(grid.shape, np.maximum(1, np.rint(sides_mm / grid.spacing_mm)).astype(int))

    @property
    def voxels_each(self) -> int:
        return int(math.prod(self.sides))

    def of_voxels(self) -> Array:
        """Each voxel's flat cell index."""
        return np.asarray(np.ravel_multi_index(np.ix_(*self._members), self.shape))

    def sums(self, voxels: Array) -> Array:
        return _along_axes(self._boxes, voxels)

    def interpolate(self, cells: Array) -> Array:
        """Trilinear between the cells' centres."""
        return _along_axes([tents.T for tents in self._tents], cells)

    def interpolate_transposed(self, voxels: Array) -> Array:
        return _along_axes(self._tents, voxels)


def _along_axes(matrices: list[Array], values: Array) -> Array:
    planes = matrices[1] @ (values.astype(np.float32, copy=False) @ matrices[2].T)
    return np.tensordot(matrices[0], planes, axes=1)
