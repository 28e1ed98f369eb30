"""A body that casts the shadows of one or two localizers.

Each slice is a rounded box, as wide and as deep as its shadows, with a wall of water. The density
inside is then scaled, line by line, until the slice's projections are the localizers.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import ndimage

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError
from ffmservice.geometry.case import AIR_HU
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.geometry.pilot import Radiograph
from ffmservice.geometry.position import room_axes
from ffmservice.geometry.resampling import resample

_VOXEL_MM = 4.0
_EXPONENT = 2.4
_BOX_SHARE = 0.835
"""Of its bounding box, what a superellipse of that exponent fills."""
_EDGE_LEVEL = 0.3
_EDGE_SHARE = (1 - _EDGE_LEVEL**_EXPONENT) ** (1 / _EXPONENT)
_LEAST_SLICE_SHARE = 0.08
_WALL_MM = 16.0
_DENSITY_RANGE = (0.02, 1.4)
_ROUNDS = 6
_DENSEST_PERCENTILE = 85
_WIDEST_HEAD_MM = 230.0
_HEAD_DEPTH, _TRUNK_DEPTH = 1.2, 0.7
"""From front to back, over the width."""
_SQUARE_COSINE = 0.98


@dataclass(frozen=True, eq=False)
class BodyModel:
    hu: Volume
    water_mm_per_unit: float
    calibration: Literal["stated", "outlines", "typical shape"]


@dataclass(frozen=True, eq=False)
class _Shadow:
    radiograph: Radiograph
    values: Array
    """[slices, bins]"""
    center_mm: Array
    half_mm: Array
    """[slices]: of the outline. It is zero where there is no body."""


def body_model(radiographs: tuple[Radiograph, ...], position: str) -> BodyModel:
    """From a frontal radiograph, a lateral one, or one of each."""
    across, along, up = room_axes(position)
    axes = np.array([along, -up, across])
    grid = _grid(radiographs, axes)
    at_mm = [
        start + _VOXEL_MM * np.arange(size)
        for start, size in zip(axes @ grid.affine[:3, 3], grid.shape, strict=True)
    ]
    # By the axis of the grid that each runs along: 1 is down, and 2 across.
    shadows = {3 - ray_axis(each, position): each for each in radiographs}
    cast = {axis: _shadow(each, grid, axis, at_mm[axis]) for axis, each in shadows.items()}
    if not np.prod([each.half_mm for each in cast.values()], axis=0).any():
        raise InputError("NO_PATIENT", "The localizers show no patient. Give other images.")
    stated = radiographs[0].water_mm_per_unit
    scales = {axis: stated or _scale(cast, axis, axes) for axis in cast}
    paths_mm = {axis: each.values * scales[axis] for axis, each in cast.items()}
    outlines = {axis: (each.center_mm, each.half_mm) for axis, each in cast.items()}
    for axis in {1, 2} - cast.keys():
        outlines[axis] = _unseen_outline(cast[3 - axis], paths_mm[3 - axis], axis, axes)

    def inside(inset_mm: float) -> Array:
        reach = [
            np.abs(at_mm[axis] - center[:, None]) / np.maximum(half[:, None] - inset_mm, 1e-3)
            for axis, (center, half) in sorted(outlines.items())
        ]
        return np.asarray(reach[0][:, :, None] ** _EXPONENT + reach[1][:, None] ** _EXPONENT < 1)

    density = _fitted(inside(0), inside(_WALL_MM), paths_mm)
    hu = Volume((AIR_HU * (1 - density)).astype(np.float32), grid)
    guessed: Literal["outlines", "typical shape"] = (
        "outlines" if len(cast) == 2 else "typical shape"
    )
    return BodyModel(hu, float(np.mean(list(scales.values()))), "stated" if stated else guessed)


def ray_axis(radiograph: Radiograph, position: str) -> int:
    """1 if its rays run up or down through the room, and 2 if they run across."""
    across, _, up = np.abs(room_axes(position) @ radiograph.image.grid.axes[0])
    if max(across, up) < _SQUARE_COSINE:
        raise InputError(
            "LOCALIZER_OBLIQUE", "A localizer is oblique. Give a frontal or a lateral one."
        )
    return 1 if up > across else 2


def _grid(radiographs: tuple[Radiograph, ...], axes: Array) -> Grid:
    """As long as all of the radiographs reach, and as deep as one is wide."""
    corners = np.array([each.image.grid.corners_mm() @ axes.T for each in radiographs])
    low, high = corners.min(axis=(0, 1)), corners.max(axis=(0, 1))
    low[0], high[0] = corners[..., 0].min(axis=1).max(), corners[..., 0].max(axis=1).min()
    if high[0] - low[0] < 3 * _VOXEL_MM:
        raise InputError(
            "LOCALIZERS_APART",
            "The localizers show no common length of the patient. Give only one.",
        )
    side = int((high - low)[1:].max() / _VOXEL_MM)
    shape = int((high[0] - low[0]) / _VOXEL_MM), side, side
    return Grid.centered(shape, _VOXEL_MM, (low + high) / 2 @ axes, axes)


def _shadow(radiograph: Radiograph, grid: Grid, axis: int, at_mm: Array) -> _Shadow:
    image, rays = radiograph.image, 3 - axis
    middle_mm, plane_mm = grid.corners_mm().mean(axis=0), image.grid.corners_mm().mean(axis=0)
    middle_mm += (plane_mm - middle_mm) @ grid.axes[rays] * grid.axes[rays]
    sizes_mm = image.grid.spacing_mm[0], _VOXEL_MM, _VOXEL_MM
    shape = 1, grid.shape[0], grid.shape[axis]
    plane = Grid.centered(shape, sizes_mm, middle_mm, grid.axes[[rays, 0, axis]])
    values = np.maximum(resample(image, plane)[0], 0)
    if axis == 1:
        _remove_couch(values, at_mm - plane_mm @ grid.axes[1], radiograph.table_height_mm)
    # Vendors sharpen localizers for the eye.
    values = ndimage.gaussian_filter(values, 0.8, mode="nearest")
    peaks = np.percentile(values, 95, axis=1)
    body = values > _EDGE_LEVEL * peaks[:, None]
    first_mm, last_mm = at_mm[body.argmax(axis=1)], at_mm[::-1][body[:, ::-1].argmax(axis=1)]
    first_mm, last_mm = (ndimage.median_filter(mm, 5, mode="nearest") for mm in (first_mm, last_mm))
    present = peaks > _LEAST_SLICE_SHARE * peaks.max()
    half_mm = present * (last_mm - first_mm + _VOXEL_MM) / 2 / _EDGE_SHARE
    return _Shadow(radiograph, values, (first_mm + last_mm) / 2, half_mm)


def _remove_couch(values: Array, below_mm: Array, table_height_mm: float | None) -> None:
    """Clear what lies under the couch top, or else under the first deep dip below the body."""
    if table_height_mm is not None:
        values[:, below_mm > table_height_mm] = 0
        return
    profile = np.median(values, axis=0)
    if not profile.any():
        return
    middle = int(np.searchsorted(np.cumsum(profile), profile.sum() / 2))
    under = profile[middle:]
    rising = np.flatnonzero((np.diff(under) > 0) & (under[:-1] < 0.6 * under[0]))
    if len(rising):
        values[:, middle + rising[0] + 1 :] = 0


def _scale(cast: dict[int, _Shadow], axis: int, axes: Array) -> float:
    """The mm of water in one unit, if the densest slices are as dense as water."""
    shadow = cast[axis]
    if len(cast) == 2:
        other_mm = cast[3 - axis].half_mm
    else:
        narrow = 2 * np.median(shadow.half_mm[shadow.half_mm > 0]) < _WIDEST_HEAD_MM
        shows_width = abs(axes[axis, 0]) > 0.5
        # A child's trunk, or any from the side, is as narrow, but it does not end within the image.
        head = narrow and not shadow.half_mm[-1 if axes[0, 2] > 0 else 0]
        depth = _HEAD_DEPTH if head else _TRUNK_DEPTH
        other_mm = shadow.half_mm * (depth if shows_width else 1 / depth)
    areas_mm2 = 4 * _BOX_SHARE * shadow.half_mm * other_mm
    large = areas_mm2 > 0.5 * np.median(areas_mm2[areas_mm2 > 0])
    densities = shadow.values[large].sum(axis=1) * _VOXEL_MM / areas_mm2[large]
    return float(1 / np.percentile(densities, _DENSEST_PERCENTILE))


def _unseen_outline(
    shadow: _Shadow, paths_mm: Array, axis: int, axes: Array
) -> tuple[Array, Array]:
    """Along the rays, the body is as thick as its longest path, and on the couch or centred."""
    needed_mm = paths_mm.sum(axis=1) * _VOXEL_MM / (4 * _BOX_SHARE * np.maximum(shadow.half_mm, 1))
    half_mm = np.maximum(needed_mm, np.percentile(paths_mm, 95, axis=1) / 2)
    half_mm = np.minimum(ndimage.median_filter(half_mm, 7, mode="nearest"), 2 * shadow.half_mm)
    center_mm = np.full(len(half_mm), shadow.radiograph.image.grid.affine[:3, 3] @ axes[axis])
    if axis == 1 and shadow.radiograph.table_height_mm is not None:
        center_mm += shadow.radiograph.table_height_mm - np.percentile(half_mm, 90)
    return center_mm, half_mm


def _fitted(body: Array, core: Array, paths_mm: dict[int, Array]) -> Array:
    """Densities whose sums are the paths, by iterative proportional fitting."""
    wall = (body & ~core).astype(np.float32)
    inner = core.astype(np.float32)

    def summed(density: Array, axis: int) -> Array:
        return np.asarray(density.sum(axis=3 - axis, keepdims=True) * _VOXEL_MM)

    wanted = {axis: np.expand_dims(paths, 3 - axis) for axis, paths in paths_mm.items()}
    for axis, paths in wanted.items():  # as between the legs
        wall *= np.minimum(1, 1.5 * paths / np.maximum(summed(wall, axis), 1e-3))
    for _ in range(_ROUNDS):
        for axis, paths in wanted.items():
            inner *= np.maximum(paths - summed(wall, axis), 0) / np.maximum(
                summed(inner, axis), 1e-3
            )
            inner = core * np.clip(inner, *_DENSITY_RANGE)
    return np.asarray(wall + inner)
