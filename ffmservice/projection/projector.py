"""The matrix A, without the matrix."""

import functools

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.kernels import in_parallel
from ffmservice.geometry.grid import Grid
from ffmservice.geometry.views import ScanGeometry
from ffmservice.projection.joseph import trace_rays


class Projector:
    """Line integrals in mm through `grid` along the rays of `geometry`, and their exact transpose.

    The grid's slices must be stacked roughly along the rotation axis.
    """

    def __init__(self, grid: Grid, geometry: ScanGeometry) -> None:
        self.grid = grid
        self.geometry = geometry
        self._sources = grid.to_index(geometry.source_mm)
        self._columns = grid.to_index(geometry.column_points_mm())
        self._v_axes = geometry.v_axis @ np.linalg.inv(grid.affine[:3, :3]).T

    @functools.cached_property
    def _lengths_mm(self) -> Array:
        geometry = self.geometry
        rays = geometry.column_points_mm() - geometry.source_mm[:, None]
        along_v = np.einsum("vcx,vx->vc", rays, geometry.v_axis)[:, None]
        v_mm = geometry.v_mm[:, None]
        squared = np.einsum("vcx,vcx->vc", rays, rays)[:, None] + v_mm * (2 * along_v + v_mm)
        return np.sqrt(squared, dtype=np.float32)

    def forward(self, values: Array) -> Array:
        """[slices, rows, columns] to a float32 sinogram."""
        volume = self._bordered()
        volume[1:-1, 1:-1, 1:-1] = values.transpose(1, 2, 0)
        sinogram = np.zeros(self.geometry.shape, np.float32)
        in_parallel(functools.partial(self._trace, volume, sinogram, False), len(sinogram))
        return sinogram

    def adjoint(self, sinogram: Array) -> Array:
        """A sinogram to a float32 volume."""
        values = np.ascontiguousarray(sinogram, np.float32)

        def add_back(start: int, stop: int) -> Array:
            volume = self._bordered()
            self._trace(volume, values, True, start, stop)
            return volume

        total = np.sum(in_parallel(add_back, len(values)), axis=0)
        return np.ascontiguousarray(total[1:-1, 1:-1, 1:-1].transpose(2, 0, 1))

    def _bordered(self) -> Array:
        slices, rows, columns = self.grid.shape
        return np.zeros((rows + 2, columns + 2, slices + 2), np.float32)

    def _trace(
        self, volume: Array, sinogram: Array, transpose: bool, start: int, stop: int
    ) -> None:
        views = slice(start, stop)
        trace_rays(
            volume,
            sinogram[views],
            self._sources[views],
            self._columns[views],
            self._v_axes[views],
            self.geometry.v_mm,
            self._lengths_mm[views],
            transpose,
        )
