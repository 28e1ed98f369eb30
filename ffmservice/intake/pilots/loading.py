"""Today's pilot, of any kind, joined with the planning CT if there is one."""

from dataclasses import replace

import numpy as np

from ffmservice.core.progress import Progress, part
from ffmservice.geometry.case import Case, Isocenter
from ffmservice.geometry.grid import Volume
from ffmservice.geometry.pilot import Pilot, PilotExposure
from ffmservice.intake.assembly import patient_of
from ffmservice.intake.catalog import Catalog
from ffmservice.intake.choice import Choice, choose_companions, choose_pilot
from ffmservice.intake.dicom.ct import load_ct
from ffmservice.intake.dicom.series import Series
from ffmservice.intake.selection import Selection


def load_pilot(catalog: Catalog, selection: Selection, progress: Progress) -> tuple[Case, Choice]:
    """The case without its structures, and the objects that they are to come from."""
    settings, raw = selection.pilot, None
    if catalog.rt_images or catalog.localizers or catalog.not_dicom or settings.kind != "auto":
        from ffmservice.intake.pilots.finding import find_raw_pilot  # slow to import

        raw = find_raw_pilot(catalog, selection)
    found = raw or choose_pilot(catalog, selection)
    series = found if isinstance(found, Series) else None
    # A volume in a frame of its own should come with its registration; raw data never do.
    unregistered = settings.align == "always" or (settings.align == "auto" and not series)
    choice = choose_companions(catalog, selection, found.files, series, unregistered)
    patient, notes = patient_of(choice, selection)
    reading = part(progress, 0, 0.5 if choice.planning else 1)
    if isinstance(found, Series):
        case = _volume(found, catalog, selection, reading)
    else:
        case = found.read(patient.position, unregistered and bool(choice.planning), reading)
    case = replace(case, patient=patient, warnings=(*case.warnings, *notes))
    case = _with_stated_dose(case, selection, taken_today=bool(choice.planning))
    if choice.planning:
        adrift = bool(raw and raw.adrift)
        case = _joined(case, choice.planning, choice, selection, adrift, part(progress, 0.5, 1))
    return case, choice


def with_pilot_isocenter(case: Case) -> Case:
    """Where nothing else names an isocentre, the scan stays where the pilot was taken."""
    if case.isocenters or case.pilot.isocenter_mm is None:
        return case
    return replace(case, isocenters=(Isocenter("Pilot", case.pilot.isocenter_mm, "point"),))


def _volume(series: Series, catalog: Catalog, selection: Selection, progress: Progress) -> Case:
    ct, warnings = load_ct(series, progress), []
    if len(catalog.series) > 1 and selection.series is None:
        warnings.append(
            f"Of {len(catalog.series)} CT series, {series.title} was taken as the pilot. "
            "--series chooses another."
        )
    return Case(
        ct.volume,
        warnings=(*warnings, *ct.warnings),
        input_digests={"pilot": ct.digest},
        pilot=Pilot(
            "cbct" if series.cone_beam else "ct", isocenter_mm=selection.pilot.isocenter_mm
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


def _joined(
    case: Case,
    planning: Series,
    choice: Choice,
    selection: Selection,
    adrift: bool,
    progress: Progress,
) -> Case:
    from ffmservice.reconstruction.pilots.update import (
        Today,
        standing,
        translated,
    )  # slow to import

    loaded, links, align = (
        load_ct(planning, part(progress, 0, 0.5)),
        choice.links,
        selection.pilot.align,
    )
    transform = links.transform(planning.frame_uid, planning.title)
    ct, today = (
        Volume(loaded.volume.values, loaded.volume.grid.moved(transform)),
        Today.of(case.ct, case.pilot),
    )
    linked = not (adrift or links.is_assumed(planning.frame_uid))
    registered = linked and planning.frame_uid != links.frame_uid
    notes = []
    if align == "always" or (align == "auto" and not registered):
        progress("Finding the patient's shift", 0.5)
        shift, notes = today.accepted_shift(ct, linked, planning.title)
        if adrift:
            case = translated(case, -shift.mm)
            today = Today.of(case.ct, case.pilot)
            where = "({:.1f}, {:.1f}, {:.1f})".format(*case.pilot.isocenter_mm or ())
            notes = [f"By matching it to {planning.title}, the pilot's isocentre is at {where}."]
        else:
            ct = Volume(ct.values, ct.grid.moved(shift.transform))
            if linked and shift.mm.any():
                notes[0] += " If the two are aligned already, give --pilot-set align=never."
            links.place(planning.frame_uid, shift.transform @ transform)
    progress("Filling the pilot in", 0.8)
    filled = today.filled_in(ct)
    pilot = replace(case.pilot, depth_mm=today.depth_mm)
    return replace(
        case,
        ct=filled,
        pilot=pilot,
        warnings=(*standing(case), *loaded.warnings, *notes),
        input_digests=case.input_digests | {"planning_ct": loaded.digest},
    )
