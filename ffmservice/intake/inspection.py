"""What the inputs hold, whether or not a plan can be made from them."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from ffmservice.core.errors import InputError
from ffmservice.core.progress import Progress, part, silent
from ffmservice.core.warnings import CodedWarning, code_of
from ffmservice.dose.organs.naming import Assignment, assign_tissues
from ffmservice.geometry.case import Isocenter, Patient, Structure
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.intake import structures
from ffmservice.intake.catalog import Catalog, open_catalog
from ffmservice.intake.dicom.ct import load_ct
from ffmservice.intake.dicom.series import Series
from ffmservice.intake.listing import Listed
from ffmservice.intake.overlays import read_masks
from ffmservice.intake.reader import load_case
from ffmservice.intake.selection import NO_CHOICES, Selection
from ffmservice.intake.sensitivity import read_sensitivity

# Files that are broken, too large or wrongly named are errors here too. These are findings.
_OBSTACLES = {
    "NO_CT",
    "TOO_FEW_SLICES",
    "SLICES_MISSING",
    "POSITION_REPEATED",
    "NOT_HOUNSFIELD",
    "PATIENT_POSITION_MISSING",
    "SERIES_AMBIGUOUS",
    "STRUCTURE_SET_AMBIGUOUS",
    "REGISTRATION_AMBIGUOUS",
    "DIFFERENT_PATIENTS",
    "FRAME_OF_REFERENCE_MISMATCH",
    "DEFORMABLE_REGISTRATION",
    "REGISTRATION_NOT_RIGID",
    "PILOT_GEOMETRY_MISSING",
    "PIXEL_MEANING_MISSING",
    "AIR_REFERENCE_MISSING",
    "PROJECTION_SERIES_AMBIGUOUS",
    "PILOT_UNMATCHED",
}


@dataclass
class _Findings:
    structures: list[Structure]
    isocenters: list[Isocenter]
    sensitivity: Volume | None
    warnings: list[str]
    uses: dict[Listed, str] = field(default_factory=dict)
    obstacle: InputError | None = None
    pilot: dict[str, Any] | None = None
    assignments: list[Assignment] | None = None


def inspect_inputs(
    inputs: Sequence[Path],
    selection: Selection = NO_CHOICES,
    *,
    sensitivity: Path | None = None,
    masks: Mapping[str, Path] | None = None,
    progress: Progress = silent,
) -> dict[str, Any]:
    """What `ffm inspect --json` prints. The arguments are those of `read_case`.

    If a case can be read, the structures and isocentres are the ones that a plan would use.
    If not, they are all that the files hold, and `obstacle` says what stands in the way.
    """
    with open_catalog(inputs, part(progress, 0.0, 0.15)) as catalog:
        arguments = catalog, selection, sensitivity, masks or {}, part(progress, 0.15, 1.0)
        try:
            found = _as_case(*arguments)
        except InputError as error:
            if error.reason not in _OBSTACLES or catalog.contents().keys() <= {"not DICOM"}:
                raise
            found = _as_files(*arguments)
            found.obstacle = error
            found.warnings.insert(0, CodedWarning(error.reason, error.message))
        return _describe(catalog, found)


def _as_case(
    catalog: Catalog,
    selection: Selection,
    sensitivity: Path | None,
    masks: Mapping[str, Path],
    progress: Progress,
) -> _Findings:
    case, choice = load_case(catalog, selection, sensitivity, masks, progress)
    uses: dict[Listed, str] = {choice.pilot: "pilot"} if choice.pilot else {}
    uses |= {choice.planning: "planning CT"} if choice.planning else {}
    uses |= dict.fromkeys(choice.structure_sets, "structures")
    uses |= {plan: "isocentre" for plan, _ in choice.plans}
    uses |= dict.fromkeys(choice.links.used, "registration")
    found = _Findings(
        list(case.structures), list(case.isocenters), case.sensitivity, list(case.warnings), uses
    )
    if case.structures:
        from ffmservice.dose.organs.findings import preview_tissues  # slow to import

        found.assignments, notes = preview_tissues(case)
        found.warnings += notes
    found.pilot = _grid(case.ct.grid) | {
        "kind": case.pilot.kind,
        "isocenter_mm": case.pilot.isocenter_mm and list(case.pilot.isocenter_mm),
        "dose_known": not case.pilot.dose_unknown,
    }
    return found


def _as_files(
    catalog: Catalog,
    selection: Selection,
    sensitivity: Path | None,
    masks: Mapping[str, Path],
    progress: Progress,
) -> _Findings:
    volume = read_sensitivity(Path(sensitivity)).volume if sensitivity else None
    found = _Findings([], [], volume, [file.warning for file in catalog.damaged])
    steps = len(catalog.series) + len(catalog.structure_sets)
    parts = (part(progress, index / steps, (index + 1) / steps) for index in range(steps))
    for series in catalog.series:
        try:
            found.warnings += load_ct(series, next(parts)).warnings
        except InputError as error:
            if error.reason not in _OBSTACLES and len(catalog.series) == 1:
                raise
            found.warnings.append(CodedWarning(error.reason, error.message))
    for item in catalog.structure_sets:
        drawn, warnings = structures.read_structure_set(catalog, item, next(parts))
        found.structures += (each.structure for each in drawn)
        found.warnings += warnings
    found.structures += (mask for mask, _ in read_masks(catalog, selection, masks, sensitivity))
    found.warnings += structures.structure_warnings(found.structures, None)
    plans = [(plan, None) for plan in catalog.plans]
    setup, warnings = structures.setup_isocenters(plans)
    found.warnings += warnings
    found.isocenters += *structures.plan_isocenters(plans), *setup
    found.isocenters += structures.point_isocenters(found.structures)
    return found


def _describe(catalog: Catalog, found: _Findings) -> dict[str, Any]:
    def listed(items: Sequence[Listed]) -> list[dict[str, Any]]:
        return [
            {"number": number, "uid": item.uid, "label": item.label, "use": found.uses.get(item)}
            for number, item in enumerate(items, 1)
        ]

    obstacle, sensitivity = found.obstacle, found.sensitivity
    warnings = list(dict.fromkeys(found.warnings))
    assignments = found.assignments or assign_tissues(found.structures)
    return {
        "plannable": obstacle is None,
        "obstacle": obstacle and {"reason": obstacle.reason, "message": obstacle.message},
        "contents": catalog.contents(),
        "pilot": found.pilot,
        "patients": _patients(catalog),
        "volumes": [
            entry | _series(series)
            for entry, series in zip(listed(catalog.series), catalog.series, strict=True)
        ],
        "structure_sets": [
            entry | {"kind": str(item.file.kind), "frame_of_reference_uid": item.frame_uids[0]}
            for entry, item in zip(
                listed(catalog.structure_sets), catalog.structure_sets, strict=True
            )
        ],
        "rt_plans": [
            entry | {"fractions": plan.fractions, "prescription_gy": plan.prescription_gy}
            for entry, plan in zip(listed(catalog.plans), catalog.plans, strict=True)
        ],
        "registrations": [
            entry | {"kind": str(item.file.kind), "frames_of_reference": sorted(item.to_own_frame)}
            for entry, item in zip(
                listed(catalog.registrations), catalog.registrations, strict=True
            )
        ],
        "structures": [
            {
                "name": structure.name,
                "volume_cc": round(structure.volume_cc, 4),
                "tissue": assignment.tissue,
                "tissue_reason": assignment.reason,
                "role": structure.role,
                "points_mm": [list(point) for point in structure.points_mm],
            }
            for structure, assignment in zip(found.structures, assignments, strict=True)
        ],
        "isocenters": [
            asdict(isocenter) | {"position_mm": list(isocenter.position_mm)}
            for isocenter in found.isocenters
        ],
        "sensitivity": sensitivity
        and _grid(sensitivity.grid)
        | {"range": [float(sensitivity.values.min()), float(sensitivity.values.max())]},
        "warnings": list(map(str, warnings)),
        "warning_codes": list(map(code_of, warnings)),
    }


def _patients(catalog: Catalog) -> list[dict[str, str]]:
    patients: list[Patient] = [series.patient for series in catalog.series]
    patients += (item.patient for item in catalog.structure_sets)
    patients += (plan.patient for plan in catalog.plans)
    patients += (file.patient for file in (*catalog.localizers, *catalog.rt_images))
    distinct = dict.fromkeys((patient.id, patient.name) for patient in patients)
    return [{"id": patient_id, "name": name} for patient_id, name in distinct]


def _series(series: Series) -> dict[str, Any]:
    return _grid(series.stack.grid) | {
        "kind": "CBCT" if series.cone_beam else "CT",
        "part": series.part,
        "images": sum(map(len, series.places)),
        "date": series.taken[:8],
        "patient_position": series.patient.position,
        "frame_of_reference_uid": series.frame_uid,
    }


def _grid(grid: Grid) -> dict[str, Any]:
    corners_mm = grid.corners_mm().round(3)
    return {
        "shape": list(grid.shape),
        "spacing_mm": grid.spacing_mm.round(6).tolist(),
        "bounds_mm": [corners_mm.min(axis=0).tolist(), corners_mm.max(axis=0).tolist()],
    }
