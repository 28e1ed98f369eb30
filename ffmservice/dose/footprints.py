"""Kernels that follow the primary beam through the patient, one detector column at a time.

A column is a thin wedge. In each plane of voxels that it crosses, each of its bins takes the mean
over its own footprint. The footprints tile the plane, so that no voxel is missed or met twice,
however far apart the rays are.

`sums` is [rows × columns, (slices + 1) × 4]: running sums along the slices of mm of water and of
bone per mm, and of both times the weights. The first and last slices go on for ever.
The transpose follows `SCANS` scans at once, since they share all the work but their spectra.
"""

import math

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.kernels import kernel
from ffmservice.core.simd import between, lane, load, load_four, prefetch, store

FIELDS = 4
NODES = 8
SCANS = 4
KERMAS = 2 * SCANS
"""The keV that each scan leaves in a mm of water, and then in a mm of bone."""
_AHEAD = 3
_CELLS = 4
"""The most voxels that a footprint meets across a plane. The last takes whatever is left."""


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
def add_absorbed(tissue: Array, kermas: Array, kev: Array) -> None:
    """From `kermas` [lines, (slices + 3) × KERMAS], add to `kev` [lines, slices, SCANS]."""
    for line in range(len(tissue)):
        for k in range(kev.shape[1]):
            at, to = line * kermas.shape[1] + (k + 1) * KERMAS, (line * kev.shape[1] + k) * SCANS
            water = tissue[line, k + 1, 0] * load_four(kermas, at)
            bone = tissue[line, k + 1, 1] * load_four(kermas, at + SCANS)
            store(kev, to, load_four(kev, to) + water + bone)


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
    kermas: Array,
) -> None:
    """Add to `bins` [views, columns, rows, NODES] the weighted keV that a photon leaves behind.

    If `kermas` is not empty, `bins` holds [..., NODES × SCANS] photons, and `kermas` gains what
    they leave. Either way `scattered` gains the keV that a photon's first collision sends on.
    `edges` [views, columns + 1, 3] are the columns' edges halfway up the rows; several may share
    one column of `bins`. Points are in voxel indices.
    """
    rows, parts = len(v_edges_mm) - 1, (edges.shape[1] - 1) // bins.shape[1]
    most_planes, depth = max(plane_shape), sums.shape[1] // FIELDS
    lines = np.empty((_CELLS, most_planes), np.int32)
    shares = np.empty((_CELLS, most_planes), np.float32)
    heights = np.empty((2, most_planes), np.float32)
    paths = np.empty(most_planes * rows * FIELDS, np.float32)
    left = np.empty(most_planes * rows * KERMAS, np.float32)
    by_node = np.empty((NODES, KERMAS), np.float32)
    steps = np.zeros((depth + 1) * KERMAS, np.float32)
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
                plane_shape,
                lines,
                shares,
                heights,
            )
            lengths, own = lengths_mm[view, column], bins[view, column // parts]
            _gather(sums, lines, shares, heights, count, lengths, paths)
            sent = scattered[view, column // parts]
            _attenuate(paths, count, coefficients, passing, own, sent, left, len(kermas) > 0)
            if len(kermas):
                _weigh(left, count, lengths, coefficients, own, by_node)
                _spread(kermas, lines, shares, heights, count, rows, left, steps)


@kernel
def _find_footprints(
    source: Array,
    left: Array,
    right: Array,
    row_rise: tuple[float, float],
    shape: tuple[int, int],
    lines: Array,
    shares: Array,
    heights: Array,
) -> int:
    """Count the planes that a column crosses, and describe each, nearest the source first.

    `lines` says which lines of voxels lie under the footprint, and `heights` where the
    lowest row starts and how tall a row is. `shares` turns sums into shares of the ray's length.
    """
    down, over = (left[1] + right[1]) / 2 - source[1], (left[2] + right[2]) / 2 - source[2]
    if abs(down) >= abs(over):
        main, other, run, along, across = 1, 2, down, shape[1], 1
    else:
        main, other, run, along, across = 2, 1, over, 1, shape[1]
    planes, width = shape[main - 1], shape[other - 1]
    slope_a = (left[other] - source[other]) / (left[main] - source[main])
    slope_b = (right[other] - source[other]) / (right[main] - source[main])
    z_slope, z_spread = (
        ((left[0] + right[0]) / 2 - source[0] + row_rise[0]) / run,
        row_rise[1] / run,
    )
    start_z, start_main, start_other = source[0] + 1.5, source[main], source[other] + 0.5
    # Between these distances from the source, some of the column lies inside the grid.
    sign = 1 if run > 0 else -1
    least, most = min(sign * slope_a, sign * slope_b), max(sign * slope_a, sign * slope_b)
    near, far = 1e-3, 1e6
    for slope, room in ((least, width - start_other), (-most, start_other)):
        reach = (room - 1e-3) / math.copysign(max(abs(slope), 1e-9), slope)
        near, far = (
            (near, min(far, reach)) if math.copysign(1, slope) > 0 else (max(near, reach), far)
        )
    origin = start_main if run > 0 else planes - 1 - start_main
    first = int(min(max(np.ceil(origin + near), 0), planes))
    count = max(int(min(max(np.floor(origin + far) + 1, 0), planes)) - first, 0)
    first_plane, per_width = first if run > 0 else planes - 1 - first, 1 / (most - least)
    # Without a branch, these loops run on vectors.
    for step in range(count):
        ahead = sign * (first + step - origin)
        heights[0, step], heights[1, step] = start_z + ahead * z_slope, ahead * z_spread
    scale = sign * per_width / (z_spread * abs(run))
    for cell in range(_CELLS):
        for step in range(count):
            ahead = first + step - origin
            low = max(start_other + ahead * least, 0.0)
            high = min(start_other + ahead * most, float(width))
            start = np.floor(low) + cell
            end = high if cell == _CELLS - 1 else min(high, start + 1)
            shares[cell, step] = max(end - max(start, low), 0.0) * scale / (ahead * ahead)
            voxel = max(min(start, np.floor(high), width - 1.0), 0.0)
            lines[cell, step] = np.int32((first_plane + sign * 1.0 * step) * along + voxel * across)
    return count


@kernel
def _gather(
    sums: Array,
    lines: Array,
    shares: Array,
    heights: Array,
    count: int,
    lengths_mm: Array,
    paths: Array,
) -> None:
    """Fill `paths` [planes, rows, FIELDS] with each footprint's mean × its part of the ray."""
    rows, size, top_slice = len(lengths_mm), sums.shape[1], sums.shape[1] // FIELDS - 2
    for plane in range(count):
        a, b = size * lines[0, plane], size * lines[1, plane]
        c, d = size * lines[2, plane], size * lines[3, plane]
        p, q, r, s = shares[0, plane], shares[1, plane], shares[2, plane], shares[3, plane]
        z, z_step, below = heights[0, plane], heights[1, plane], load_four(sums, 0)
        for edge in range(rows + 1):
            k = min(max(int(z), 0), top_slice)
            i = k * FIELDS  # a vector holds the sums at this slice and at the next
            both = p * load(sums, a + i) + q * load(sums, b + i)
            both = both + r * load(sums, c + i) + s * load(sums, d + i)
            above = between(both, z - np.float32(k))
            if edge > 0:
                row = np.uint64(edge - 1)
                store(paths, (plane * rows + edge - 1) * FIELDS, (above - below) * lengths_mm[row])
            z, below = z + z_step, above


@kernel
def _attenuate(
    paths: Array,
    count: int,
    coefficients: Array,
    passing: Array,
    bins: Array,
    scattered: Array,
    means: Array,
    transpose: bool,
) -> None:
    """Carry each row's photons along its path. The transpose notes their `means` in each step."""
    lost_in_water, lost_in_bone = load(coefficients, 0), load(coefficients, NODES)
    left_in_water, left_in_bone = load(coefficients, 2 * NODES), load(coefficients, 3 * NODES)
    sent_by_water, sent_by_bone = load(coefficients, 4 * NODES), load(coefficients, 5 * NODES)
    passing[:] = 1
    rows = len(bins)
    for plane in range(count):
        for row in range(rows):
            step, at = plane * rows + row, row * NODES
            path = load_four(paths, step * FIELDS)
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
                store(means, step * NODES, mean)
            else:
                kept = left_in_water * lane(path, 2) + left_in_bone * lane(path, 3)
                store(bins, at, load(bins, at) + mean * kept)


@kernel
def _weigh(
    left: Array, count: int, lengths_mm: Array, coefficients: Array, photons: Array, by_node: Array
) -> None:
    """Turn `left` [planes, rows] from the share that passes at each node into the KERMAS."""
    rows = len(lengths_mm)
    for row in range(rows):
        for node in range(NODES):
            sent = lengths_mm[row] * load_four(photons, (row * NODES + node) * SCANS)
            store(by_node, node * KERMAS, sent * coefficients[1, 0, node])
            store(by_node, node * KERMAS + SCANS, sent * coefficients[1, 1, node])
        for plane in range(count):
            at = (plane * rows + row) * NODES
            means = load(left, at)
            kermas = lane(means, 0) * load(by_node, 0)
            for node in range(1, NODES):
                kermas = kermas + lane(means, node) * load(by_node, node * KERMAS)
            store(left, at, kermas)


@kernel
def _spread(
    kermas: Array,
    lines: Array,
    shares: Array,
    heights: Array,
    count: int,
    rows: int,
    left: Array,
    steps: Array,
) -> None:
    """The transpose of `_gather`. `steps` is all zero, and gathers the changes along one line."""
    size, nothing = kermas.shape[1], load(steps, 0)
    top = np.float32(size // KERMAS - 1)
    for plane in range(count):
        z, z_step, below = heights[0, plane], heights[1, plane], nothing
        lowest, highest = size, 0
        for edge in range(rows + 1):
            inside = min(max(z, np.float32(0)), top)
            at, fraction = int(inside) * KERMAS, inside - np.float32(int(inside))
            above = load(left, (plane * rows + edge) * KERMAS) if edge < rows else nothing
            later = (above - below) * fraction
            store(steps, at, load(steps, at) + (above - below) - later)
            store(steps, at + KERMAS, load(steps, at + KERMAS) + later)
            lowest, highest = min(lowest, at), max(highest, at)
            z, below = z + z_step, above
        a, b = size * lines[0, plane], size * lines[1, plane]
        c, d = size * lines[2, plane], size * lines[3, plane]
        p, q, r, s = shares[0, plane], shares[1, plane], shares[2, plane], shares[3, plane]
        # The processor cannot guess which lines come next.
        soon, value = min(plane + _AHEAD, count - 1), nothing
        first, second, third = size * lines[0, soon], size * lines[1, soon], size * lines[2, soon]
        for at in range(lowest, highest + 1, KERMAS):
            prefetch(kermas, first + at)
            prefetch(kermas, second + at)
            prefetch(kermas, third + at)
            value = value + load(steps, at)
            store(steps, at, nothing)
            store(kermas, a + at, load(kermas, a + at) + p * value)
            store(kermas, b + at, load(kermas, b + at) + q * value)
            store(kermas, c + at, load(kermas, c + at) + r * value)
            store(kermas, d + at, load(kermas, d + at) + s * value)
        store(steps, highest + KERMAS, nothing)
