"""Today's pilot, of any kind, joined with the planning CT if there is one."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ffmservice.core.progress import Progress, part, silent
from ffmservice.core.warnings import CodedWarning
from ffmservice.geometry.case import Case, Isocenter, Patient
from ffmservice.geometry.pilot import Pilot, PilotExposure
from ffmservice.intake.assembly import patient_of
from ffmservice.intake.catalog import Catalog, open_catalog
from ffmservice.intake.choice import Choice, check_damage, choose_companions, choose_pilot
from ffmservice.intake.dicom.ct import load_ct
from ffmservice.intake.dicom.series import Series
from ffmservice.intake.links import Links
from ffmservice.intake.patients import check_patients
from ffmservice.intake.pilots.couch import volume_turn_deg
from ffmservice.intake.selection import NO_CHOICES, Selection
from ffmservice.reconstruction.pilots.plausibility import check_size

if TYPE_CHECKING:
    from ffmservice.intake.pilots.finding import RawPilot


def load_pilot(catalog: Catalog, selection: Selection, progress: Progress) -> tuple[Case, Choice]:
    """The case without its structures, and the objects that they are to come from."""
    align, (found, passed_over) = selection.pilot.align, _find(catalog, selection)
    series = found if isinstance(found, Series) else None
    # A volume in a frame of its own should come with its registration; raw data never do.
    unregistered = align == "always" or (align == "auto" and not series)
    choice = choose_companions(catalog, selection, found.files, series, unregistered)
    choice.warnings += passed_over
    planning, reading = choice.planning, part(progress, 0, 0.5 if choice.planning else 1)
    case = _read(found, catalog, choice, selection, unregistered and bool(planning), reading)
    case = _with_stated_dose(case, selection, taken_today=bool(planning))
    if planning:
        case = _joined(case, planning, choice, _is_adrift(found), part(progress, 0.5, 1))
    return case, choice


def read_pilot(
    inputs: Sequence[Path],
    planned: Patient,
    selection: Selection = NO_CHOICES,
    progress: Progress = silent,
) -> Case:
    """Today's pilot for `replan`, from files, folders and zips. See docs/pilots.md.

    The plan stands in for the planning CT. So the pilot need state neither a position nor an
    isocentre, and structures among the inputs are ignored.

    Args:
        inputs: A CT or CBCT, projections, or localizers, with any REG.
        planned: The plan's patient.
        selection: The choices that the files leave open, and what a pilot's files do not state.
        progress: Called with a stage and the share that is done. If it raises, the work ends.

    Returns:
        The pilot, as a case without structures.

    Raises:
        InputError: The inputs hold no pilot, several, or one that cannot be read or believed.
    """
    with open_catalog(inputs, part(progress, 0, 0.15)) as catalog:
        warnings = check_damage(catalog)
        found, passed_over = _find(catalog, selection)
        warnings += passed_over + check_patients(found.files, selection.allow_different_patients)
        stated = found.files[0].patient
        if not (selection.patient_position or stated.position):
            selection = selection.changed(patient_position=planned.position)
        frame_uid = "" if _is_adrift(found) else stated.frame_of_reference_uid
        choice = Choice(found.files[0], Links(catalog, frame_uid, selection.registration), None)
        placeable = selection.pilot.align != "never"
        case = _read(found, catalog, choice, selection, placeable, part(progress, 0.15, 1))
    case = _with_stated_dose(case, selection, taken_today=True)
    registration, planned_uid = None, planned.frame_of_reference_uid
    if planned_uid != frame_uid and choice.links.reaches(planned_uid):
        registration = choice.links.transform(planned_uid, "The plan")
    return replace(
        case,
        patient=replace(case.patient, frame_of_reference_uid=frame_uid),
        pilot=replace(case.pilot, registration=registration),
        warnings=(*warnings, *case.warnings),
    )


def with_pilot_isocenter(case: Case) -> Case:
    """Where nothing else names an isocentre, the scan stays where the pilot was taken."""
    if case.pilot.isocenter_mm is None:
        return case
    own = Isocenter("Pilot", case.pilot.isocenter_mm, "pilot")
    return replace(case, isocenters=(*case.isocenters, own))


def _find(catalog: Catalog, selection: Selection) -> tuple["RawPilot | Series", list[str]]:
    """The pilot, and warnings of what might have been meant instead."""
    stack = catalog.image_files or catalog.has_rtk_geometry
    others = catalog.rt_images or catalog.localizers or stack
    if not others and selection.pilot.kind == "auto" and not selection.pilot.projections:
        return choose_pilot(catalog, selection), []
    from ffmservice.intake.pilots.finding import find_raw_pilot, unused_localizers  # slow to import

    if raw := find_raw_pilot(catalog, selection):
        return raw, []
    return choose_pilot(catalog, selection), unused_localizers(catalog, selection)


def _is_adrift(found: "RawPilot | Series") -> bool:
    return not isinstance(found, Series) and found.adrift


def _read(
    found: "RawPilot | Series",
    catalog: Catalog,
    choice: Choice,
    selection: Selection,
    placeable: bool,
    progress: Progress,
) -> Case:
    patient, notes = patient_of(choice, selection)
    if isinstance(found, Series):
        case = _volume(found, catalog, selection, patient.position, progress)
    else:
        case = found.read(patient.position, placeable, progress)
    pilot = replace(case.pilot, align=selection.pilot.align)
    return replace(case, patient=patient, pilot=pilot, warnings=(*case.warnings, *notes))


def _volume(
    series: Series, catalog: Catalog, selection: Selection, position: str, progress: Progress
) -> Case:
    ct = load_ct(series, progress)
    turn_deg, warnings = volume_turn_deg(series, position, selection.pilot)
    warnings += check_size(ct.volume, measured=True)
    if len(catalog.series) > 1 and selection.series is None:
        warnings.append(
            CodedWarning(
                "PILOT_SERIES_CHOSEN",
                f"Of {len(catalog.series)} CT series, {series.title} was taken as the pilot. "
                "--series chooses another.",
            )
        )
    return Case(
        ct.volume,
        warnings=(*warnings, *ct.warnings),
        input_digests={"pilot": ct.digest},
        pilot=Pilot(
            "cbct" if series.cone_beam else "ct",
            isocenter_mm=selection.pilot.isocenter_mm,
            rotation_deg=turn_deg,
        ),
    )


def _with_stated_dose(case: Case, selection: Selection, taken_today: bool) -> Case:
    """A lone CT was taken for the treatment's sake, and costs this plan nothing."""
    settings, pilot = selection.pilot, case.pilot
    if settings.dose_msv is not None:
        return replace(case, pilot_dose_msv=settings.dose_msv, pilot=replace(pilot, exposures=()))
    if settings.mas and pilot.kind in ("ct", "cbct"):
        exposure = PilotExposure(None, settings.kvp, np.array([settings.mas]))
        return replace(case, pilot=replace(pilot, exposures=(exposure,)))
    unknown = not pilot.exposures and (taken_today or pilot.kind != "ct")
    return replace(case, pilot=replace(pilot, dose_unknown=unknown))


def _joined(case: Case, planning: Series, choice: Choice, adrift: bool, progress: Progress) -> Case:
    from ffmservice.reconstruction.pilots import update  # slow to import

    links, align = choice.links, case.pilot.align
    loaded = load_ct(planning, part(progress, 0, 0.5))
    transform = links.transform(planning.frame_uid, planning.title)
    ct = loaded.volume.moved(transform)
    today = update.Today.of(case.ct, case.pilot)
    linked = not (adrift or links.is_assumed(planning.frame_uid))
    registered = linked and planning.frame_uid != links.frame_uid
    if align == "always" or (align == "auto" and not registered):
        progress("Finding the patient's shift", 0.5)
        shift, notes = today.accepted_shift(ct, linked, planning.title)
        if adrift:
            case = update.translated(case, -shift.mm)
            today = update.Today.of(case.ct, case.pilot)
            where = "({:.1f}, {:.1f}, {:.1f})".format(*case.pilot.isocenter_mm or ())
            notes[0] = CodedWarning(
                "PILOT_PLACED_BY_MATCH",
                f"By matching it to {planning.title}, the pilot's isocentre is at {where}.",
            )
        else:
            ct = ct.moved(shift.transform)
            links.place(planning.frame_uid, shift.transform @ transform)
    else:
        notes = today.check_placed(ct, planning.title)
    progress("Filling the pilot in", 0.8)
    filled = today.filled_in(ct)
    pilot = replace(case.pilot, depth_mm=today.depth_mm)
    return replace(
        case,
        ct=filled,
        pilot=pilot,
        warnings=(*update.standing(case), *loaded.warnings, *notes),
        input_digests=case.input_digests | {"planning_ct": loaded.digest},
    )
