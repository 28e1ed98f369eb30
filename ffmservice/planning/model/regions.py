"""The regions and points that users name."""

import math
import unicodedata
from collections.abc import Sequence

import numpy as np

from ffmservice.core.arrays import Array, Vector3
from ffmservice.core.errors import InputError, unknown_choice
from ffmservice.geometry.case import Case, Isocenter, Structure
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.geometry.morphology import distance_mm
from ffmservice.geometry.resampling import resample

_SHAPES = {"sphere": "sphere:X,Y,Z,RADIUS", "box": "box:X0,Y0,Z0,X1,Y1,Z1"}
_SHAPE_SAMPLES = 48
_SAME_POINT_MM = 0.5


def find_structures(structures: Sequence[Structure], name: str) -> list[Structure]:
    """Those with exactly this name, or else with it in any letter case."""
    exact = [structure for structure in structures if structure.name == name]
    return exact or [each for each in structures if _fold(each.name) == _fold(name)]


def named_shape(name: str) -> str | None:
    """The kind of shape that `name` spells out, if it does."""
    kind, colon, _ = name.partition(":")
    return _fold(kind) if colon and _fold(kind) in _SHAPES else None


def region_coverage(case: Case, name: str, grid: Grid, kind: str = "ROI") -> Array:
    """The share of each voxel inside a structure, a sphere or a box."""
    found = find_structures(case.structures, name)
    if found:
        region = _contoured(found, name, kind)
    elif shape := named_shape(name):
        region = _shape(shape, name)
    else:
        raise _unknown_region(case, name, kind)
    coverage = resample(region, grid)
    if coverage.max() <= 0 and region.values.any():
        # An oblique grid samples the region, and can step over one that is under a voxel.
        center_mm = region.grid.to_patient(np.argwhere(region.values > 0).mean(axis=0))
        voxel = np.round(grid.to_index(center_mm)).astype(int)
        if np.all((voxel >= 0) & (voxel < grid.shape)):
            coverage[tuple(voxel)] = 1
    if coverage.max() <= 0:
        raise InputError(
            f"{kind.upper()}_EMPTY", f"The {kind} {name!r} lies outside the image.", name=name
        )
    return coverage


def with_margin(coverage: Array, grid: Grid, margin_mm: float) -> Array:
    """`coverage` grown by `margin_mm` in every direction."""
    inside = coverage >= min(0.5, coverage.max() / 2)
    reach = np.ceil(margin_mm / grid.spacing_mm).astype(int) + 1
    box = tuple(
        slice(max(0, at.min() - more), at.max() + more + 1)
        for at, more in zip(np.nonzero(inside), reach, strict=True)
    )
    # The surface lies half a voxel beyond the outermost centres.
    apart_mm = distance_mm(inside[box], grid.spacing_mm, margin_mm + grid.spacing_mm.min())
    grown = coverage.copy()
    shell = np.clip((margin_mm - apart_mm) / grid.spacing_mm.min() + 1, 0, 1)
    grown[box] = np.maximum(coverage[box], shell * (margin_mm > 0))
    return grown


def choose_isocenter(
    case: Case, given_mm: Vector3 | None, name: str | None, roi: Volume
) -> tuple[Vector3, str]:
    """The isocentre, and where it came from: "option", "plan", "point", "pilot" or "roi"."""
    if given_mm is not None:
        return given_mm, "option"
    if name is not None:
        points = [
            Isocenter(structure.name, structure.points_mm[0], "point")
            for structure in case.structures
            if len(structure.points_mm) == 1
        ]
        candidates = [*case.isocenters, *points]
        choices = [each for each in candidates if _fold(each.name) == _fold(name)]
        if not choices:
            raise unknown_choice("isocenter", name, dict.fromkeys(c.name for c in candidates))
    else:
        choices = [each for each in case.isocenters if each.source == "plan"]
        choices = choices or [each for each in case.isocenters if each.source == "point"]
        choices = choices or list(case.isocenters)
    if not choices:
        voxels = np.argwhere(roi.values > 0)
        center = np.average(voxels, axis=0, weights=roi.values[roi.values > 0])
        x, y, z = np.round(roi.grid.to_patient(center), 1).tolist()
        return (x, y, z), "roi"
    first = choices[0]
    if any(math.dist(each.position_mm, first.position_mm) > _SAME_POINT_MM for each in choices):
        listed = "; ".join(
            "{!r} at ({:.1f}, {:.1f}, {:.1f})".format(each.name, *each.position_mm)
            for each in choices[:20]
        )
        raise InputError(
            "ISOCENTER_AMBIGUOUS",
            f"The files hold several isocentres: {listed}. Choose one with --isocenter.",
        )
    return first.position_mm, first.source


def _contoured(found: list[Structure], name: str, kind: str) -> Volume:
    drawn = [each.coverage for each in found if each.coverage is not None]
    if len(drawn) > 1:
        raise InputError(
            f"{kind.upper()}_AMBIGUOUS",
            f"{len(drawn)} structures answer to {name!r}: "
            f"{', '.join(repr(each.name) for each in found)}. Give the exact name, or rename one.",
        )
    if not drawn:
        points = found[0].points_mm
        cause = "is empty: it has no contours. Choose another"
        if points:
            cause = "is empty: it is a point. Try sphere:{:g},{:g},{:g},30".format(*points[0])
        raise InputError(f"{kind.upper()}_EMPTY", f"The {kind} {name!r} {cause}.", name=name)
    return drawn[0]


def _unknown_region(case: Case, name: str, kind: str) -> InputError:
    drawn = [each.name for each in case.structures if each.coverage is not None]
    error = unknown_choice(kind, name, drawn)
    shapes = f" Or give {' or '.join(_SHAPES.values())}, in patient coordinates."
    return InputError(error.reason, error.message + shapes, name=name)


def _shape(shape: str, text: str) -> Volume:
    try:
        numbers = np.array(text.partition(":")[2].replace("−", "-").split(","), float)
    except ValueError:
        numbers = np.zeros(0)
    size_mm = np.zeros(3)
    if len(numbers) == _SHAPES[shape].count(",") + 1 and np.all(np.abs(numbers) < 1e5):
        size_mm = np.full(3, 2 * numbers[3]) if shape == "sphere" else numbers[3:] - numbers[:3]
    if np.any(np.abs(size_mm) < 0.1) or (shape == "sphere" and size_mm[0] < 0):
        raise InputError(
            "REGION_INVALID", f"{text!r} is no {shape}. Write {_SHAPES[shape]}, in mm."
        )
    center_mm = numbers[:3] + (size_mm / 2 if shape == "box" else 0)
    grid = Grid.centered((_SHAPE_SAMPLES,) * 3, np.abs(size_mm[::-1]) / _SHAPE_SAMPLES, center_mm)
    radius_mm = np.inf if shape == "box" else numbers[3]
    inside = np.linalg.norm(grid.centers_mm() - center_mm, axis=-1) <= radius_mm
    return Volume(inside.astype(np.float32), grid)


def _fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())
