"""From a structure's cross-sections to its coverage in 3D."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.geometry.case import Structure
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.intake import limits
from ffmservice.intake.stack import Plane

_WIDEST_REGULAR_GAP_MM = 10.5
_THINNEST_SLICE_MM = 0.25


@dataclass(frozen=True, eq=False)
class Slicing:
    """The planes of the images that structures were drawn on: at least two, rising."""

    normal: Array
    depths_mm: Array

    def is_along(self, normal: Array) -> bool:
        return bool(abs(self.normal @ normal) > 0.9999)

    def spacing_mm(self, normal: Array, depths_mm: Array) -> Array:
        """The distance between slices at each of `depths_mm` along the parallel `normal`."""
        own_mm = depths_mm * np.sign(self.normal @ normal)
        gaps_mm = np.diff(self.depths_mm)
        above = np.searchsorted(self.depths_mm, own_mm)
        return np.asarray(gaps_mm[np.clip(above - 1, 0, len(gaps_mm) - 1)])

    @classmethod
    def even(cls, normal: Array, spacing_mm: float) -> "Slicing":
        return cls(normal, np.array([0.0, spacing_mm]))


class VoxelBudget:
    """Counts the voxels that all the structures of one file take."""

    def __init__(self, title: str) -> None:
        self._title = title
        self._taken = 0

    def take(self, voxels: int) -> None:
        self._taken += voxels
        what = f"The number of voxels in the structures of {self._title}"
        limits.check_limit(what, self._taken, limits.MAX_VOXELS, "Export fewer structures.")


class DeferredVolume(Volume):
    """A volume whose values are made on first use: a plan uses few of a clinic's structures."""

    def __init__(self, values: Array | Callable[[], Array], grid: Grid) -> None:
        vars(self).update(grid=grid, _make=values if callable(values) else lambda: values)

    @functools.cached_property
    def values(self) -> Array:
        return np.asarray(vars(self)["_make"]())

    def moved(self, transform: Array) -> Volume:
        return DeferredVolume(lambda: self.values, self.grid.moved(transform))

    def __reduce__(self) -> tuple[Any, ...]:
        return Volume, (self.values, self.grid)


def skipped_slices(depths_mm: Array, normal: Array, slicing: Slicing) -> tuple[Array, Array]:
    """For each gap between planes: whether a slice in it is empty, and whether such gaps recur."""
    gaps_mm = np.diff(depths_mm)
    skipped = gaps_mm > 1.5 * slicing.spacing_mm(normal, depths_mm[:-1] + gaps_mm / 2)
    repeats = np.abs(np.diff(gaps_mm)) < 0.1 * gaps_mm[1:]
    regular = np.r_[False, repeats] | np.r_[repeats, False]
    return skipped, skipped & regular[: len(gaps_mm)] & (gaps_mm <= _WIDEST_REGULAR_GAP_MM)


def slab_bounds(depths_mm: Array, normal: Array, slicing: Slicing, sparse: bool) -> Array:
    """[planes, 2]: from and to where each cross-section holds.

    Neighbours meet halfway unless a slice between them is empty. With `sparse` they also meet
    across empty slices that recur evenly, as where only every second slice was contoured.
    """
    gaps_mm = np.diff(depths_mm)
    skipped, recurring = skipped_slices(depths_mm, normal, slicing)
    joined = ~skipped | (recurring & sparse)
    halves_mm = np.where(joined, gaps_mm / 2, np.nan)
    reach_mm = np.stack([np.r_[np.nan, halves_mm], np.r_[halves_mm, np.nan]], axis=1)
    # A free face reaches as far as the slab's other face does, else half a slice.
    reach_mm = np.where(np.isnan(reach_mm), reach_mm[:, ::-1], reach_mm)
    lone_mm = slicing.spacing_mm(normal, depths_mm)[:, None] / 2
    reach_mm = np.where(np.isnan(reach_mm), lone_mm, reach_mm)
    room_mm = np.stack([np.r_[np.inf, gaps_mm], np.r_[gaps_mm, np.inf]], axis=1) / 2
    return np.asarray(depths_mm[:, None] + np.minimum(reach_mm, room_mm) * (-1, 1))


class Slabs:
    """Cross-sections between `bounds_mm`, and even slices for them. `plane` may be at any depth."""

    def __init__(self, bounds_mm: Array, plane: Plane, budget: VoxelBudget) -> None:
        length_mm = bounds_mm[-1, 1] - bounds_mm[0, 0]
        usual_mm = max(_THINNEST_SLICE_MM, float(np.median(np.diff(bounds_mm))))
        slices = max(1, round(length_mm / usual_mm))
        step_mm = length_mm / slices
        budget.take(max(0, slices - len(bounds_mm)) * plane.shape[0] * plane.shape[1])
        spans, whole = (bounds_mm - bounds_mm[0, 0]) / step_mm, np.arange(slices)[:, None] + (0, 1)
        self._aligned = slices == len(spans) and np.abs(spans - whole).max() <= 0.01
        self._spans = whole if self._aligned else spans.round(3)
        rise_mm = bounds_mm[0, 0] + step_mm / 2 - plane.origin_mm @ plane.normal
        first = replace(plane, origin_mm=plane.origin_mm + rise_mm * plane.normal)
        self.grid = first.grid(slices, step_mm)

    def spread(self, sections: Array) -> Array:
        """The values on the grid, from `sections` [planes, rows, columns]."""
        if self._aligned:
            return sections
        values = np.zeros(self.grid.shape, np.float32)
        for section, (low, high) in zip(sections, self._spans.tolist(), strict=True):
            for index in range(int(low), min(len(values), int(np.ceil(high)))):
                values[index] += (min(high, index + 1) - max(low, index)) * section
        return np.minimum(values, 1, out=values)

    def volume_cc(self, covered_pixels: Array) -> float:
        """What `spread` would cover, from the sum of each section."""
        voxels = float(covered_pixels @ np.diff(self._spans)[:, 0])
        return voxels * self.grid.voxel_volume_mm3 / 1000


def solid_structure(name: str, coverage: Volume | None) -> Structure:
    """A structure with its volume; empty if nothing is covered."""
    covered = 0.0 if coverage is None else float(coverage.values.sum())
    if coverage is None or not covered:
        return Structure(name)
    return Structure(name, coverage, covered * coverage.grid.voxel_volume_mm3 / 1000)
