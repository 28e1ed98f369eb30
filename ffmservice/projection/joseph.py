"""Joseph's projector for any geometry: one ray at a time.

A ray steps from plane to plane along the rows or the columns, whichever it follows more closely,
and takes the bilinear value in each. Volumes are laid out [row, column, slice] with a border of
zeros, so that no sample needs a bounds check.
"""

import math

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.kernels import kernel
from ffmservice.core.simd import load_four, store, total


@kernel
def plane_range(start: float, slope: float, size: int, first: int, stop: int) -> tuple[int, int]:
    """Narrow range(first, stop) to the planes p where -1 < start + p × slope < size."""
    low, high = -1 + 1e-4 - start, size - 1e-4 - start
    if abs(slope) < 1e-9:
        return (first, stop) if low < 0 < high else (0, 0)
    low, high = min(low / slope, high / slope), max(low / slope, high / slope)
    return math.ceil(min(max(low, first), stop)), math.floor(max(min(high, stop - 1), -1)) + 1


@kernel
def in_plane_path(
    source: Array, end: Array, rows: int, columns: int
) -> tuple[int, int, float, float, int, int, float, float]:
    """The path between two index points, seen along the slices.

    Returns the planes to visit, the position across at plane 0 and its slope, the strides of the
    two directions in a bordered volume, and the share of the ray at plane 0 and per plane.
    """
    if abs(end[1] - source[1]) >= abs(end[2] - source[2]):
        main, other, planes, width, along, across = 1, 2, rows, columns, columns + 2, 1
    else:
        main, other, planes, width, along, across = 2, 1, columns, rows, 1, columns + 2
    share_step = 1 / (end[main] - source[main])
    share = -source[main] * share_step
    slope = (end[other] - source[other]) * share_step
    start = source[other] - source[main] * slope
    first = max(0, math.ceil(min(source[main], end[main])))
    stop = min(planes, math.floor(max(source[main], end[main])) + 1)
    first, stop = plane_range(start, slope, width, first, max(first, stop))
    return first, stop, start, slope, along, across, share, share_step


@kernel
def trace_rays(
    volume: Array,
    sinogram: Array,
    sources: Array,
    columns: Array,
    v_axes: Array,
    v_mm: Array,
    lengths_mm: Array,
    transpose: bool,
    squared: bool,
) -> None:
    """Project `volume` into `sinogram`, or with `transpose` add the sinogram back to it.

    `squared` squares the entries of the transpose.
    """
    depth, one = volume.shape[2], np.uint64(1)
    flat = volume.reshape(-1)
    end = sources[0].copy()
    for view in range(len(sources)):
        source = sources[view]
        for column in range(columns.shape[1]):
            for row in range(len(v_mm)):
                for axis in range(3):
                    end[axis] = columns[view, column, axis] + v_mm[row] * v_axes[view, axis]
                first, stop, start, slope, along, across, share, share_step = in_plane_path(
                    source, end, volume.shape[0] - 2, volume.shape[1] - 2
                )
                rise = end[0] - source[0]
                z_start, z_slope = source[0] + share * rise, share_step * rise
                first, stop = plane_range(z_start, z_slope, depth - 2, first, stop)
                step_mm = lengths_mm[view, row, column] * abs(share_step)
                value = sinogram[view, row, column] * step_mm
                integral = 0.0
                for plane in range(first, stop):
                    x, z = start + plane * slope + 1, z_start + plane * z_slope + 1
                    i, k = int(x), int(z)
                    x, z = x - i, z - k
                    at = ((plane + 1) * along + i * across) * depth + k
                    # Unsigned, an index needs no test for counting from the end.
                    near, far = np.uint64(at), np.uint64(at + across * depth)
                    if squared:
                        flat[near] += value * step_mm * ((1 - x) * (1 - z)) ** 2
                        flat[near + one] += value * step_mm * ((1 - x) * z) ** 2
                        flat[far] += value * step_mm * (x * (1 - z)) ** 2
                        flat[far + one] += value * step_mm * (x * z) ** 2
                    elif transpose:
                        flat[near] += value * (1 - x) * (1 - z)
                        flat[near + one] += value * (1 - x) * z
                        flat[far] += value * x * (1 - z)
                        flat[far + one] += value * x * z
                    else:
                        integral += (1 - x) * ((1 - z) * flat[near] + z * flat[near + one])
                        integral += x * ((1 - z) * flat[far] + z * flat[far + one])
                if not transpose:
                    sinogram[view, row, column] = integral * step_mm


@kernel
def trace_pairs(
    volumes: Array,
    sinogram: Array,
    sources: Array,
    columns: Array,
    v_axes: Array,
    v_mm: Array,
    lengths_mm: Array,
    places: Array,
    transpose: bool,
) -> None:
    """`trace_rays` where each column of rays sees a blend of two volumes of its own.

    `volumes` is [pairs, row, column, slice, 2]. The whole part of `places` [views, columns] picks
    the pair, and the fraction is the share of its second volume.
    """
    _, rows, width, depth, _ = volumes.shape
    end, mixes = sources[0].copy(), np.zeros(8, np.float32)
    nothing = load_four(mixes, 0)
    for view in range(len(sources)):
        source = sources[view]
        for column in range(columns.shape[1]):
            pair = int(places[view, column])
            # A vector holds both volumes, at the slice below a sample and at the one above.
            mixes[1] = mixes[7] = places[view, column] - pair
            mixes[0] = mixes[6] = 1 - mixes[1]
            below = load_four(mixes, 0)
            upward = load_four(mixes, 4) - below
            for row in range(len(v_mm)):
                for axis in range(3):
                    end[axis] = columns[view, column, axis] + v_mm[row] * v_axes[view, axis]
                first, stop, start, slope, along, across, share, share_step = in_plane_path(
                    source, end, rows - 2, width - 2
                )
                rise = end[0] - source[0]
                z_start, z_slope = source[0] + share * rise, share_step * rise
                first, stop = plane_range(z_start, z_slope, depth - 2, first, stop)
                step_mm = lengths_mm[view, row, column] * abs(share_step)
                value, sums = np.float32(sinogram[view, row, column] * step_mm), nothing
                for plane in range(first, stop):
                    x, z = start + plane * slope + 1, z_start + plane * z_slope + 1
                    i, k = int(x), int(z)
                    line = pair * rows * width + (plane + 1) * along + i * across
                    near = 2 * (line * depth + k)
                    far, weights = near + 2 * across * depth, below + (z - k) * upward
                    one, other = load_four(volumes, near), load_four(volumes, far)
                    if transpose:
                        weights = weights * value
                        further = (x - i) * weights
                        store(volumes, near, one + (weights - further))
                        store(volumes, far, other + further)
                    else:
                        sums = sums + weights * (one + (x - i) * (other - one))
                if not transpose:
                    sinogram[view, row, column] = total(sums) * step_mm
