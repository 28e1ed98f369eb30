"""Linear interpolation of a volume on a flat cut."""

import functools

import numpy as np

from ffmservice.core.arrays import Array

_STILL = 1e-6


def plane_values(
    values: Array, first: Array, last_row: Array, last_column: Array, shape: tuple[int, int]
) -> Array:
    """[rows, columns], from the voxel indices of the first pixel and of the two edges' ends.

    NaN beyond the volume, and where the nearest voxel is NaN.
    """
    down, across = last_row - first, last_column - first
    corners = first + np.array([0 * down, down, across, down + across])
    # A cut touches a thin slab of the volume, and only that is copied.
    low = np.clip(np.floor(corners.min(axis=0)), 0, np.array(values.shape) - 1).astype(int)
    high = np.clip(np.floor(corners.max(axis=0)) + 2, 1, values.shape).astype(int)
    slab = values[tuple(map(slice, low, high))]
    moving = np.abs([down, across]) > _STILL
    aligned = (moving.sum(axis=1) == 1).all() and moving.sum(axis=0).max() == 1
    interpolated = functools.partial(
        _along_axes if aligned else _oblique, first - low, down, across, shape
    )
    known = np.isfinite(slab)
    weight = interpolated(known.astype(np.float32))
    total = interpolated(np.where(known, slab, 0).astype(np.float32))
    return np.where(weight >= 0.5, total / np.maximum(weight, 0.5), np.nan)


def _along_axes(
    first: Array, down: Array, across: Array, shape: tuple[int, int], slab: Array
) -> Array:
    """One axis after the other, which takes a tenth of the time."""
    rows, columns = int(np.abs(down).argmax()), int(np.abs(across).argmax())
    normal = 3 - rows - columns
    slab = slab.transpose(normal, rows, columns)
    places = (
        first[[normal]],
        first[rows] + np.linspace(0, down[rows], shape[0]),
        first[columns] + np.linspace(0, across[columns], shape[1]),
    )
    for axis, at in enumerate(places):
        below, size = np.floor(at).astype(int), slab.shape[axis]
        parts = []
        for index in (below, below + 1):
            share = ((1 - np.abs(at - index)) * (index >= 0) * (index < size)).astype(np.float32)
            parts.append(slab.take(index, axis, mode="clip") * share.reshape(-1, *[1] * (2 - axis)))
        slab = parts[0] + parts[1]
    return slab[0].astype(float)


def _oblique(
    first: Array, down: Array, across: Array, shape: tuple[int, int], slab: Array
) -> Array:
    from scipy import ndimage  # slow to import, and most reports have no oblique cut

    rows, columns = (np.linspace(0, 1, count) for count in shape)
    at = first + rows[:, None, None] * down + columns[:, None] * across
    return ndimage.map_coordinates(slab, np.moveaxis(at, -1, 0), float, 1, "grid-constant")
