"""Today's pilot, of any kind and in any frame of reference, on top of an earlier plan."""

from dataclasses import replace

import numpy as np

from ffmservice.core.arrays import Array, Vector3
from ffmservice.core.errors import InputError
from ffmservice.core.progress import Progress
from ffmservice.core.warnings import CodedWarning, code_of
from ffmservice.dose.model import dose_model_from_arrays
from ffmservice.geometry.acquisition import Acquisition, Binning
from ffmservice.geometry.case import Case, Patient
from ffmservice.geometry.couch import CouchPose
from ffmservice.geometry.grid import Volume
from ffmservice.intake.patients import same_patient
from ffmservice.planning.model.anatomy import Anatomy
from ffmservice.planning.model.facts import OF_ONE_PILOT
from ffmservice.planning.model.transport import PatientTransport
from ffmservice.planning.options import PlanOptions
from ffmservice.planning.pilot.couch import couch_turn
from ffmservice.planning.pilot.dose import pilot_dose
from ffmservice.reconstruction.pilots.shift import Shift
from ffmservice.reconstruction.pilots.update import Today, standing, translated

_NEGLIGIBLE_TURN_DEG = 1.0
_TITLE = "the plan's CT"


def with_pilot(
    transport: PatientTransport,
    acquisition: Acquisition,
    options: PlanOptions,
    pilot: Case,
    earlier_couch: CouchPose,
    progress: Progress,
) -> tuple[PatientTransport, Acquisition, PlanOptions]:
    """All three in the pilot's frame. Structures, sensitivity and scatter follow the patient."""
    before = transport.anatomy
    _check_patient(before.patient, pilot.patient)
    turn_deg, couch, turned = couch_turn(pilot.pilot, options.couch, earlier_couch)
    options = options.changed(couch=couch)
    frame_uid = pilot.patient.frame_of_reference_uid
    same_frame = bool(frame_uid) and frame_uid == before.patient.frame_of_reference_uid
    progress("Finding the patient's shift", 0)
    today = Today.of(pilot.ct, pilot.pilot)
    shift, notes = _shift(today, before, same_frame)
    shift_mm = shift.mm
    if not frame_uid:  # it has no frame of its own, so it moves into the plan's
        pilot, shift_mm, notes = translated(pilot, -shift.mm), np.zeros(3), notes[1:]
        today = Today.of(pilot.ct, pilot.pilot)
    planned_mm = acquisition.isocenter_mm
    isocenter_mm, note = _isocenter(today, planned_mm, shift_mm, same_frame)
    acquisition = replace(acquisition, isocenter_mm=isocenter_mm, rotation_deg=turn_deg)

    progress("Filling the pilot in", 0.5)
    transform = replace(shift, mm=shift_mm).transform
    ct, hu = today.updated(*(v.moved(transform) for v in (before.ct, before.hu)))
    patient = (
        replace(before.patient, frame_of_reference_uid=frame_uid) if frame_uid else before.patient
    )
    anatomy = replace(before, patient=patient, ct=ct, hu=hu)
    dose_msv, unknown = pilot_dose(pilot, anatomy, acquisition, options)
    facts = before.facts
    stale = {each for each in facts.warnings if code_of(each) in OF_ONE_PILOT}
    kept = [each for each in facts.warnings if each not in {*stale, *facts.pilot_warnings}]
    new = [
        each for each in (*standing(pilot), *notes, *note, *turned, *unknown) if each not in kept
    ]
    low_mm, high_mm = np.add(facts.ct_z_mm, shift_mm[2]).tolist()
    facts = replace(
        facts,
        isocenter_source="pilot" if pilot.pilot.isocenter_mm else facts.isocenter_source,
        ct_z_mm=(low_mm, high_mm),
        pilot_dose_msv=dose_msv,
        pilot_isocenter_mm=None,  # the scan is where this pilot was
        pilot_warnings=tuple(new),
        warnings=tuple(dict.fromkeys(kept + new)),
        input_digests=facts.input_digests | {"todays_pilot": pilot.input_digests.get("pilot", "")},
    )

    # The scatter belongs to the patient, so the scan that it was simulated for moves with them.
    simulated = transport.binning.acquisition
    simulated = replace(simulated, isocenter_mm=_point(simulated.isocenter_mm + shift_mm))
    binning, table = Binning(simulated, transport.binning.shape), transport.table
    model = dose_model_from_arrays(transport.dose_model.to_arrays(), hu, table, binning.geometry())
    if options.scan_range_mm:
        options = options.changed(scan_range_mm=tuple(options.scan_range_mm + shift_mm[2]))
    if options.lesion and options.lesion.center_mm:
        center_mm = _point(options.lesion.center_mm + shift_mm)
        options = options.changed(lesion=options.lesion.changed(center_mm=center_mm))
    transport = PatientTransport(replace(anatomy, facts=facts), table, binning, lambda: model)
    return transport, acquisition, options


def _check_patient(planned: Patient, today: Patient) -> None:
    if not same_patient(planned, today):
        raise InputError(
            "PATIENT_MISMATCH",
            "The pilot belongs to another patient than the plan: the ID, name or birth date "
            "differs. Give this patient's pilot.",
        )
    if today.position and today.position != planned.position:
        raise InputError(
            "PATIENT_POSITION_MISMATCH",
            f"The patient lies {today.position} in the pilot, and {planned.position} in the plan. "
            "Make a new plan from the pilot and the planning CT.",
        )


def _shift(today: Today, before: Anatomy, same_frame: bool) -> tuple[Shift, list[str]]:
    """How far the patient has moved: by the clinic's word if there is one, else by the images."""
    align, matrix, ct = today.pilot.align, today.pilot.registration, measured_ct(before)
    # A plan that took a pilot may have moved its CT from where a registration expects it.
    as_scanned = not {"planning_ct", "todays_pilot"} & before.facts.input_digests.keys()
    if matrix is not None and as_scanned and align != "always":
        roi_mm = before.points_mm(before.roi).mean(axis=0)
        shift = Shift((matrix @ (*roi_mm, 1))[:3] - roi_mm, 1.0)
        notes: list[str] = [
            CodedWarning(
                "PILOT_SHIFTED",
                f"By the registration, the ROI lies {shift} from where it is in the plan's CT.",
            )
        ]
        turn_deg = np.degrees(np.arccos(np.clip((np.trace(matrix[:3, :3]) - 1) / 2, -1, 1)))
        if turn_deg > _NEGLIGIBLE_TURN_DEG:
            notes.append(
                CodedWarning(
                    "REGISTRATION_TURN_LEFT_OUT",
                    f"A replan leaves out the registration's turn of {turn_deg:.1f}°. A new "
                    "plan from the pilot, the planning CT and the registration applies it.",
                )
            )
        return shift, notes + today.check_placed(ct.moved(shift.transform), _TITLE)
    if align != "never":
        return today.accepted_shift(ct, same_frame, _TITLE)
    if not same_frame:
        raise InputError(
            "FRAME_OF_REFERENCE_MISMATCH",
            "The pilot is not in the plan's frame of reference, so its shift must be found from "
            "the images. Leave out --pilot-set align=never.",
        )
    return Shift(np.zeros(3), 1.0), today.check_placed(ct, _TITLE)


def measured_ct(anatomy: Anatomy) -> Volume:
    """The stored CT without the slices that were repeated past its ends."""
    grid, (low_mm, high_mm) = anatomy.ct.grid, anatomy.facts.ct_z_mm
    middles = [(index, *(np.array(grid.shape[1:]) / 2)) for index in range(grid.shape[0])]
    z_mm = grid.to_patient(middles)[:, 2]
    real = (z_mm > low_mm) & (z_mm < high_mm)
    return anatomy.ct.cropped(np.broadcast_to(real[:, None, None], grid.shape))


def _isocenter(
    today: Today, planned_mm: Vector3, shift_mm: Array, same_frame: bool
) -> tuple[Vector3, list[str]]:
    """The point of the pilot's frame that is at the machine's isocentre, and how sure that is."""
    if today.pilot.isocenter_mm is not None:
        return today.pilot.isocenter_mm, []
    if same_frame:
        return planned_mm, []
    if today.pilot.kind == "cbct" and today.depth_mm is not None:
        point, basis = (
            _point(today.depth_mm.grid.corners_mm().mean(axis=0), 1),
            "its field's centre",
        )
    else:
        point, basis = (
            _point(planned_mm + shift_mm, 1),
            "the plan's, carried along with the patient",
        )
    return point, [
        CodedWarning(
            "PILOT_ISOCENTER_ASSUMED",
            "The pilot states no isocentre, so it is taken to be {}: ({:g}, {:g}, {:g}). If the "
            "console reports another, give --pilot-set isocenter_mm=X,Y,Z.".format(basis, *point),
        )
    ]


def _point(mm: Array, decimals: int = 6) -> Vector3:
    x, y, z = (np.round(mm, decimals) + 0.0).tolist()
    return x, y, z
