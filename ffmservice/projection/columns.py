"""Joseph's projector for grids whose slices are stacked along the detector's v axis.

All the rays of a detector column then share one path within the slices. In each plane of that
path the two nearest stacks of voxels are blended into one line, once for all rows, and each ray
interpolates along that line. The weights are those of `joseph.trace_rays`.

Volumes are [row, column, slice] with a border of zeros. A ray above or below the grid is clipped
into the border, so the loops have no branches. Each kernel takes a band of the detector's `rows`,
in any order, and a `Path` to work in.
"""

from typing import NamedTuple

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.kernels import kernel
from ffmservice.core.simd import LANES, aligned_zeros, load_wide, prefetch, split, spread, store
from ffmservice.projection.joseph import in_plane_path

# Neighbouring views cross nearly the same voxels. Taking them together, column by column, keeps
# those voxels in the cache however large the volume is.
_VIEWS_TOGETHER = 16


class Rays(NamedTuple):
    """Some views, in the grid's index coordinates."""

    sources: Array
    """[views, 3]"""
    columns: Array
    """[views, columns, 3]: each column's point at v = 0."""
    v_axes: Array
    """[views, 3]"""
    v_mm: Array
    """[rows]"""
    lengths_mm: Array
    """[views, rows, columns]"""


class Path(NamedTuple):
    """Room for one column's samples, plane by plane, and for the sums along them."""

    heights_mm: Array
    """[rows]: v of the band's rows."""
    stacks: Array
    """[planes, 4]: the two stacks of voxels, and the range of slices that the rays touch."""
    blends: Array
    """[planes]: the second stack's weight."""
    cells: Array
    """[planes, rows]: the slice below each sample."""
    fractions: Array
    """[planes, rows]: the weight of the slice above."""
    line: Array
    sums: Array


def new_path(shape: tuple[int, int, int], heights_mm: Array) -> Path:
    """For a grid of `shape` and a band of rows at `heights_mm`."""
    planes, rows = max(shape[1:]), -(-len(heights_mm) // LANES) * LANES
    heights = aligned_zeros(rows)
    heights[:] = np.resize(heights_mm, rows)
    return Path(
        heights,
        np.zeros((planes, 4), np.intp),
        aligned_zeros(planes),
        aligned_zeros(planes, rows).view(np.uint32),
        aligned_zeros(planes, rows),
        aligned_zeros((shape[0] + 2) * LANES),
        aligned_zeros(rows * LANES),
    )


@kernel
def _lay_path(
    path: Path, rays: Rays, view: int, column: int, shape: tuple[int, int, int]
) -> tuple[int, float]:
    """Fill `path`. Returns its number of planes, and the share of a ray between two of them."""
    heights_mm, stacks, blends, cells, fractions, _, _ = path
    source, end = rays.sources[view], rays.columns[view, column]
    first, stop, start, slope, along, across, share, share_step = in_plane_path(
        source, end, shape[1], shape[2]
    )
    lowest = highest = heights_mm[0]
    for row in range(len(heights_mm)):
        lowest, highest = min(lowest, heights_mm[row]), max(highest, heights_mm[row])
    base, rise, per_mm = source[0] + 1, end[0] - source[0], rays.v_axes[view, 0]
    top, count = shape[0] + 1, 0
    for plane in range(first, stop):
        reached = share + plane * share_step
        z, z_per_mm = base + reached * rise, reached * per_mm
        one, other = z + lowest * z_per_mm, z + highest * z_per_mm
        low, high = min(one, other), max(one, other)
        if high <= 0 or low >= top:
            continue
        x = start + plane * slope + 1
        stacks[count, 0] = (plane + 1) * along + int(x) * across
        stacks[count, 1] = stacks[count, 0] + across
        # The margin covers the rounding of the samples to float32.
        stacks[count, 2] = int(min(max(low - 0.01, 0.0), top - 1.0))
        stacks[count, 3] = int(min(high + 0.01, top - 1.0)) + 2
        blends[count] = x - int(x)
        for row in range(0, len(heights_mm), LANES):
            positions = spread(z) + z_per_mm * load_wide(heights_mm, row)
            split(positions, top, cells, fractions, count * len(heights_mm) + row)
        count += 1
    return count, abs(share_step)


@kernel
def project(
    volume: Array, sinogram: Array, rays: Rays, rows: Array, path: Path, shape: tuple[int, int, int]
) -> None:
    """Fill `rows` of `sinogram`. The volume's depth is a multiple of LANES."""
    _, stacks, blends, cells, fractions, line, sums = path
    depth = volume.shape[2]
    for view in range(len(sinogram)):
        for column in range(sinogram.shape[2]):
            planes, share = _lay_path(path, rays, view, column, shape)
            for plane in range(planes):
                near, far, x = stacks[plane, 0] * depth, stacks[plane, 1] * depth, blends[plane]
                for k in range(stacks[plane, 2] & -LANES, stacks[plane, 3], LANES):
                    blend = spread(0) + (1 - x) * load_wide(volume, near + k)
                    store(line, k, blend + x * load_wide(volume, far + k))
                for row in range(len(rows)):
                    cell = cells[plane, row]
                    sums[row] += line[cell] + fractions[plane, row] * (line[cell + 1] - line[cell])
            for row in range(len(rows)):
                step_mm = rays.lengths_mm[view, rows[row], column] * share
                sinogram[view, rows[row], column] = sums[row] * step_mm
                sums[row] = 0


@kernel
def add_back(
    volume: Array,
    sinogram: Array,
    rays: Rays,
    rows: Array,
    path: Path,
    shape: tuple[int, int, int],
    squared: bool,
) -> None:
    """The transpose of `project`, or with `squared` that of the matrix of its squared entries."""
    _, stacks, blends, cells, fractions, line, values = path
    depth, one = volume.shape[2], np.float32(1)
    for view in range(len(sinogram)):
        for column in range(sinogram.shape[2]):
            planes, share = _lay_path(path, rays, view, column, shape)
            for row in range(len(rows)):
                step_mm = rays.lengths_mm[view, rows[row], column] * share
                values[row] = sinogram[view, rows[row], column] * step_mm
                if squared:
                    values[row] *= step_mm
            for plane in range(planes):
                for row in range(len(rows)):
                    cell, value, above = cells[plane, row], values[row], fractions[plane, row]
                    below = one - above
                    if squared:
                        below, above = below * below, above * above
                    line[cell] += below * value
                    line[cell + 1] += above * value
                near, far = stacks[plane, 0] * depth, stacks[plane, 1] * depth
                to_near, to_far = one - blends[plane], blends[plane]
                if squared:
                    to_near, to_far = to_near * to_near, to_far * to_far
                for k in range(stacks[plane, 2] & -LANES, stacks[plane, 3], LANES):
                    blend = load_wide(line, k)
                    store(line, k, spread(0))
                    store(volume, near + k, load_wide(volume, near + k) + to_near * blend)
                    store(volume, far + k, load_wide(volume, far + k) + to_far * blend)


@kernel
def project_block(
    block: Array,
    result: Array,
    sinogram: Array,
    rays: Rays,
    rows: Array,
    path: Path,
    shape: tuple[int, int, int],
    back: bool,
) -> None:
    """Project LANES volumes, which are the last axis of `block`.

    With `back`, weight the line integrals by `sinogram` and add them back to `result`. Otherwise
    store each bin's sum of their squares in `sinogram`.
    """
    _, stacks, blends, cells, fractions, line, sums = path
    depth, one, zero = block.shape[2] * LANES, np.float32(1), spread(0)
    for first_view in range(0, len(sinogram), _VIEWS_TOGETHER):
        together = min(_VIEWS_TOGETHER, len(sinogram) - first_view)
        for index in range(together * sinogram.shape[2]):
            view, column = first_view + index % together, index // together
            planes, share = _lay_path(path, rays, view, column, shape)
            for row in range(len(rows)):
                store(sums, row * LANES, zero)
            for plane in range(planes):
                near, far, x = stacks[plane, 0] * depth, stacks[plane, 1] * depth, blends[plane]
                # The processor cannot guess which stacks come next.
                ahead = min(plane + 1, planes - 1)
                next_near, next_far = stacks[ahead, 0] * depth, stacks[ahead, 1] * depth
                for k in range(stacks[plane, 2] * LANES, stacks[plane, 3] * LANES, LANES):
                    prefetch(block, next_near + k)
                    prefetch(block, next_far + k)
                    blend = zero + (one - x) * load_wide(block, near + k)
                    store(line, k, blend + x * load_wide(block, far + k))
                for row in range(len(rows)):
                    k, z = cells[plane, row] * LANES, fractions[plane, row]
                    total = load_wide(sums, row * LANES) + (one - z) * load_wide(line, k)
                    store(sums, row * LANES, total + z * load_wide(line, k + LANES))

            for row in range(len(rows)):
                scale = (rays.lengths_mm[view, rows[row], column] * share) ** 2
                if back:
                    scale *= sinogram[view, rows[row], column]
                    store(sums, row * LANES, zero + scale * load_wide(sums, row * LANES))
                else:
                    energy = 0.0
                    for lane in range(row * LANES, (row + 1) * LANES):
                        energy += np.float64(sums[lane]) ** 2
                    sinogram[view, rows[row], column] = scale * energy
            if not back:
                continue

            for k in range(0, depth, LANES):
                store(line, k, zero)
            for plane in range(planes):
                for row in range(len(rows)):
                    k, z = cells[plane, row] * LANES, fractions[plane, row]
                    value = load_wide(sums, row * LANES)
                    store(line, k, load_wide(line, k) + (one - z) * value)
                    store(line, k + LANES, load_wide(line, k + LANES) + z * value)
                near, far, x = stacks[plane, 0] * depth, stacks[plane, 1] * depth, blends[plane]
                ahead = min(plane + 1, planes - 1)
                next_near, next_far = stacks[ahead, 0] * depth, stacks[ahead, 1] * depth
                for k in range(stacks[plane, 2] * LANES, stacks[plane, 3] * LANES, LANES):
                    prefetch(result, next_near + k)
                    prefetch(result, next_far + k)
                    blend = load_wide(line, k)
                    store(line, k, zero)
                    store(result, near + k, load_wide(result, near + k) + (one - x) * blend)
                    store(result, far + k, load_wide(result, far + k) + x * blend)
