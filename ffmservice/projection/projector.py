"""The matrix A, without the matrix."""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.simd import LANES, aligned_zeros
from ffmservice.core.threads import in_parallel
from ffmservice.geometry.grid import Grid
from ffmservice.geometry.views import ScanGeometry
from ffmservice.projection import columns
from ffmservice.projection.joseph import trace_pairs, trace_rays

_MOST_ROWS_IN_BAND = 64
_MOST_LEAN_VOXELS = 1e-5
_GOLDEN_RATIO = (1 + 5**0.5) / 2


class Projector:
    """Line integrals in mm through `grid` along the rays of `geometry`, and their exact transpose.

    The grid's slices must be stacked roughly along the rotation axis. It is several times faster
    if they are stacked exactly along it, as with `Acquisition.grid_axes`.

    A *block* is LANES volumes in one float32 array, [rows, columns, slices, LANES].
    """

    def __init__(self, grid: Grid, geometry: ScanGeometry) -> None:
        self.grid = grid
        self.geometry = geometry
        self._sources = grid.to_index(geometry.source_mm)
        self._columns = grid.to_index(geometry.column_points_mm())
        self._v_axes = geometry.v_axis @ np.linalg.inv(grid.affine[:3, :3]).T
        lean = np.abs(self._v_axes[:, 1:]).max() * np.abs(geometry.v_mm).max()
        self._upright = bool(lean < _MOST_LEAN_VOXELS)
        # A column's rays share the cost of its path, which a lone row cannot repay.
        self._by_columns = self._upright and geometry.shape[1] > 1
        self._shape = int(grid.shape[0]), int(grid.shape[1]), int(grid.shape[2])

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
        self._inside(volume)[:] = values.transpose(1, 2, 0)
        sinogram = np.zeros(self.geometry.shape, np.float32)

        def project(start: int, stop: int) -> None:
            rays, part = self._rays(start, stop), sinogram[start:stop]
            if not self._by_columns:
                return trace_rays(volume, part, *rays, False, False)
            for band in self._bands():
                columns.project(volume, part, rays, *band, self._shape)

        in_parallel(project, len(sinogram))
        return sinogram

    def adjoint(self, sinogram: Array) -> Array:
        """A sinogram to a float32 volume."""
        return self._back(sinogram, squared=False)

    def forward_mixed(self, volumes: Array, places: Array) -> Array:
        """`forward`, where each column of each view sees `volumes` at its own fractional index.

        `places` is [views, columns], from 0 to the number of volumes, which is the first again.
        """
        pairs, sinogram = self._pairs(len(volumes)), np.zeros(self.geometry.shape, np.float32)
        for side in (0, 1):
            pairs[:, 1:-1, 1:-1, 1:-1, side] = np.roll(volumes, -side, 0).transpose(0, 2, 3, 1)
        places = self._places(places, len(volumes))

        def project(start: int, stop: int) -> None:
            rays = self._rays(start, stop)
            trace_pairs(pairs, sinogram[start:stop], *rays, places[start:stop], False)

        in_parallel(project, len(sinogram))
        return sinogram

    def adjoint_mixed(self, sinogram: Array, places: Array, count: int) -> Array:
        """The transpose of `forward_mixed`, to `count` volumes."""
        values, places = self._sinogram(sinogram), self._places(places, count)

        def add_back(start: int, stop: int) -> Array:
            pairs, rays = self._pairs(count), self._rays(start, stop)
            trace_pairs(pairs, values[start:stop], *rays, places[start:stop], True)
            return pairs

        pairs = functools.reduce(np.add, in_parallel(add_back, len(values)))[:, 1:-1, 1:-1, 1:-1]
        return (pairs[..., 0] + np.roll(pairs[..., 1], 1, 0)).transpose(0, 3, 1, 2)

    def normal_diagonal(self, weights: Array) -> Array:
        """The exact diagonal of Aᵀ diag(weights) A, as a float32 volume."""
        return self._back(weights, squared=True)

    def normal_block(self, block: Array, weights: Array) -> Array:
        """Aᵀ diag(weights) A on each volume of a block."""
        weights = self._sinogram(weights)
        if not self._upright:
            images = [
                self.adjoint(weights * self.forward(one)) for one in block.transpose(3, 2, 0, 1)
            ]
            return np.ascontiguousarray(np.transpose(images, (2, 3, 1, 0)))
        bordered = self._bordered_block(block)

        def add_back(start: int, stop: int) -> Array:
            result = aligned_zeros(*bordered.shape)
            rays, part = self._rays(start, stop), weights[start:stop]
            for band in self._bands():
                columns.project_block(bordered, result, part, rays, *band, self._shape, True)
            return result

        return self._summed(add_back)

    def squared_integrals(self, block: Array) -> Array:
        """A float32 sinogram: the squares of a block's line integrals, summed over its volumes."""
        if not self._upright:
            return np.asarray(sum(self.forward(one) ** 2 for one in block.transpose(3, 2, 0, 1)))
        bordered = self._bordered_block(block)
        sinogram = np.zeros(self.geometry.shape, np.float32)

        def project(start: int, stop: int) -> None:
            rays, part = self._rays(start, stop), sinogram[start:stop]
            for band in self._bands():
                columns.project_block(bordered, bordered, part, rays, *band, self._shape, False)

        in_parallel(project, len(sinogram))
        return sinogram

    def _back(self, sinogram: Array, squared: bool) -> Array:
        values = self._sinogram(sinogram)

        def add_back(start: int, stop: int) -> Array:
            volume, rays, part = self._bordered(), self._rays(start, stop), values[start:stop]
            if not self._by_columns:
                trace_rays(volume, part, *rays, True, squared)
                return volume
            for band in self._bands():
                columns.add_back(volume, part, rays, *band, self._shape, squared)
            return volume

        return np.ascontiguousarray(self._summed(add_back).transpose(2, 0, 1))

    def _summed(self, add_back: Callable[[int, int], Array]) -> Array:
        """Each thread adds its views to a volume of its own."""
        total, *others = in_parallel(add_back, self.geometry.shape[0])
        for other in others:
            total += other
        return self._inside(total)

    def _sinogram(self, values: Array) -> Array:
        # The kernels check no bounds.
        if values.shape != self.geometry.shape:
            raise ValueError(f"The sinogram is {values.shape}, not {self.geometry.shape}.")
        return np.require(values, np.float32, ["C", "W"])

    def _places(self, places: Array, count: int) -> Array:
        wrapped = np.broadcast_to(places, self.geometry.shape[::2]) % count
        return np.where(wrapped < count, wrapped, 0.0)  # the remainder may round up

    def _pairs(self, count: int) -> Array:
        slices, rows, width = self._shape
        return np.zeros((count, rows + 2, width + 2, slices + 2, 2), np.float32)

    def _bordered(self) -> Array:
        slices, rows, width = self._shape
        depth = -(-(slices + 2) // LANES) * LANES if self._upright else slices + 2
        return aligned_zeros(rows + 2, width + 2, depth)

    def _bordered_block(self, block: Array) -> Array:
        slices, rows, width = self._shape
        bordered = aligned_zeros(rows + 2, width + 2, slices + 2, LANES)
        self._inside(bordered)[:] = block
        return bordered

    def _inside(self, bordered: Array) -> Array:
        return bordered[1:-1, 1:-1, 1 : self._shape[0] + 1]

    def _rays(self, start: int, stop: int) -> columns.Rays:
        views = slice(start, stop)
        return columns.Rays(
            self._sources[views],
            self._columns[views],
            self._v_axes[views],
            self.geometry.v_mm,
            self._lengths_mm[views],
        )

    def _bands(self) -> Iterator[tuple[Array, columns.Path]]:
        """The detector's rows, in bands thin enough for the cache, each with room to work in."""
        v_mm = self.geometry.v_mm
        for band in np.array_split(np.arange(len(v_mm)), -(-len(v_mm) // _MOST_ROWS_IN_BAND)):
            # Neighbouring rows add to the same voxel. Shuffled, they need not wait for each other.
            rows = band[np.argsort(band * _GOLDEN_RATIO % 1)]
            yield rows, columns.new_path(self._shape, v_mm[rows])
