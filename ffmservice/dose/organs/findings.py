"""The body and its organs, from the CT and from those contours that fit it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ffmservice.core.errors import InputError
from ffmservice.core.warnings import CodedWarning
from ffmservice.dose.organs.body import Body, describe_body
from ffmservice.dose.organs.contours import (
    Contour,
    Region,
    mask_of,
    organ_contours,
    union,
    volume_cc,
)
from ffmservice.dose.organs.grammar import Side
from ffmservice.dose.organs.naming import Assignment, assign_tissues
from ffmservice.dose.organs.oriented_ct import OrientedCt
from ffmservice.dose.organs.plausibility import lies_on_other_side, objections
from ffmservice.dose.organs.segmentation import find_body, find_lungs
from ffmservice.dose.organs.tissues import TISSUES, spoken
from ffmservice.geometry.case import AIR_HU, Case
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.geometry.resampling import resample
from ffmservice.physics.hounsfield import read_hounsfield_table

_PREVIEW_VOXEL_MM = 4.0
_MOST_PREVIEW_VOXELS = 4e6
_ROUGH_PILOTS = ("projections", "localizers")
_REMEDY = "If it is that organ, say so with --tissue NAME=TISSUE."


@dataclass(frozen=True, eq=False)
class Findings:
    """What the sensitivity map is built from."""

    body: Body
    contours: list[Contour]
    """Inside the body, with any lungs that were found by CT number."""
    assignments: list[Assignment]
    warnings: list[str]


def find_organs(case: Case, scan: OrientedCt, named: Sequence[Assignment]) -> Findings:
    """Check what the names say against `scan`. A contour that fails is as if it had no name.

    Raises InputError if the scan holds no patient.
    """
    drawn = organ_contours(scan, case.structures, named)
    body, inside, lungs = _locate(case, scan, named, drawn)
    trust_hu = case.pilot.kind not in _ROUGH_PILOTS
    against = objections(body, list(inside.values()), lungs, trust_hu)
    refused = {index: against[each] for index, each in inside.items() if each in against}
    assignments, warnings = list(named), _doubts(named)
    for index, why in refused.items():
        name, reason = drawn[index].name, f"named as the {spoken(drawn[index].tissue)}, but {why}"
        assignments[index] = Assignment(name, None, reason)
        warnings.append(
            CodedWarning(
                "TISSUE_IMPLAUSIBLE", f"{name!r} was given no tissue: it is {reason}. {_REMEDY}"
            )
        )
        del drawn[index]
    if refused:
        body, inside, lungs = _locate(case, scan, named, drawn)

    for index, contour in drawn.items():
        if index not in inside:
            if contour.volume_cc:
                warnings.append(
                    CodedWarning(
                        "STRUCTURE_OUTSIDE_BODY",
                        f"{contour.name!r} lies outside the scanned body, and was not used.",
                    )
                )
        elif trust_hu and lies_on_other_side(body, inside[index]):
            side: Side = "right" if contour.side == "left" else "left"
            inside[index] = replace(inside[index], side=side)
            reason = f"{named[index].reason}, but it lies on the {side}"
            assignments[index] = replace(named[index], side=side, reason=reason)
            warnings.append(
                CodedWarning(
                    "STRUCTURE_SIDE_WRONG",
                    f"{contour.name!r} lies on the patient's {side}, and was counted there. Check "
                    "its name, and the patient's position.",
                )
            )
    contours = list(inside.values())
    if lungs and _lacks_lung(scan, contours, lungs):
        contours.append(lungs)
    return Findings(body, contours, assignments, warnings)


def preview_tissues(case: Case) -> tuple[list[Assignment], list[str]]:
    """The tissues that a plan with default options gives the structures, and its warnings."""
    named = assign_tissues(case.structures)
    if not any(match.tissue for match in named):
        return named, _doubts(named)
    ct = case.ct.grid
    coarsest_mm = np.cbrt(ct.voxel_volume_mm3 * case.ct.values.size / _MOST_PREVIEW_VOXELS)
    grid = Grid.enclosing(ct.corners_mm(), max(_PREVIEW_VOXEL_MM, coarsest_mm), np.eye(3)[::-1])
    scan = OrientedCt.of(Volume(resample(case.ct, grid, AIR_HU), grid), read_hounsfield_table())
    try:
        found = find_organs(case, scan, named)
    except InputError as error:
        return named, [*_doubts(named), CodedWarning(error.reason, error.message)]
    return found.assignments, found.warnings


def _doubts(named: Sequence[Assignment]) -> list[str]:
    return [
        CodedWarning(
            "NAME_UNEXPLAINED",
            f"{match.structure!r} was given no tissue: it {match.reason}. {_REMEDY}",
        )
        for match in named
        if match.in_doubt
    ]


def _locate(
    case: Case, scan: OrientedCt, named: Sequence[Assignment], drawn: dict[int, Contour]
) -> tuple[Body, dict[int, Contour], Contour | None]:
    """The body, what lies inside it of the contours, and the lungs by CT number."""
    solid = [each.region for each in drawn.values() if not TISSUES[each.tissue].distributed]
    organs = union(solid, scan) > 0.5
    outline = mask_of("outline", scan, case.structures, named)
    equipment = mask_of("equipment", scan, case.structures, named)
    mask = find_body(scan, case.patient.position, outline, equipment, organs)
    inside = {
        index: replace(contour, region=region)
        for index, contour in drawn.items()
        if len((region := contour.region.within(mask)).voxels)
    }
    airy = find_lungs(scan, mask)
    lungs = Contour("", "lungs", Region.of(airy), volume_cc(Volume(airy, scan.grid)))
    return describe_body(scan, mask, organs, case.ct.grid), inside, lungs if airy.any() else None


def _lacks_lung(scan: OrientedCt, contours: Sequence[Contour], found: Contour) -> bool:
    """Whether the contours leave out one of the lungs that were found by CT number."""
    own = [contour for contour in contours if contour.tissue == "lungs"]
    sides = {contour.side for contour in own if not contour.is_piece}
    if sides >= {"left", "right"}:
        return False
    known = union([contour.region for contour in own], scan) > 0
    return "both" not in sides or bool(known.ravel()[found.region.voxels].mean() < 0.7)
