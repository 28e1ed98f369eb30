"""Coarse bundles of rays, fixed in the patient, from which any ray's scatter is interpolated.

A ray has three coordinates: the angle of its direction in the slices' plane, and its offset and
its height where it passes closest to the rotation axis. Bundles are boxes in these coordinates.
They tile the scan's field, and a margin around it serves the scan after a couch shift.
"""

import math
from dataclasses import dataclass

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.kernels import kernel
from ffmservice.core.simd import load, store
from ffmservice.dose.footprints import NODES
from ffmservice.dose.patient import CONTINUED_MM
from ffmservice.geometry.grid import Grid
from ffmservice.geometry.views import ScanGeometry

_ANGLES = 16
_WIDTH_MM = 30.0
_HEIGHT_MM = 26.0
_MARGIN_MM = 36.0
_FEWEST_WIDTHS = 6
_SHORT_FIELD_MM = 80.0
"""Scatter changes faster around a field shorter than this, so its margins get two boxes each."""


@dataclass(frozen=True, eq=False)
class ScatterBundles:
    """Their layout. Points are in mm along the grid's axes."""

    axis_mm: Array
    """[2]: where the rotation axis crosses the slices."""
    angles: Array
    """[1]: how many boxes share a turn."""
    offsets_mm: Array
    heights_mm: Array
    """The edges of the boxes, margins included."""
    margins: Array
    """[2]: how many boxes of offset, and of height, lie outside the field at each end."""
    source: Array
    """[5]: its distance from the axis, and its height as a + b × a ray's height + c × y + d × x.

    The last two are the tilt of its orbit. Only a simulation needs them, and old files lack them.
    """

    @classmethod
    def covering(cls, grid: Grid, geometry: ScanGeometry, coarseness: float) -> "ScatterBundles":
        """Boxes `coarseness` times the usual size, over as much of the field as can matter."""
        centers = geometry.source_mm + geometry.source_axis_mm * geometry.normal
        axis_mm = (centers.mean(axis=0) @ grid.axes.T)[1:]
        sample = geometry.of_views(slice(None, None, max(1, len(centers) // 300)))
        _, offsets, heights = _coordinates(grid, sample, axis_mm)
        to_axis = geometry.source_axis_mm / geometry.source_detector_mm
        bin_mm = [np.diff(one)[0] * to_axis for one in (geometry.u_edges_mm, geometry.v_edges_mm)]
        corners = grid.corners_mm() @ grid.axes.T
        reach_mm = np.linalg.norm(corners[:, 1:] - axis_mm, axis=1).max()
        low, high = np.clip(_span(offsets, bin_mm[0]), -reach_mm, reach_mm)
        widths = max(_FEWEST_WIDTHS, math.ceil((high - low) / _WIDTH_MM / coarseness))
        bottom, top = _span(heights.mean(axis=2), bin_mm[1])
        bottom = min(max(bottom, corners[:, 0].min() - CONTINUED_MM), top - bin_mm[1])
        top = max(min(top, corners[:, 0].max() + CONTINUED_MM), bottom + bin_mm[1])
        layers = math.ceil((top - bottom) / _HEIGHT_MM / coarseness)
        margins = np.array([1, 2 if top - bottom < _SHORT_FIELD_MM else 1])
        normals = sample.normal @ grid.axes.T
        tilt = np.linalg.lstsq(normals[:, 1:], normals[:, 0])[0].round(6)
        level_mm = sample.source_mm @ grid.axes[0] + geometry.source_axis_mm * normals[:, 1:] @ tilt
        # In a circle the source stays at one height; in a helix it follows the rays.
        source_heights = np.repeat(level_mm, heights[0].size)
        centered = heights.ravel() - heights.mean()
        slope = centered @ source_heights / (centered @ centered + centered.size)
        start = source_heights.mean() - slope * heights.mean()
        return cls(
            axis_mm,
            np.array([math.ceil(_ANGLES / math.sqrt(coarseness))]),
            _edges(low, high, widths, margins[0]),
            _edges(bottom, top, layers, margins[1]),
            margins,
            np.array([geometry.source_axis_mm, start, slope, *tilt]),
        )

    @property
    def shape(self) -> tuple[int, int, int]:
        """Angles, offsets and heights."""
        return int(self.angles[0]), len(self.offsets_mm) - 1, len(self.heights_mm) - 1

    def places(self, grid: Grid, geometry: ScanGeometry) -> Array:
        """[views, columns, rows, 3]: each ray as fractional indices of the boxes.

        Inside the field, margins get no share: that would blur the field's edge.
        """
        angles, offsets, heights = _coordinates(grid, geometry, self.axis_mm)
        places = np.empty((len(angles), angles.shape[1], heights.shape[1], 3), np.float32)
        places[..., 0] = ((angles / (2 * np.pi) * self.angles - 0.5) % self.angles)[..., None]
        places[..., 1] = _place(offsets, self.offsets_mm, self.margins[0])[..., None]
        places[..., 2] = _place(heights, self.heights_mm, self.margins[1]).transpose(0, 2, 1)
        return places

    def rays(self, grid: Grid, boxes: Array, random: np.random.Generator) -> tuple[Array, Array]:
        """A random ray's start and direction in patient coordinates, for each flat box index."""
        within = random.random((3, len(boxes)), np.float32)
        angle = boxes // math.prod(self.shape[1:])
        turn = ((angle + within[0]) * (2 * np.pi / self.angles[0])).astype(np.float32)
        found = np.empty((2, len(boxes), 3))
        edges = self.offsets_mm, self.heights_mm
        _aim(edges, self.source, self.axis_mm, boxes, within, np.cos(turn), np.sin(turn), found)
        return found[0] @ grid.axes, found[1] @ grid.axes


@kernel
def _aim(
    edges_mm: tuple[Array, Array],
    source: Array,
    axis_mm: Array,
    boxes: Array,
    within: Array,
    cos: Array,
    sin: Array,
    found: Array,
) -> None:
    """Fill `found` [2, rays, 3] with starts and directions, along the grid's axes."""
    offsets, heights = edges_mm
    radius_mm, start, slope, tilt_y, tilt_x = source[0], source[1], source[2], source[3], source[4]
    for ray in range(len(boxes)):
        column, k = divmod(np.uint32(boxes[ray]), np.uint32(len(heights) - 1))
        j = column % np.uint32(len(offsets) - 1)
        offset_mm = offsets[j] + within[1, ray] * (offsets[j + 1] - offsets[j])
        height_mm = heights[k] + within[2, ray] * (heights[k + 1] - heights[k])
        run_mm = math.sqrt(max(radius_mm**2 - offset_mm**2, 1))
        y, x = -offset_mm * sin[ray] - run_mm * cos[ray], offset_mm * cos[ray] - run_mm * sin[ray]
        z = start + slope * height_mm + tilt_y * y + tilt_x * x
        found[0, ray, 0], found[0, ray, 1], found[0, ray, 2] = z, y + axis_mm[0], x + axis_mm[1]
        per_mm = 1 / math.sqrt((height_mm - z) ** 2 + run_mm**2)
        found[1, ray, 0] = (height_mm - z) * per_mm
        found[1, ray, 1], found[1, ray, 2] = cos[ray] * run_mm * per_mm, sin[ray] * run_mm * per_mm


@kernel
def blend(boxes: Array, presence: Array, places: Array, rays: Array, transpose: bool) -> None:
    """Interpolate `boxes` [angles, offsets, heights, NODES] into `rays` [rays, NODES], or add back.

    A box counts in proportion to its `presence`, so that one which misses the patient does not
    dilute its neighbours.
    """
    angles, offsets, heights = presence.shape
    flat = presence.reshape(-1)
    corners, shares = np.empty(8, np.int64), np.empty(8)
    for ray in range(len(places)):
        angle = min(int(places[ray, 0]), angles - 1)
        offset, height = (
            min(int(places[ray, 1]), offsets - 2),
            min(int(places[ray, 2]), heights - 2),
        )
        a, b, c = places[ray, 0] - angle, places[ray, 1] - offset, places[ray, 2] - height
        following, total = angle + 1 if angle + 1 < angles else 0, 1e-30
        for corner in range(8):
            i, j, k = corner >> 2, corner >> 1 & 1, corner & 1
            box = ((following if i else angle) * offsets + offset + j) * heights + height + k
            share = (a if i else 1 - a) * (b if j else 1 - b) * (c if k else 1 - c) * flat[box]
            corners[corner], shares[corner], total = box * NODES, share, total + share
        value = load(rays, ray * NODES)
        for corner in range(8):
            at, share = corners[corner], shares[corner] / total
            if transpose:
                store(boxes, at, load(boxes, at) + share * value)
            else:
                value = value + share * load(boxes, at)
        store(rays, ray * NODES, value)


def _coordinates(grid: Grid, geometry: ScanGeometry, axis_mm: Array) -> tuple[Array, Array, Array]:
    """Angles and offsets [views, columns], and heights [views, rows, columns]."""
    to_grid, middle_mm = grid.axes.T, geometry.v_mm.mean()
    sources = (geometry.source_mm @ to_grid - (0, *axis_mm))[:, None]
    v_axes = (geometry.v_axis @ to_grid)[:, None]
    rays = (
        geometry.column_points_mm() - geometry.source_mm[:, None]
    ) @ to_grid + middle_mm * v_axes
    squared = rays[..., 1] ** 2 + rays[..., 2] ** 2
    offsets = (sources[..., 2] * rays[..., 1] - sources[..., 1] * rays[..., 2]) / np.sqrt(squared)
    closest = -(sources[..., 1] * rays[..., 1] + sources[..., 2] * rays[..., 2]) / squared
    rises = rays[:, None, :, 0] + (geometry.v_mm - middle_mm)[:, None] * v_axes[..., :1]
    heights = sources[..., :1] + closest[:, None] * rises
    return np.arctan2(rays[..., 2], rays[..., 1]), offsets, heights


def _span(centers: Array, size: float) -> tuple[float, float]:
    return centers.min() - size / 2, centers.max() + size / 2


def _edges(low: float, high: float, count: int, margins: int) -> Array:
    beyond = _MARGIN_MM * (np.arange(1, margins + 1) / margins) ** 1.5
    return np.concatenate([low - beyond[::-1], np.linspace(low, high, count + 1), high + beyond])


def _place(values: Array, edges: Array, margins: int) -> Array:
    centers = (edges[1:] + edges[:-1]) / 2
    at = [margins, len(centers) - margins]
    knots = np.insert(centers, at, edges[at])
    return np.interp(values, knots, np.insert(np.arange(len(centers)), at, (at[0], at[1] - 1)))
