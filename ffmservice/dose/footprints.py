"""Kernels that follow the primary beam through the patient, one detector column at a time.

A column is a thin wedge. In each plane of voxels that it crosses, each of its bins takes the mean
over its own footprint. The footprints tile the plane, so that no voxel is missed or met twice,
however far apart the rays are.

`sums` is [rows × columns, (slices + 1) × 4]: running sums along the slices of mm of water and of
bone per mm, and of both times the weights. The first and last slices go on for ever.
"""

import math

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.kernels import kernel

FIELDS = 4
_LANES = 16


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
def _mean_transmission(depth: np.float32, half_step: np.float32) -> np.float32:
    """The mean of exp(−x) over depth ± half_step, in a form that the compiler can vectorise."""
    one = np.float32(1)
    y = min(depth, np.float32(32)) * np.float32(-1 / 32)
    value = one + y * (one + y * (np.float32(0.5) + y * (np.float32(1 / 6) + y * np.float32(0.04))))
    for _ in range(5):
        value *= value
    square = half_step * half_step
    return value * (one + square * (np.float32(1 / 6) + square * np.float32(1 / 120)))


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
    """Add to `bins` [views, columns, rows, nodes] the weighted keV that a photon leaves behind.

    With `transpose`, `bins` holds photons, and what they leave goes to the last two fields of
    `sums`. Either way `scattered` gains the keV that a photon's first collision sends on.
    `edges` [views, columns + 1, 3] are the columns' edges halfway up the rows; several may share
    one column of `bins`. Points are in voxel indices.
    """
    rows = len(v_edges_mm) - 1
    split = (edges.shape[1] - 1) // bins.shape[1]
    slices = sums.shape[1] // FIELDS - 1
    room = (max(plane_shape) // _LANES + 1) * _LANES
    # For each row and plane: the four means times the step, then the depth in water and in bone.
    path = np.zeros((rows, FIELDS + 2, room), np.float32)
    blend = np.zeros(sums.shape[1])
    flat = sums.reshape(-1)
    v_middle_mm = (v_edges_mm[0] + v_edges_mm[-1]) / 2
    for view in range(len(sources)):
        source = sources[view]
        for column in range(edges.shape[1] - 1):
            left, right = edges[view, column], edges[view, column + 1]
            run_1, run_2 = (
                (left[1] + right[1]) / 2 - source[1],
                (left[2] + right[2]) / 2 - source[2],
            )
            if abs(run_1) >= abs(run_2):
                main, other, run, along, across = 1, 2, run_1, plane_shape[1], 1
            else:
                main, other, run, along, across = 2, 1, run_2, 1, plane_shape[1]
            planes, width = plane_shape[main - 1], plane_shape[other - 1]
            slope_a = (left[other] - source[other]) / (left[main] - source[main])
            slope_b = (right[other] - source[other]) / (right[main] - source[main])
            rise = (left[0] + right[0]) / 2 - source[0]
            rise += (v_edges_mm[0] - v_middle_mm) * v_axes[view, 0]
            rise_per_row = (v_edges_mm[1] - v_edges_mm[0]) * v_axes[view, 0]
            for back in range(2 if transpose else 1):
                count = 0
                for step in range(planes):
                    plane = step if run > 0 else planes - 1 - step
                    ahead = plane - source[main]
                    share = ahead / run
                    a, b = ahead * slope_a, ahead * slope_b
                    low, high = source[other] + 0.5 + min(a, b), source[other] + 0.5 + max(a, b)
                    if share <= 0 or high <= 0 or low >= width:
                        continue
                    z_first, z_step = source[0] + 1.5 + share * rise, share * rise_per_row
                    z_last = z_first + rows * z_step
                    first = FIELDS * min(max(int(min(z_first, z_last)), 0), slices - 1)
                    stop = FIELDS * (min(max(int(max(z_first, z_last)), 0), slices - 1) + 2)
                    start, size = np.uint64(first), np.uint64(stop - first)
                    scale = 1 / ((high - low) * z_step * abs(run))
                    for i in range(size):
                        blend[start + i] = 0.0
                    if back:
                        for edge in range(rows + 1):
                            z = z_first + edge * z_step
                            k = min(max(int(z), 0), slices - 1)
                            for field in range(2, FIELDS):
                                value = float(path[edge - 1, field, count]) if edge else 0.0
                                value -= path[edge, field, count] if edge < rows else 0.0
                                blend[FIELDS * k + field] += value * (k + 1 - z)
                                blend[FIELDS * (k + 1) + field] += value * (z - k)
                    for cell in range(max(int(low), 0), min(int(high) + 1, width)):
                        overlap = (min(high, cell + 1) - max(low, cell)) * scale
                        at = np.uint64((plane * along + cell * across) * sums.shape[1]) + start
                        if back:
                            for i in range(size):
                                flat[at + i] += overlap * blend[start + i]
                        else:
                            for i in range(size):
                                blend[start + i] += overlap * flat[at + i]
                    if not back:
                        _row_means(blend, z_first, z_step, slices, path, count)
                    count += 1
                if not back:
                    target = column // split
                    _attenuate(
                        path,
                        count,
                        lengths_mm[view, column],
                        coefficients,
                        bins[view, target],
                        scattered[view, target],
                        transpose,
                    )


@kernel
def _row_means(
    blend: Array, z_first: float, z_step: float, slices: int, path: Array, plane: int
) -> None:
    below_0 = below_1 = below_2 = below_3 = 0.0
    at = np.uint64(plane)
    for edge in range(len(path) + 1):
        z = z_first + edge * z_step
        k = min(max(int(z), 0), slices - 1)
        i, part = FIELDS * k, z - k
        sum_0 = blend[i] + part * (blend[i + 4] - blend[i])
        sum_1 = blend[i + 1] + part * (blend[i + 5] - blend[i + 1])
        sum_2 = blend[i + 2] + part * (blend[i + 6] - blend[i + 2])
        sum_3 = blend[i + 3] + part * (blend[i + 7] - blend[i + 3])
        if edge > 0:
            path[edge - 1, 0, at], path[edge - 1, 1, at] = sum_0 - below_0, sum_1 - below_1
            path[edge - 1, 2, at], path[edge - 1, 3, at] = sum_2 - below_2, sum_3 - below_3
        below_0, below_1, below_2, below_3 = sum_0, sum_1, sum_2, sum_3


@kernel
def _attenuate(
    path: Array,
    count: int,
    lengths_mm: Array,
    coefficients: Array,
    bins: Array,
    scattered: Array,
    transpose: bool,
) -> None:
    """Carry each node's photons along each row's path, whose steps are shares of its length."""
    padded = (count + _LANES - 1) // _LANES * _LANES
    half = np.float32(0.5)
    for row in range(len(path)):
        water = bone = np.float32(0)
        for plane in range(count):
            path[row, 4, plane] = water + half * path[row, 0, plane]
            path[row, 5, plane] = bone + half * path[row, 1, plane]
            water += path[row, 0, plane]
            bone += path[row, 1, plane]
        for field in range(2, FIELDS):
            for plane in range(0 if transpose else count, padded):
                path[row, field, plane] = 0
        length_mm = lengths_mm[row]
        for node in range(bins.shape[1]):
            in_water = coefficients[0, 0, node] * length_mm
            in_bone = coefficients[0, 1, node] * length_mm
            to_water = coefficients[1, 0, node] * length_mm
            to_bone = coefficients[1, 1, node] * length_mm
            photons, total = bins[row, node], np.float32(0)
            for plane in range(padded):
                passed = _mean_transmission(
                    in_water * path[row, 4, plane] + in_bone * path[row, 5, plane],
                    half * (in_water * path[row, 0, plane] + in_bone * path[row, 1, plane]),
                )
                if transpose:
                    path[row, 2, plane] += passed * photons * to_water
                    path[row, 3, plane] += passed * photons * to_bone
                else:
                    total += passed * (
                        to_water * path[row, 2, plane] + to_bone * path[row, 3, plane]
                    )
            bins[row, node] += total
            depth = in_water * water + in_bone * bone
            if depth > 0:
                sent = coefficients[2, 0, node] * water + coefficients[2, 1, node] * bone
                scattered[row, node] += max(sent, 0) * length_mm * (1 - math.exp(-depth)) / depth
