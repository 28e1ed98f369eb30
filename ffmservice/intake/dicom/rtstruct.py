"""The structures of an RTSTRUCT."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np
from pydicom.dataset import Dataset

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError
from ffmservice.core.progress import Progress
from ffmservice.core.warnings import CodedWarning
from ffmservice.geometry.case import Structure
from ffmservice.intake import limits
from ffmservice.intake.contours import (
    Outline,
    count_cancelling_planes,
    count_gaps,
    fill,
    sort_loops,
)
from ffmservice.intake.dicom.files import reading
from ffmservice.intake.dicom.structure_sets import Drawn, StructureSet
from ffmservice.intake.dicom.values import items, number, points, text
from ffmservice.intake.slabs import Slicing, VoxelBudget

_ASSUMED_SPACING_MM = 2.5
_FEWER = "Export fewer structures."
_FLAWS = {
    "CONTOURS_SKIP_SLICES": (
        "The contours of these structures skip slices, which were left empty (number of gaps): {}. "
        "Unless the parts are separate, interpolate them in the planning system."
    ),
    "CONTOURS_SPARSE": (
        "The contours of these structures skip slices at even steps, which were filled from the "
        "nearest contour (number of gaps): {}."
    ),
    "CONTOURS_OVERLAP": (
        "Loops of these structures overlap on one plane, where they cancel and leave a hole "
        "(number of planes): {}. If the overlap is inside, merge them in the planning system."
    ),
}


@dataclass
class _Roi:
    number: int
    name: str
    frame_uid: str
    role: str = ""
    loops: list[Array] = field(default_factory=list)
    points_mm: list[Array] = field(default_factory=list)
    open_lines: int = 0
    cancels_by_design: bool = False


def read_rtstruct(
    structure_set: StructureSet, slicing: Slicing | None, progress: Progress
) -> tuple[list[Drawn], list[str]]:
    """The structures, and warnings. `slicing` is that of the images they were drawn on."""
    title = structure_set.title
    rois, warnings = _parse(structure_set, progress)
    outlines = []
    for index, roi in enumerate(rois):
        progress("Reading structures", 0.4 + 0.2 * index / len(rois))
        outlines.append(sort_loops(roi.loops, slicing))
    usual_mm = _usual_spacing_mm(outlines)
    budget, drawn = VoxelBudget(title), []
    flaws: dict[str, list[str]] = defaultdict(list)
    for index, (roi, outline) in enumerate(zip(rois, outlines, strict=True)):
        progress("Reading structures", 0.6 + 0.4 * index / len(rois))
        coverage, volume_cc = None, 0.0
        if outline.planes:
            normal, planes = outline.axes[0], slicing
            if planes is None or not planes.is_along(normal):
                planes = Slicing.even(normal, usual_mm or _ASSUMED_SPACING_MM)
                if not usual_mm:
                    warnings.append(_thickness_assumed(roi))
            coverage, volume_cc = fill(outline, planes, budget)
            crossed = 0 if roi.cancels_by_design else count_cancelling_planes(outline)
            for code, count in zip(_FLAWS, (*count_gaps(outline, planes), crossed), strict=True):
                if count:
                    flaws[code].append(f"{roi.name!r} ({count})")
        warnings += _left_out(roi, outline)
        marks = tuple((x, y, z) for x, y, z in np.reshape(roi.points_mm, (-1, 3)).tolist())
        structure = Structure(roi.name, coverage if volume_cc else None, volume_cc, marks, roi.role)
        drawn.append(Drawn(structure, roi.number, roi.frame_uid))
    warnings += (
        CodedWarning(code, _FLAWS[code].format(", ".join(names))) for code, names in flaws.items()
    )
    return drawn, warnings


def _thickness_assumed(roi: _Roi) -> str:
    return CodedWarning(
        "THICKNESS_ASSUMED",
        f"Structure {roi.name!r} has one plane, and the images it was drawn on are not here. It "
        f"was given a thickness of {_ASSUMED_SPACING_MM} mm.",
    )


def _left_out(roi: _Roi, outline: Outline) -> list[str]:
    skipped = {
        "enclose no area": outline.degenerate,
        "are open lines": roi.open_lines,
        "do not lie parallel to its other contours": outline.skew,
    }
    return [
        CodedWarning(
            "CONTOURS_LEFT_OUT",
            f"Structure {roi.name!r}: contours that {fault} were left out ({count}).",
        )
        for fault, count in skipped.items()
        if count
    ]


def _list_rois(structure_set: StructureSet) -> dict[int, _Roi]:
    header, title = structure_set.file.header, structure_set.title
    listed = items(header, "StructureSetROISequence")
    what = f"The number of structures in {title}"
    limits.check_limit(what, len(listed), limits.MAX_STRUCTURES, _FEWER)
    rois: dict[int, _Roi] = {}
    for item in listed:
        key = int(number(item, "ROINumber"))
        name = text(item, "ROIName") or f"ROI {key}"
        if key in rois:
            raise InputError(
                "STRUCTURE_NUMBER_REPEATED",
                f"In {structure_set.file.name}, {rois[key].name!r} and {name!r} both have ROI "
                f"number {key}, so their contours cannot be told apart. Export it again.",
            )
        frame_uid = text(item, "ReferencedFrameOfReferenceUID") or structure_set.frame_uids[0]
        rois[key] = _Roi(key, name, frame_uid)
    for item in items(header, "RTROIObservationsSequence"):
        if roi := rois.get(int(number(item, "ReferencedROINumber", -1))):
            roi.role = roi.role or text(item, "RTROIInterpretedType").upper()
    return rois


def _parse(structure_set: StructureSet, progress: Progress) -> tuple[list[_Roi], list[str]]:
    file, title = structure_set.file, structure_set.title
    with reading(file.name):
        rois = _list_rois(structure_set)
        drawings = items(file.header, "ROIContourSequence")
    contours: dict[int, list[Dataset]] = defaultdict(list)
    count = 0
    for index, item in enumerate(drawings):
        progress("Reading structures", 0.2 * index / len(drawings))
        with reading(file.name):
            group = items(item, "ContourSequence")
            contours[int(number(item, "ReferencedROINumber"))] += group
            count += sum(map(_count_points, group))
        what = f"The number of contour points in {title}"
        limits.check_limit(what, count, limits.MAX_CONTOUR_POINTS, _FEWER)
    for index, roi in enumerate(rois.values()):
        progress("Reading structures", 0.2 + 0.2 * index / len(rois))
        with reading(file.name):
            for contour in contours.pop(roi.number, ()):
                _add_contour(roi, contour)
    warnings: list[str] = [
        CodedWarning(
            "CONTOURS_UNNAMED",
            f"{title} has contours for ROI number {key}, which it does not name. They were left "
            "out.",
        )
        for key, group in contours.items()
        if group
    ]
    return sorted(rois.values(), key=lambda roi: roi.number), warnings


def _count_points(contour: Dataset) -> int:
    element = contour.get_item("ContourData")
    value = element.value if element else None
    return (value.count(b"\\") + 1 if isinstance(value, bytes) else len(value or ())) // 3


def _add_contour(roi: _Roi, contour: Dataset) -> None:
    found = points(contour, "ContourData")
    stated = number(contour, "NumberOfContourPoints", len(found))
    # Some exporters miscount the closing point, and some count the coordinates.
    if abs(stated - len(found)) > 1 and stated != found.size:
        raise ValueError(f"a contour of {roi.name!r} has {len(found)} of its {stated:g} points")
    kind = text(contour, "ContourGeometricType").upper()
    if kind == "POINT":
        roi.points_mm += list(found)
    elif kind in ("CLOSED_PLANAR", "CLOSEDPLANAR_XOR", "INTERPOLATED_PLANAR", ""):
        roi.loops.append(found)
        roi.cancels_by_design |= kind == "CLOSEDPLANAR_XOR"
    elif kind in ("OPEN_PLANAR", "OPEN_NONPLANAR"):
        roi.open_lines += 1
    else:
        raise ValueError(f"a contour of {roi.name!r} has the unknown geometric type {kind!r}")


def _usual_spacing_mm(outlines: list[Outline]) -> float:
    """The slice spacing that the contours show; 0 if no structure has two planes."""
    gaps_mm = np.concatenate([[], *(np.diff(outline.depths_mm) for outline in outlines)])
    return float(np.quantile(gaps_mm, 0.5, method="lower")) if len(gaps_mm) else 0.0
