"""From closed loops to the share of each voxel that they enclose."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.geometry.grid import Volume
from ffmservice.intake import limits
from ffmservice.intake.slabs import (
    DeferredVolume,
    Slabs,
    Slicing,
    VoxelBudget,
    skipped_slices,
    slab_bounds,
)
from ffmservice.intake.stack import Plane, by_depth

_FLAT_MM = 0.1
"""Points this near to each other in depth lie on one plane."""
_WARPED_MM = 1.0
_SCAN_LINES = 4
"""To a row of pixels. Along a line the coverage is exact."""
_STEPS_PER_PIXEL = 1024
"""Crossings are rounded to these, so that float32 sums cancel exactly."""
_MOST_PIXELS_ACROSS = 256
_MOST_CROSSINGS = 20_000_000
_SAME_REGION = 0.02
"""Two loops are one outline if they differ over less than this share of its area."""
_LEAST_CANCELLED_MM2 = 1.0
_MOST_LOOPS_COMPARED = 200
"""On one plane. Beyond the largest of these, loops are specks from a threshold."""
_MOST_POINTS_COMPARED = 500_000


@dataclass(frozen=True, eq=False)
class Outline:
    """A structure's usable loops, sorted onto parallel planes."""

    axes: Array
    """[3, 3]: the planes' normal, then the directions of rows and columns."""
    depths_mm: Array
    planes: list[list[Array]]
    """On each plane, loops of [points, 2] along the last two axes."""
    degenerate: int
    """How many loops enclosed nothing."""
    skew: int
    """How many loops did not lie parallel to the planes."""


def sort_loops(loops: Sequence[Array], slicing: Slicing | None) -> Outline:
    """Sort `loops`, each [points, 3], onto their planes, and count each outline once."""
    solid = [loop for loop in loops if len(loop) >= 3]
    areas = np.array([_area_vector(loop) for loop in solid]).reshape(-1, 3)
    sizes = np.linalg.norm(areas, axis=1)
    # A figure of eight has no net area, but does not lie along one line.
    keep = [size > 1e-6 or _is_spread(loop) for loop, size in zip(solid, sizes, strict=True)]
    solid = [loop for loop, kept in zip(solid, keep, strict=True) if kept]
    if not solid:
        return Outline(np.eye(3), np.zeros(0), [], len(loops), 0)
    axes = _axes(_normal(solid, areas[keep], slicing))
    local = [loop @ axes.T for loop in solid]
    flat = [loop for loop in local if np.ptp(loop[:, 0]) <= _WARPED_MM]
    depths_mm = np.array([loop[:, 0].mean() for loop in flat])
    places = by_depth(depths_mm, _FLAT_MM) if flat else []
    return Outline(
        axes,
        np.array([depths_mm[place].mean() for place in places]),
        [_distinct([flat[index][:, 1:] for index in place]) for place in places],
        degenerate=len(loops) - len(solid),
        skew=len(solid) - len(flat),
    )


def fill(outline: Outline, slicing: Slicing, budget: VoxelBudget) -> tuple[Volume, float]:
    """The coverage of an outline that has planes, and its volume in cc.

    Loops on one plane combine by even and odd. The voxels are filled in when they are first used.
    """
    corner_mm, pixel_mm, shape = _canvas([loop for loops in outline.planes for loop in loops])
    budget.take(len(outline.planes) * shape[0] * shape[1])
    scan = _Scan(outline.planes, corner_mm, pixel_mm, shape)
    origin_mm = (corner_mm + pixel_mm / 2) @ outline.axes[1:]
    plane = Plane(origin_mm, outline.axes[1:], np.full(2, pixel_mm), shape)
    bounds_mm = slab_bounds(outline.depths_mm, outline.axes[0], slicing, sparse=True)
    slabs = Slabs(bounds_mm, plane, budget)
    coverage = DeferredVolume(lambda: slabs.spread(scan.sections()), slabs.grid)
    return coverage, slabs.volume_cc(scan.covered_pixels())


def count_gaps(outline: Outline, slicing: Slicing) -> tuple[int, int]:
    """How often the contours skip slices that `fill` leaves empty, and slices that it bridges.

    A gap between parts that do not lie over each other is no fault.
    """
    skipped, bridged = skipped_slices(outline.depths_mm, outline.axes[0], slicing)
    empty = sum(
        bool(_boxes_meet(*(_boxes(loops) for loops in outline.planes[gap : gap + 2])).any())
        for gap in np.flatnonzero(skipped & ~bridged)
    )
    return empty, int(bridged.sum())


def count_cancelling_planes(outline: Outline) -> int:
    """On how many planes two loops cross, so that what both enclose counts as outside."""
    pairs: list[list[Array]] = []
    planes, points = [], 0
    for plane, all_loops in enumerate(outline.planes):
        if len(all_loops) < 2:
            continue
        loops = sorted(all_loops, key=len)[-_MOST_LOOPS_COMPARED:]
        boxes = _boxes(loops)
        for one, other in np.argwhere(np.triu(_boxes_meet(boxes, boxes), 1)).tolist():
            points += len(loops[one]) + len(loops[other])
            if points > _MOST_POINTS_COMPARED:
                break
            pairs.append([loops[one], loops[other]])
            planes.append(plane)
    if not pairs:
        return 0
    corner_mm, pixel_mm, shape = _canvas([loop for pair in pairs for loop in pair])
    groups = [group for pair in pairs for group in (pair[:1], pair[1:], pair)]
    areas_mm2 = _Scan(groups, corner_mm, pixel_mm, shape).covered_pixels() * pixel_mm**2
    first_mm2, second_mm2, either_mm2 = areas_mm2.reshape(-1, 3).T
    shared_mm2, smaller_mm2 = (
        (first_mm2 + second_mm2 - either_mm2) / 2,
        np.minimum(first_mm2, second_mm2),
    )
    # A hole shares all of its area, and a neighbour none.
    slack_mm2 = np.maximum(_LEAST_CANCELLED_MM2, _SAME_REGION * smaller_mm2)
    crossing = (shared_mm2 > slack_mm2) & (shared_mm2 < smaller_mm2 - slack_mm2)
    return len(set(np.array(planes)[crossing].tolist()))


def _boxes(loops: list[Array]) -> Array:
    """[loops, 4]: the lowest corner, then the highest."""
    points, starts = np.concatenate(loops), np.cumsum([0, *map(len, loops[:-1])])
    return np.hstack([np.minimum.reduceat(points, starts), np.maximum.reduceat(points, starts)])


def _boxes_meet(some: Array, others: Array) -> Array:
    some = some[:_MOST_LOOPS_COMPARED, None]
    return np.asarray(
        ((some[..., :2] < others[:, 2:]) & (others[:, :2] < some[..., 2:])).all(axis=2)
    )


def _area_vector(loop: Array) -> Array:
    spokes = loop - loop[0]
    products = spokes[:-1].T @ spokes[1:]
    return np.asarray((products - products.T)[(1, 2, 0), (2, 0, 1)] / 2)


def _is_spread(loop: Array) -> bool:
    return bool(np.linalg.svd(loop - loop.mean(axis=0), compute_uv=False)[1] > 1e-3)


def _normal(loops: list[Array], areas: Array, slicing: Slicing | None) -> Array:
    """The normal of the loops' planes. Rounded points tilt it, so a known one is preferred."""
    sizes = np.linalg.norm(areas, axis=1)
    largest = loops[sizes.argmax()]
    fitted = np.linalg.svd(largest - largest.mean(axis=0), full_matrices=False)[2][2]
    known = [*([slicing.normal] if slicing else []), np.eye(3)[np.abs(fitted).argmax()]]
    for normal in known:
        if np.ptp(largest @ normal) <= _FLAT_MM:
            return np.asarray(normal * np.sign(normal[np.abs(normal).argmax()]))
    along = areas @ fitted
    normal = (np.sign(along) * (np.abs(along) > 0.999 * sizes)) @ areas + 1e-9 * fitted
    return np.asarray(normal / np.linalg.norm(normal) * np.sign(normal[np.abs(normal).argmax()]))


def _axes(normal: Array) -> Array:
    across = np.eye(3)[0 if abs(normal[0]) < 0.8 else 1]
    across -= (across @ normal) * normal
    across /= np.linalg.norm(across)
    return np.array([normal, np.cross(normal, across), across])


def _distinct(loops: list[Array]) -> list[Array]:
    """Drop loops that repeat another. A hole, however near its outline, touches none of its box."""
    if len(loops) == 1:
        return loops
    boxes = _boxes(loops)
    kept = np.zeros(len(loops), bool)
    for index, loop in enumerate(loops):
        apart_mm = np.abs(boxes[:index] - boxes[index])
        size_mm = (boxes[index, 2:] - boxes[index, :2]).max()
        alike = ((apart_mm < 0.05).sum(axis=1) >= 2) & (apart_mm.max(axis=1) < 0.2 * size_mm)
        twins = np.flatnonzero(alike & kept[:index])
        kept[index] = not any(_same_region(loop, loops[twin]) for twin in twins[:8])
    return [loop for loop, keep in zip(loops, kept, strict=True) if keep]


def _same_region(one: Array, other: Array) -> bool:
    if np.array_equal(one, other):
        return True
    area, difference = _Scan([[one], [one, other]], *_canvas([one, other])).covered_pixels()
    return bool(difference <= _SAME_REGION * area)


def _canvas(loops: list[Array]) -> tuple[Array, float, tuple[int, int]]:
    """The corner, pixel size and shape of a raster that holds `loops`."""
    points = np.concatenate(loops).T.copy()
    low, high = points.min(axis=1), points.max(axis=1)
    size_mm = (high - low).max()
    pixel_mm = 2.0 ** np.ceil(np.log2(size_mm / _MOST_PIXELS_ACROSS))
    pixel_mm = max(pixel_mm, 1.0 if size_mm > 64 else 0.5 if size_mm > 16 else 0.125)
    corner_mm = np.floor(low / pixel_mm) * pixel_mm
    rows, columns = np.maximum(1, np.ceil((high - corner_mm) / pixel_mm)).astype(int).tolist()
    return corner_mm, float(pixel_mm), (rows, columns)


class _Scan:
    """Where the loops on each plane cross the scan lines of a raster."""

    def __init__(
        self, planes: list[list[Array]], corner_mm: Array, pixel_mm: float, shape: tuple[int, int]
    ) -> None:
        rows, columns = shape
        loops = [loop for plane in planes for loop in plane]
        lengths = np.array([len(loop) for loop in loops])
        plane_of = np.repeat(np.repeat(np.arange(len(planes)), list(map(len, planes))), lengths)
        y, x = ((np.concatenate(loops) - corner_mm) / pixel_mm).T
        y = y * _SCAN_LINES - 0.5
        after = np.arange(1, len(y) + 1)
        after[np.cumsum(lengths) - 1] -= lengths

        # An edge holds its lower end but not its upper, so each line's crossings come in pairs.
        first_line = np.ceil(np.minimum(y, y[after])).astype(np.int64)
        counts = np.ceil(np.maximum(y, y[after])).astype(np.int64) - first_line
        what = "The number of scan-line crossings of a structure's contours"
        limits.check_limit(what, counts.sum(), _MOST_CROSSINGS, "Simplify the contours.")
        edge = np.repeat(np.arange(len(y)), counts)
        line = np.arange(len(edge)) + (first_line - np.cumsum(counts) + counts)[edge]
        end = after[edge]
        crossing = x[edge] + (line - y[edge]) / (y[end] - y[edge]) * (x[end] - x[edge])

        width = (columns + 2) * _STEPS_PER_PIXEL
        steps = np.rint(crossing.clip(0, columns) * _STEPS_PER_PIXEL).astype(np.int64)
        self._shape, self._width = (len(planes), rows, columns), width
        self._crossings = np.sort((plane_of[edge] * rows * _SCAN_LINES + line) * width + steps)

    def covered_pixels(self) -> Array:
        """[planes]: the sum of each section."""
        planes, rows, _ = self._shape
        entries, exits = self._crossings.reshape(-1, 2).T
        steps = np.bincount(entries // (rows * _SCAN_LINES * self._width), exits - entries, planes)
        return np.asarray(steps / (_STEPS_PER_PIXEL * _SCAN_LINES))

    def sections(self) -> Array:
        """[planes, rows, columns]: the share of each pixel inside."""
        planes, rows, columns = self._shape
        line, steps = np.divmod(self._crossings, self._width)
        column, beyond = np.divmod(steps, _STEPS_PER_PIXEL)
        change = np.tile(np.array([1, -1], np.float32) / _SCAN_LINES, len(steps) // 2)
        next_share = change * (beyond / _STEPS_PER_PIXEL).astype(np.float32)
        cell = line // _SCAN_LINES * (columns + 2) + column
        changes = np.zeros((planes, rows, columns + 2), np.float32)
        np.add.at(changes.reshape(-1), cell, change - next_share)
        np.add.at(changes.reshape(-1), cell + 1, next_share)
        return np.cumsum(changes[..., :columns], axis=2)
