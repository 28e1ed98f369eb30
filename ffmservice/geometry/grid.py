"""Voxel grids, and arrays that live on them."""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ffmservice.core.arrays import Array


@dataclass(frozen=True, eq=False)
class Grid:
    """Voxels indexed [slice, row, column].

    `affine` is 4 x 4 and takes (slice, row, column, 1) to that voxel's centre in patient
    coordinates (x, y, z, 1): DICOM's LPS, in mm.
    """

    shape: tuple[int, int, int]
    affine: Array

    @classmethod
    def centered(
        cls,
        shape: tuple[int, int, int],
        spacing_mm: ArrayLike,
        center_mm: ArrayLike = (0.0, 0.0, 0.0),
        axes: ArrayLike = ((0, 0, 1), (0, 1, 0), (1, 0, 0)),
    ) -> "Grid":
        """A grid of `shape` whose middle is at `center_mm` (x, y, z).

        `spacing_mm` and the unit `axes` go in index order.
        """
        steps = np.asarray(axes, float).T * np.asarray(spacing_mm, float)
        affine = np.eye(4)
        affine[:3, :3] = steps
        affine[:3, 3] = np.asarray(center_mm, float) - steps @ (np.array(shape) - 1) / 2
        return cls(shape, affine)

    @classmethod
    def enclosing(cls, points_mm: Array, spacing_mm: ArrayLike, axes: ArrayLike) -> "Grid":
        """The smallest grid of `spacing_mm` along the orthonormal `axes` that holds `points_mm`."""
        directions = np.asarray(axes, float)
        along = points_mm.reshape(-1, 3) @ directions.T
        low, high = along.min(axis=0), along.max(axis=0)
        slices, rows, columns = np.maximum(1, np.ceil((high - low) / np.asarray(spacing_mm) - 1e-6))
        shape = int(slices), int(rows), int(columns)
        return cls.centered(shape, spacing_mm, (low + high) / 2 @ directions, directions)

    @property
    def spacing_mm(self) -> Array:
        """The step along each index."""
        return np.asarray(np.linalg.norm(self.affine[:3, :3], axis=0))

    @property
    def axes(self) -> Array:
        """[3, 3]: the unit direction of each index."""
        return np.asarray((self.affine[:3, :3] / self.spacing_mm).T)

    @property
    def voxel_volume_mm3(self) -> float:
        """The volume of one voxel."""
        return abs(float(np.linalg.det(self.affine[:3, :3])))

    def to_patient(self, indices: ArrayLike) -> Array:
        """The points [..., 3] at the fractional `indices` [..., 3]."""
        return np.asarray(np.asarray(indices) @ self.affine[:3, :3].T + self.affine[:3, 3])

    def to_index(self, points_mm: ArrayLike) -> Array:
        """The fractional indices [..., 3] of `points_mm` [..., 3]."""
        inverse = np.linalg.inv(self.affine)
        return np.asarray(np.asarray(points_mm) @ inverse[:3, :3].T + inverse[:3, 3])

    def centers_mm(self) -> Array:
        """[slices, rows, columns, 3]: every voxel's centre."""
        k, j, i = (
            np.outer(range(size), self.affine[:3, axis]) for axis, size in enumerate(self.shape)
        )
        return np.asarray((k[:, None] + j + self.affine[:3, 3])[:, :, None] + i)

    def corners_mm(self) -> Array:
        """[8, 3]: the outer corners of the box that the voxels fill."""
        return self.to_patient(list(itertools.product(*((-0.5, n - 0.5) for n in self.shape))))

    def moved(self, transform: Array) -> "Grid":
        """This grid after a 4 x 4 transform of patient coordinates."""
        return Grid(self.shape, transform @ self.affine)


@dataclass(frozen=True, eq=False)
class Volume:
    """An array and its grid."""

    values: Array
    grid: Grid

    def moved(self, transform: Array) -> "Volume":
        """The same values after a 4 x 4 transform of patient coordinates."""
        return Volume(self.values, self.grid.moved(transform))

    def cropped(self, keep: Array) -> "Volume":
        """The smallest box that holds every voxel where `keep` is true; there must be one."""
        spans = [np.flatnonzero(keep.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
        values = self.values[tuple(slice(span[0], span[-1] + 1) for span in spans)]
        affine = self.grid.affine.copy()
        affine[:3, 3] = self.grid.to_patient([span[0] for span in spans])
        return Volume(values, Grid(values.shape, affine))
