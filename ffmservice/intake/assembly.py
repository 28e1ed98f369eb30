"""The last step of intake: carry structures and isocentres onto a loaded pilot."""

from dataclasses import replace

from ffmservice.core.errors import InputError
from ffmservice.core.progress import Progress, part
from ffmservice.core.warnings import CodedWarning
from ffmservice.geometry.case import Case, Patient
from ffmservice.geometry.position import POSITIONS
from ffmservice.intake import structures
from ffmservice.intake.catalog import Catalog
from ffmservice.intake.choice import Choice
from ffmservice.intake.dicom.files import DicomFile, joint_digest
from ffmservice.intake.patients import check_patients
from ffmservice.intake.selection import Selection


def patient_of(choice: Choice, selection: Selection) -> tuple[Patient, list[str]]:
    """The patient as the pilot names them, with a position that can be planned; and warnings."""
    patient = choice.pilot_file.patient
    warnings: list[str] = []
    position = selection.patient_position or patient.position
    treated = sorted({found for plan, _ in choice.plans for found in plan.positions})
    if not position and len(treated) == 1 and treated[0] in POSITIONS:
        position = treated[0]
        warnings.append(
            CodedWarning(
                "POSITION_FROM_RT_PLAN",
                f"The pilot states no patient position; the RT plan's {position} was used.",
            )
        )
    if position not in POSITIONS:
        stated = f"the patient position {position!r}" if position else "no patient position"
        raise InputError(
            "PATIENT_POSITION_MISSING",
            f"The pilot states {stated}, so the patient cannot be placed in the scanner. "
            f"Give --patient-position as one of {', '.join(POSITIONS)}.",
        )
    if patient.position and position != patient.position:
        warnings.append(
            CodedWarning(
                "POSITION_OVERRIDDEN",
                f"The pilot states the position {patient.position}; {position} was used.",
            )
        )
    if treated and position not in treated and not selection.patient_position:
        warnings.append(
            CodedWarning(
                "POSITION_DIFFERS_FROM_RT_PLAN",
                f"The RT plan has the patient lie {' or '.join(treated)}, but the pilot "
                f"{position}. The scan was planned for {position}; --patient-position chooses.",
            )
        )
    # A treatment machine's images often leave out what the planning system knows.
    others = [item.patient for item in choice.structure_sets]
    others += [choice.planning.patient] if choice.planning else []
    sex = patient.sex or next((other.sex for other in others if other.sex), None)
    return replace(patient, position=position, sex=sex), warnings


def add_structures(case: Case, catalog: Catalog, choice: Choice, progress: Progress) -> Case:
    """Add the chosen structure sets, and the isocentres of the plans and the marked points."""
    links, groups, warnings = choice.links, [], []
    count = len(choice.structure_sets)
    for index, item in enumerate(choice.structure_sets):
        step = part(progress, index / count, (index + 1) / count)
        drawn, notes = structures.read_structure_set(catalog, item, step)
        warnings += notes
        warnings += (
            CodedWarning(
                "STRUCTURE_FRAME_DIFFERS",
                f"Structure {found.structure.name!r} was left out: its frame of reference differs.",
            )
            for found in drawn
            if not links.reaches(found.frame_uid)
        )
        # The pilot's own structures stay put when a planning CT in the same frame is shifted.
        own = choice.pilot is not None and catalog.series_of(item) is choice.pilot
        placed = [
            found.structure
            if own and found.frame_uid == links.frame_uid
            else structures.moved(found.structure, links.transform(found.frame_uid, item.title))
            for found in drawn
            if links.reaches(found.frame_uid)
        ]
        groups.append((item.title, placed))
    merged, notes = structures.merged(groups)
    plans = [(plan, links.transform(frame_uid, plan.title)) for plan, frame_uid in choice.plans]
    warnings += (
        CodedWarning(
            "RT_PLAN_WITHOUT_ISOCENTER",
            f"{plan.title} has no isocentre.",
        )
        for plan, _ in plans
        if not plan.isocenters
    )
    setup, setup_notes = structures.setup_isocenters(plans)
    isocenters = *structures.plan_isocenters(plans), *setup, *structures.point_isocenters(merged)
    # Several plans may be rivals or parts of one course, so only what they agree on is known.
    fractions = {plan.fractions for plan, _ in plans} - {None}
    doses_gy = {plan.prescription_gy for plan, _ in plans} - {None}
    return replace(
        case,
        structures=tuple(merged),
        isocenters=isocenters,
        fractions=fractions.pop() if len(fractions) == 1 else None,
        prescription_gy=doses_gy.pop() if len(doses_gy) == 1 else None,
        warnings=(*case.warnings, *warnings, *notes, *setup_notes),
        input_digests=case.input_digests
        | _digests("structures", [item.file for item in choice.structure_sets])
        | _digests("rt_plan", [plan.file for plan, _ in plans]),
    )


def finish(case: Case, choice: Choice, selection: Selection) -> Case:
    """Record the registrations that were applied, and what is amiss with the structures."""
    used = [item.file for item in choice.links.used]
    warnings = [
        *choice.warnings,
        *case.warnings,
        *check_patients([choice.pilot_file, *used], selection.allow_different_patients),
        *structures.structure_warnings(case.structures, case.ct.grid),
    ]
    return replace(
        case,
        warnings=tuple(dict.fromkeys(warnings)),
        input_digests=case.input_digests | _digests("registration", used),
    )


def _digests(role: str, files: list[DicomFile]) -> dict[str, str]:
    return {role: joint_digest(file.digest for file in files)} if files else {}
