"""Moving an array to another grid."""

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.threads import in_background
from ffmservice.geometry.grid import Grid, Volume

_MANY_VOXELS = 4_000_000


def resample(volume: Volume, grid: Grid, outside: float = 0.0) -> Array:
    """The mean of `volume` over each voxel of `grid`, as float32, with `outside` beyond its box.

    Exact where the grids' axes are parallel; otherwise averaged to the new voxel size, then
    interpolated.
    """
    to_source = np.linalg.inv(volume.grid.affine) @ grid.affine
    steps = to_source[:3, :3]
    source_axes = np.abs(steps).argmax(axis=0)
    skew = np.abs(steps)
    skew[source_axes, range(3)] = 0
    if len(set(source_axes)) < 3 or (skew @ grid.shape).max() > 0.01:
        return _resample_oblique(volume, grid, outside)
    overlaps = {
        int(source): _overlaps(size, steps[source, axis], to_source[source, 3], source_size)
        for axis, (source, size) in enumerate(zip(source_axes, grid.shape, strict=True))
        for source_size in [volume.grid.shape[source]]
    }
    values = volume.values.astype(np.float32, copy=False)
    planes = _within_slices(values, overlaps[1], overlaps[2])
    mean = np.tensordot(overlaps[0], planes, axes=1)
    if outside:
        inside = np.einsum("k,j,i->kji", *(overlaps[axis].sum(axis=1) for axis in range(3)))
        mean += np.float32(outside) * (1 - inside)
    return np.ascontiguousarray(mean.transpose(source_axes))


def _within_slices(values: Array, by_row: Array, by_column: Array) -> Array:
    """Each slice is a product of its own, so sharing them between two cores changes no bit."""
    planes = np.empty((len(values), len(by_row), len(by_column)), np.float32)

    def fill(start: int, stop: int) -> None:
        for index in range(start, stop):
            planes[index] = by_row @ (values[index] @ by_column.T)

    if values.size < _MANY_VOXELS:
        return np.asarray(by_row @ (values @ by_column.T))
    first_half = in_background(lambda: fill(0, len(values) // 2))
    fill(len(values) // 2, len(values))
    first_half.result()
    return planes


def _overlaps(size: int, step: float, first: float, source_size: int) -> Array:
    """[size, source_size]: the share of each new cell that each old cell fills."""
    centers = (first + step * np.arange(size))[:, None]
    cells = np.arange(source_size)
    half = abs(step) / 2
    shared = np.minimum(centers + half, cells + 0.5) - np.maximum(centers - half, cells - 0.5)
    return np.asarray(np.maximum(shared, 0) / abs(step), np.float32)


def _resample_oblique(volume: Volume, grid: Grid, outside: float) -> Array:
    from scipy import ndimage  # slow to import, and most grids are parallel

    shape = np.array(volume.grid.shape)
    factors = np.maximum(1.0, 0.7 * grid.spacing_mm.min() / volume.grid.spacing_mm)
    if factors.max() > 1.4:
        slices, rows, columns = np.ceil(shape / factors).astype(int).tolist()
        coarse = Grid.centered(
            (slices, rows, columns),
            volume.grid.spacing_mm * shape / (slices, rows, columns),
            volume.grid.to_patient((shape - 1) / 2),
            volume.grid.axes,
        )
        volume = Volume(resample(volume, coarse), coarse)
    return np.asarray(
        ndimage.affine_transform(
            volume.values.astype(np.float32, copy=False),
            np.linalg.inv(volume.grid.affine) @ grid.affine,
            output_shape=grid.shape,
            order=1,
            mode="grid-constant",
            cval=outside,
        )
    )
