"""Kernels that follow the primary beam through the patient, one detector column at a time.

A column is a thin wedge. In each plane of voxels that it crosses, each of its bins takes the mean
over its own footprint. The footprints tile the plane, so that no voxel is missed or met twice,
however far apart the rays are.

`sums` is [rows × columns, (slices + 1) × 4]: running sums along the slices of mm of water and of
bone per mm, and of both times the weights. The first and last slices go on for ever.
"""

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.kernels import kernel
from ffmservice.core.simd import lane, load, store, total

FIELDS = 4
NODES = 8
_CELLS = 4
"""The most voxels that a footprint meets across a plane. The last takes whatever is left."""
_UNITS = np.eye(FIELDS)


@kernel
def running_sums(tissue: Array, weights: Array, sums: Array) -> None:
    """Fill `sums` from `tissue` [lines, slices + 2, 2] and `weights` [lines, slices]."""
    for line in range(len(tissue)):
        water = bone = weighted_water = weighted_bone = 0.0
        sums[line, :FIELDS] = 0
        for k in range(tissue.shape[1]):
            weight = float(weights[line, k - 1]) if 0 < k <= weights.shape[1] else 0.0
            water += tissue[line, k, 0]
            bone += tissue[line, k, 1]
            weighted_water += weight * tissue[line, k, 0]
            weighted_bone += weight * tissue[line, k, 1]
            at = FIELDS * (k + 1)
            sums[line, at], sums[line, at + 1] = water, bone
            sums[line, at + 2], sums[line, at + 3] = weighted_water, weighted_bone


@kernel
def running_sums_transposed(tissue: Array, sums: Array, totals: Array) -> None:
    """The transpose of `running_sums` in the weights: add to `totals` [lines, slices]."""
    for line in range(len(tissue)):
        water = bone = 0.0
        for k in range(tissue.shape[1] - 1, 0, -1):
            water += sums[line, FIELDS * (k + 1) + 2]
            bone += sums[line, FIELDS * (k + 1) + 3]
            if k <= totals.shape[1]:
                totals[line, k - 1] += water * tissue[line, k, 0] + bone * tissue[line, k, 1]


@kernel
def trace_columns(
    sums: Array,
    plane_shape: tuple[int, int],
    sources: Array,
    edges: Array,
    v_axes: Array,
    v_edges_mm: Array,
    lengths_mm: Array,
    coefficients: Array,
    bins: Array,
    scattered: Array,
    transpose: bool,
) -> None:
    """Add to `bins` [views, columns, rows, NODES] the weighted keV that a photon leaves behind.

    With `transpose`, `bins` holds photons, and what they leave goes to the last two fields of
    `sums`. Either way `scattered` gains the keV that a photon's first collision sends on.
    `edges` [views, columns + 1, 3] are the columns' edges halfway up the rows; several may share
    one column of `bins`. Points are in voxel indices.
    """
    rows, parts = len(v_edges_mm) - 1, (edges.shape[1] - 1) // bins.shape[1]
    most_planes = max(plane_shape)
    lines = np.empty((most_planes, _CELLS), np.int64)
    shares = np.empty((most_planes, _CELLS))
    heights = np.empty((most_planes, 2))
    paths = np.empty(most_planes * rows * FIELDS)
    passing = np.empty(rows * NODES, np.float32)
    lowest_mm, row_mm = (v_edges_mm[0] - v_edges_mm[-1]) / 2, v_edges_mm[1] - v_edges_mm[0]
    # Short loops, one after another, keep more steps in flight than one long loop does.
    for view in range(len(sources)):
        for column in range(edges.shape[1] - 1):
            count = _find_footprints(
                sources[view],
                edges[view, column],
                edges[view, column + 1],
                (lowest_mm * v_axes[view, 0], row_mm * v_axes[view, 0]),
                (plane_shape[0], plane_shape[1], sums.shape[1]),
                lines,
                shares,
                heights,
            )
            _gather(sums, lines, shares, heights, count, rows, paths)
            _attenuate(
                paths,
                count,
                lengths_mm[view, column],
                coefficients,
                passing,
                bins[view, column // parts],
                scattered[view, column // parts],
                transpose,
            )
            if transpose:
                _spread(sums, lines, shares, heights, count, rows, paths)


@kernel
def _find_footprints(
    source: Array,
    left: Array,
    right: Array,
    row_rise: tuple[float, float],
    shape: tuple[int, int, int],
    lines: Array,
    shares: Array,
    heights: Array,
) -> int:
    """Count the planes that a column crosses, and describe each, nearest the source first.

    `lines` says where in `sums` the voxels under the footprint start, and `heights` where the
    lowest row starts and how tall a row is. `shares` turns sums into shares of the ray's length.
    """
    down, over = (left[1] + right[1]) / 2 - source[1], (left[2] + right[2]) / 2 - source[2]
    if abs(down) >= abs(over):
        main, other, run, along, across = 1, 2, down, shape[1] * shape[2], shape[2]
    else:
        main, other, run, along, across = 2, 1, over, shape[2], shape[1] * shape[2]
    planes, width = shape[main - 1], shape[other - 1]
    slope_a = (left[other] - source[other]) / (left[main] - source[main])
    slope_b = (right[other] - source[other]) / (right[main] - source[main])
    z_slope, z_spread = (
        ((left[0] + right[0]) / 2 - source[0] + row_rise[0]) / run,
        row_rise[1] / run,
    )
    start_z, start_main, start_other = source[0] + 1.5, source[main], source[other] + 0.5
    count = np.uint64(0)
    for step in range(planes):
        plane = step if run > 0 else planes - 1 - step
        ahead = plane - start_main
        low = start_other + min(ahead * slope_a, ahead * slope_b)
        high = start_other + max(ahead * slope_a, ahead * slope_b)
        if ahead * run <= 0 or high <= 0 or low >= width:
            continue
        heights[count, 0], heights[count, 1] = start_z + ahead * z_slope, ahead * z_spread
        scale = 1 / ((high - low) * ahead * z_spread * abs(run))
        low, high = max(low, 0.0), min(high, width)
        first = int(low)
        for cell in range(_CELLS):
            end = high if cell == _CELLS - 1 else min(high, np.floor(low) + 1)
            lines[count, cell] = plane * along + min(first + cell, width - 1) * across
            shares[count, cell], low = (end - low) * scale, end
        count += np.uint64(1)
    return np.int64(count)  # type: ignore[return-value]


@kernel
def _gather(
    sums: Array, lines: Array, shares: Array, heights: Array, count: int, rows: int, paths: Array
) -> None:
    """Fill `paths` [planes, rows, FIELDS] with each footprint's mean × its share of the ray."""
    top_slice = sums.shape[1] // FIELDS - 2
    for plane in range(count):
        a, b, c, d = lines[plane, 0], lines[plane, 1], lines[plane, 2], lines[plane, 3]
        p, q, r, s = shares[plane, 0], shares[plane, 1], shares[plane, 2], shares[plane, 3]
        z, z_step, below = heights[plane, 0], heights[plane, 1], load(sums, 0)
        for edge in range(rows + 1):
            k = min(max(int(z), 0), top_slice)
            i, j = k * FIELDS, (k + 1) * FIELDS
            near = p * load(sums, a + i) + q * load(sums, b + i) + r * load(sums, c + i)
            far = p * load(sums, a + j) + q * load(sums, b + j) + r * load(sums, c + j)
            near, far = near + s * load(sums, d + i), far + s * load(sums, d + j)
            above = near + (z - k) * (far - near)
            if edge > 0:
                store(paths, (plane * rows + edge - 1) * FIELDS, above - below)
            z, below = z + z_step, above


@kernel
def _spread(
    sums: Array, lines: Array, shares: Array, heights: Array, count: int, rows: int, paths: Array
) -> None:
    """The transpose of `_gather`."""
    top_slice, nothing = sums.shape[1] // FIELDS - 2, 0 * load(sums, 0)
    for plane in range(count):
        for cell in range(_CELLS):
            line, share = lines[plane, cell], shares[plane, cell]
            z, z_step, below = heights[plane, 0], heights[plane, 1], nothing
            for edge in range(rows + 1 if share != 0 else 0):
                k = min(max(int(z), 0), top_slice)
                at = line + k * FIELDS
                above = load(paths, (plane * rows + edge) * FIELDS) if edge < rows else nothing
                value = share * (below - above)
                store(sums, at, load(sums, at) + value * (k + 1 - z))
                store(sums, at + FIELDS, load(sums, at + FIELDS) + value * (z - k))
                z, below = z + z_step, above


@kernel
def _attenuate(
    paths: Array,
    count: int,
    lengths_mm: Array,
    coefficients: Array,
    passing: Array,
    bins: Array,
    scattered: Array,
    transpose: bool,
) -> None:
    """Carry each row's photons along its path. The transpose leaves its result in `paths`."""
    lost_in_water, lost_in_bone = load(coefficients, 0), load(coefficients, NODES)
    left_in_water, left_in_bone = load(coefficients, 2 * NODES), load(coefficients, 3 * NODES)
    sent_by_water, sent_by_bone = load(coefficients, 4 * NODES), load(coefficients, 5 * NODES)
    passing[:] = 1
    rows = len(lengths_mm)
    for plane in range(count):
        for row in range(rows):
            step, at, length_mm = (plane * rows + row) * FIELDS, row * NODES, lengths_mm[row]
            path = load(paths, step) * length_mm
            water, bone = lane(path, 0), lane(path, 1)
            # exp(x) = 1 + x × series: written so, no photon is lost however long the step is.
            x = lost_in_water * water + lost_in_bone * bone
            series = 1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24)))
            leaving = load(passing, at) * (1 / (1 + x * series))
            store(passing, at, leaving + 1e-20)  # denormal numbers are slow
            mean = leaving * series
            sent = sent_by_water * water + sent_by_bone * bone
            store(scattered, at, load(scattered, at) + mean * sent)
            if transpose:
                mean = mean * (load(bins, at) * length_mm)
                into_water = load(_UNITS, 2 * FIELDS) * total(mean * left_in_water)
                store(
                    paths, step, into_water + load(_UNITS, 3 * FIELDS) * total(mean * left_in_bone)
                )
            else:
                kept = left_in_water * lane(path, 2) + left_in_bone * lane(path, 3)
                store(bins, at, load(bins, at) + mean * kept)
