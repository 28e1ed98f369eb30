"""The simulator's projector, which shares no code with the planner's.

It takes voxels as boxes and follows each detector column through them exactly, as Siddon does.
Along the rotation axis it averages over each row's height.
"""

import functools

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.kernels import kernel
from ffmservice.core.progress import Progress, silent
from ffmservice.core.threads import in_parallel
from ffmservice.geometry.grid import Grid
from ffmservice.geometry.views import ScanGeometry

_VIEWS_AT_ONCE = 64
_SLAB_RISE = 0.5
"""The most slices that a ray climbs along a stretch that is taken as level."""


def path_lengths(
    volumes: Array, grid: Grid, geometry: ScanGeometry, progress: Progress = silent
) -> Array:
    """[n, views, rows, columns] in mm, from [n, *grid.shape] with slices parallel to the orbit."""
    count, (views, rows, columns) = len(volumes), geometry.shape
    # Sums along the slices turn the mean over a row's height into a difference of two values.
    summed = np.zeros((*grid.shape[1:], grid.shape[0] + 1, count), np.float32)
    np.cumsum(volumes.transpose(2, 3, 1, 0), axis=2, out=summed[:, :, 1:])
    occupied = np.asarray(volumes.any(axis=(0, 1)))
    pitch_mm = np.diff(geometry.u_edges_mm[:2])[0] * geometry.source_axis_mm
    rays = max(1, round(pitch_mm / geometry.source_detector_mm / grid.spacing_mm[2]))
    fine = geometry.rebinned(rows, columns * rays)
    edges = geometry.v_edges_mm / grid.spacing_mm[0] * np.sign(geometry.v_axis[0] @ grid.axes[0])
    range_mm = np.hypot(geometry.source_detector_mm, (not geometry.curved) * geometry.u_mm)
    lengths_mm = np.hypot(range_mm, geometry.v_mm[:, None]) / rays
    paths = np.zeros((count, views, rows, columns), np.float32)

    def trace(first: int, start: int, stop: int) -> None:
        chosen = slice(first + start, first + stop)
        some = fine.of_views(chosen)
        shares = np.zeros((stop - start, columns, rows, count), np.float32)
        sources, ends = grid.to_index(some.source_mm), grid.to_index(some.column_points_mm())
        _trace(summed, occupied, sources + 0.5, ends + 0.5, edges, shares)
        paths[:, chosen] = shares.transpose(3, 0, 2, 1) * lengths_mm

    for first in range(0, views, _VIEWS_AT_ONCE):
        progress("Projecting", first / views)
        in_parallel(functools.partial(trace, first), min(_VIEWS_AT_ONCE, views - first))
    return paths


@kernel
def _trace(
    summed: Array, occupied: Array, sources: Array, ends: Array, edges: Array, out: Array
) -> None:
    """Positions are in voxels from the grid's corner; t runs from the source to the detector."""
    rows, columns, levels, count = summed.shape
    flat, slab = summed.reshape(-1), np.zeros(levels * count, np.float32)
    rays = ends.shape[1] // out.shape[1]
    for view in range(len(sources)):
        z, y, x = sources[view]
        for ray in range(ends.shape[1]):
            rise = ends[view, ray, 0] - z
            dy, dx = ends[view, ray, 1] - y + 1e-9, ends[view, ray, 2] - x + 1e-9
            t = max(0.0, min(-y / dy, (rows - y) / dy), min(-x / dx, (columns - x) / dx))
            last = min(1.0, max(-y / dy, (rows - y) / dy), max(-x / dx, (columns - x) / dx))
            if t >= last:
                continue
            low, high = rise + min(edges[0], edges[-1]), rise + max(edges[0], edges[-1])
            bottom = int(min(max(z + min(low * t, low * last), 0), levels - 2))
            top = int(min(max(z + max(high * t, high * last), 0), levels - 2)) + 2
            used = slab[bottom * count : top * count]
            thickest = _SLAB_RISE / max(abs(low), abs(high))
            j, i = min(max(int(y + t * dy), 0), rows - 1), min(max(int(x + t * dx), 0), columns - 1)
            next_j, next_i = (j + (dy > 0) - y) / dy, (i + (dx > 0) - x) / dx
            step_j, step_i = 1 / abs(dy), 1 / abs(dx)
            begun, inside = -1.0, True
            while inside:
                reached = min(next_j, next_i, last)
                if occupied[j, i]:
                    begun = t if begun < 0 else begun
                    length, at = np.float32(reached - t), ((j * columns + i) * levels + bottom)
                    voxels = flat[at * count : at * count + len(used)]
                    for k in range(len(used)):
                        used[k] += length * voxels[k]
                if next_j < next_i:
                    j, next_j = j + (1 if dy > 0 else -1), next_j + step_j
                else:
                    i, next_i = i + (1 if dx > 0 else -1), next_i + step_i
                t = reached
                inside = t < last and 0 <= j < rows and 0 <= i < columns
                if begun >= 0 and (t - begun > thickest or not inside or not occupied[j, i]):
                    middle = (begun + t) / 2
                    _add_slab(slab, z + rise * middle, middle, edges, out[view, ray // rays])
                    used[:] = 0
                    begun = -1.0


@kernel
def _add_slab(slab: Array, z: float, t: float, edges: Array, out: Array) -> None:
    rows, count = out.shape
    top, scale = len(slab) // count - 1.0001, 1 / (t * (edges[1] - edges[0]))
    for channel in range(count):
        below = 0.0
        for edge in range(rows + 1):
            height = min(max(z + t * edges[edge], 0.0), top)
            level = np.uint32(height)
            at = np.uint64(level * count + channel)
            value = slab[at] + (height - level) * (slab[at + np.uint64(count)] - slab[at])
            if edge:
                out[np.uint64(edge - 1), channel] += (value - below) * scale
            below = value
