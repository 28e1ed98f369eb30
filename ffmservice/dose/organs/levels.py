"""Which part of the body each slice shows."""

from collections.abc import Sequence

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.dose.organs.body import Body
from ffmservice.dose.organs.contours import Contour
from ffmservice.dose.organs.tissues import HEIGHT_MM, PART_LEVELS_MM, TISSUES, Levels, for_sex
from ffmservice.geometry.case import Sex

HEAD_AREA_MM2 = 36_000.0
_SKULL_SHARE = 0.1
_SURELY_BONE_HU = 250.0
"""Above the shading of a CBCT."""
_LEAST_HIPS_MM = 20.0
_SPINE_MM2, _HIPS_MM2 = 250.0, 1200.0
_HEAD_LEVEL_MM, _ABDOMEN_LEVEL_MM, _HIPS_LEVEL_MM = 120.0, 650.0, 830.0
_LEAST_SPAN_MM = 200.0
"""Landmarks any closer do not tell the patient's height."""
_LEAST_SCALE, _MOST_SCALE = 0.85, 2.0
"""The reference man's height over the patient's: from a very tall adult to a small child."""


def slice_levels_mm(body: Body, contours: Sequence[Contour], sex: Sex | None) -> Array | None:
    """The reference man's level at each of the slices' faces, or None if nothing tells."""
    scale = HEIGHT_MM[0] / for_sex(HEIGHT_MM, sex)
    marks = [mark for contour in contours for mark in _organ_marks(body, contour, scale)]
    marks += vertex_mark(body)
    marks = marks or skeleton_mark(body)
    if not marks:
        return None
    heights, levels = np.array(marks).T
    rise, fall = heights[:, None] - heights, levels - levels[:, None]
    apart = (fall > _LEAST_SPAN_MM) & (rise > _LEAST_SPAN_MM / _MOST_SCALE)
    if apart.any():
        scale = float(np.clip(np.median(fall[apart] / rise[apart]), _LEAST_SCALE, _MOST_SCALE))
    faces_mm = (np.arange(len(body.mask) + 1) - 0.5) * body.scan.grid.spacing_mm[0]
    return np.median(levels + scale * heights) - scale * faces_mm


def level_range_mm(contour: Contour) -> Levels | None:
    """The top and bottom of the organ in the reference man, or None if it could be anywhere."""
    tissue = TISSUES[contour.tissue]
    if contour.part in PART_LEVELS_MM:
        return PART_LEVELS_MM[contour.part]
    if tissue.distributed:
        return None
    tops, bottoms = zip(*(site.levels_mm for site in tissue.sites), strict=True)
    return min(tops), max(bottoms)


def _organ_marks(body: Body, contour: Contour, scale: float) -> list[tuple[float, float]]:
    """(height in the scan, level) of the organ's ends, or of its middle if it shows neither."""
    if not (levels_mm := level_range_mm(contour)):
        return []
    top, bottom = levels_mm
    low, high = body.extent_mm(contour.region)
    cuts = body.ends.cut(contour.region.core())
    seen_cc = contour.region.shares.sum() * body.scan.grid.voxel_volume_mm3 / 1000
    if not any(cuts) and seen_cc < 0.5 * contour.volume_cc:  # a sliver in a small field of view
        return []
    short = not any(cuts) and scale * (high - low) < 0.5 * (bottom - top)
    if all(cuts) or short or contour.part == "other":
        return [((low + high) / 2, (top + bottom) / 2)]
    return [mark for mark, cut in zip([(low, bottom), (high, top)], cuts, strict=True) if not cut]


def _is_skull(body: Body) -> Array:
    """The slices that are as small and as bony as a head's."""
    bone_mm2 = body.bone.sum(axis=(1, 2)) * body.scan.grid.spacing_mm[1:].prod()
    return (body.area_mm2 < HEAD_AREA_MM2) & (bone_mm2 > _SKULL_SHARE * body.area_mm2)


def vertex_mark(body: Body) -> list[tuple[float, float]]:
    """The top of the head: the body tapers to an end, and a skull lies below it."""
    step_mm = body.scan.grid.spacing_mm[0]
    top = int(np.flatnonzero(body.area_mm2)[-1])
    below = slice(max(0, top - round(80 / step_mm)), top + 1)
    areas = body.area_mm2[below]
    tapers = areas[-2:].max() < 0.4 * areas.max() and areas.max() > 0.3 * HEAD_AREA_MM2
    return [((top + 0.5) * step_mm, 0.0)] if tapers and _is_skull(body)[below].mean() > 0.7 else []


def skeleton_mark(body: Body) -> list[tuple[float, float]]:
    """Without lungs or contours: a head, a pelvis with bone far out, or an abdomen with a spine."""
    heights_mm = np.arange(len(body.mask)) * body.scan.grid.spacing_mm[0]
    present = body.area_mm2 > 0
    skull = _is_skull(body)
    if skull.sum() > 0.5 * present.sum():
        return [(float(heights_mm[skull].mean()), _HEAD_LEVEL_MM)]
    surely_bone = (body.bone > 0) & (body.scan.hu > _SURELY_BONE_HU)
    bone = surely_bone.sum(axis=1) * body.scan.grid.spacing_mm[1:].prod()
    is_trunk = np.median(body.area_mm2[present]) > HEAD_AREA_MM2
    if not is_trunk or np.median(bone.sum(axis=1)[present]) < _SPINE_MM2:
        return []
    sides_mm2 = [(bone * (np.abs(body.left - out) < 0.25)).sum(axis=1) for out in (-0.55, 0.55)]
    outer_mm2 = 2 * np.minimum(*sides_mm2)
    hips = np.where(outer_mm2 > _HIPS_MM2, outer_mm2, 0)
    if np.count_nonzero(hips) * body.scan.grid.spacing_mm[0] > _LEAST_HIPS_MM:
        return [(float(np.average(heights_mm, weights=hips)), _HIPS_LEVEL_MM)]
    return [(float(heights_mm[present].mean()), _ABDOMEN_LEVEL_MM)]
