"""Moving an array to another grid."""

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.geometry.grid import Grid, Volume

_BAND, _SLICES_AT_ONCE = 16, 4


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
    # A structure fills a small part of the new grid.
    box = tuple(_span(overlaps[axis].any(axis=1)) for axis in range(3))
    by_slice, by_row, by_column = (overlaps[axis][box[axis]] for axis in range(3))
    mean = np.zeros([len(overlaps[axis]) for axis in range(3)], np.float32)
    mean[box] = np.tensordot(by_slice, _within_slices(values, by_row, by_column), axes=1)
    if outside:
        inside = np.einsum("k,j,i->kji", *(overlaps[axis].sum(axis=1) for axis in range(3)))
        mean += np.float32(outside) * (1 - inside)
    return np.ascontiguousarray(mean.transpose(source_axes))


def _within_slices(values: Array, by_row: Array, by_column: Array) -> Array:
    """A few new rows come from a few old ones, so the products are taken band by band."""
    planes = np.empty((len(values), len(by_row), len(by_column)), np.float32)
    row_bands, column_bands = _bands(by_row), _bands(by_column)
    for first in range(0, len(values), _SLICES_AT_ONCE):
        some = slice(first, first + _SLICES_AT_ONCE)
        rows = np.empty((len(planes[some]), len(by_row), values.shape[2]), np.float32)
        for new, old in row_bands:
            np.matmul(by_row[new, old], values[some, old], out=rows[:, new])
        for new, old in column_bands:
            planes[some, :, new] = rows[..., old] @ by_column[new, old].T
    return planes


def _bands(overlaps: Array) -> list[tuple[slice, slice]]:
    bands = [slice(first, first + _BAND) for first in range(0, len(overlaps), _BAND)]
    return [(new, _span(overlaps[new].any(axis=0))) for new in bands]


def _span(used: Array | np.bool) -> slice:
    at = np.flatnonzero(used)
    return slice(at[0], at[-1] + 1) if len(at) else slice(0, 0)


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
