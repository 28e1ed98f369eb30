"""The CT turned so that its indices run from feet to head, front to back, and right to left."""

import itertools
from dataclasses import dataclass
from typing import Self

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.geometry.resampling import resample
from ffmservice.physics.hounsfield import HounsfieldTable

_Z_Y_X = np.eye(3)[::-1]


@dataclass(frozen=True, eq=False)
class OrientedCt:
    """The voxels of a volume, reordered and never interpolated. A tilt stays a tilt."""

    hu: Array
    mass_kg: Array
    grid: Grid
    original_index: Array
    """Each voxel's flat index in the volume that it came from."""
    original_shape: tuple[int, int, int]

    @classmethod
    def of(cls, hu: Volume, table: HounsfieldTable) -> Self:
        cosines = hu.grid.axes @ _Z_Y_X.T
        order = max(
            itertools.permutations(range(3)), key=lambda o: np.abs(cosines[o, range(3)]).sum()
        )
        signs = np.where(cosines[order, range(3)] < 0, -1, 1)

        def turned(values: Array) -> Array:
            flips = tuple(slice(None, None, sign) for sign in signs)
            return np.ascontiguousarray(values.transpose(order)[flips])

        values = turned(hu.values)
        grid = Grid.centered(
            values.shape,
            hu.grid.spacing_mm[list(order)],
            hu.grid.to_patient((np.array(hu.grid.shape) - 1) / 2),
            hu.grid.axes[list(order)] * signs[:, None],
        )
        mass_kg = table.densities_g_cm3(values) * np.float32(grid.voxel_volume_mm3 * 1e-6)
        index = np.arange(values.size).reshape(hu.grid.shape)
        return cls(values, mass_kg, grid, turned(index), hu.grid.shape)

    def restored(self, values: Array) -> Array:
        """An array on this grid, in the original's order."""
        original = np.empty(values.size, values.dtype)
        original[self.original_index.ravel()] = values.ravel()
        return original.reshape(self.original_shape)

    def covered(self, coverage: Volume) -> Array:
        """The share of each voxel inside a structure."""
        return resample(coverage, self.grid)

    def steps(self, length_mm: float) -> int:
        """A length within a slice, in voxels; at least one."""
        return max(1, round(length_mm / float(self.grid.spacing_mm[1:].mean())))


def grown(mask: Array, steps: int = 1, axes: tuple[int, ...] = (1, 2)) -> Array:
    """Dilate by a box, within slices by default. Shifts are far quicker than scipy's filters."""
    for axis in axes * steps:
        before = (slice(None),) * axis
        low, high = (*before, slice(None, -1)), (*before, slice(1, None))
        wider = mask.copy()
        wider[low] |= mask[high]
        wider[high] |= mask[low]
        mask = wider
    return mask


def shrunk(mask: Array, steps: int = 1, axes: tuple[int, ...] = (1, 2)) -> Array:
    """Erode by a box. The grid's own edge does not eat in."""
    return ~grown(~mask, steps, axes)
