"""Measuring how a replan differs from a plan that it descends from."""

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.geometry.case import Case, Patient
from ffmservice.geometry.departure import Departure, PilotMatch
from ffmservice.geometry.pilot import wrapped_deg
from ffmservice.geometry.position import room_axes
from ffmservice.planning.model.placement import always_seen
from ffmservice.planning.result import Plan

_AXES = "lateral_mm", "longitudinal_mm", "vertical_mm", "pitch_deg", "roll_deg", "rotation_deg"
_ROI_POINTS = 20_000


def departure(origin: Plan, made: Plan, pilot: Case | None) -> Departure:
    """Compare `made`, a replan on `pilot`, with `origin`, however many replans lie between them.

    It does not need the replan's summary, so it does not hold the schedule back.
    """
    before, now = origin.program.acquisition, made.program.acquisition
    points_mm = _roi_points_mm(origin)
    # A replan moves the ROI with the patient, which ties the two frames together.
    shift_mm = _roi_voxels_mm(made).mean(axis=0) - _roi_voxels_mm(origin).mean(axis=0)
    through_mm = np.subtract(now.isocenter_mm, before.isocenter_mm) - shift_mm
    move_mm = -room_axes(now.patient_position) @ through_mm
    turn_deg = wrapped_deg(np.subtract(now.rotation_deg, before.rotation_deg))
    return Departure(
        (
            origin.summary["effective_dose_msv"],
            made._beamlets().total(made._model.dose.effective_msv),
        ),
        (
            float(always_seen(before, points_mm).mean()),
            float(always_seen(now, points_mm + shift_mm).mean()),
        ),
        dict(zip(_AXES, (*move_mm.tolist(), *turn_deg), strict=True)),
        _pilot_match(origin, pilot, shift_mm) if pilot else None,
    )


def _roi_voxels_mm(plan: Plan) -> Array:
    return plan._model.anatomy.points_mm(plan._model.anatomy.roi)


def _roi_points_mm(plan: Plan) -> Array:
    """Spread through the voxels, so that a small move cannot lose a whole slice at once."""
    anatomy, draw = plan._model.anatomy, np.random.default_rng(0)
    centers_mm = draw.choice(_roi_voxels_mm(plan), _ROI_POINTS)
    within = draw.uniform(-0.5, 0.5, centers_mm.shape)
    return np.asarray(centers_mm + within @ anatomy.hu.grid.affine[:3, :3].T)


def _pilot_match(origin: Plan, pilot: Case, shift_mm: Array) -> PilotMatch:
    from ffmservice.planning.pilot.update import measured_ct  # slow to import
    from ffmservice.reconstruction.pilots.shift import Shift
    from ffmservice.reconstruction.pilots.update import Today

    # A pilot with no frame of its own was placed by its images alone.
    framed = bool(pilot.patient.frame_of_reference_uid)
    ct = measured_ct(origin._model.anatomy).moved(Shift(shift_mm, 1.0).transform)
    match = Today.of(pilot.ct, pilot.pilot).match(ct, framed)
    return PilotMatch(
        _names(pilot.patient, origin.patient),
        match.shift.correlation,
        match.overlap,
        float(np.linalg.norm(match.shift.mm)) if framed else 0.0,
    )


def _names(stated: Patient, planned: Patient) -> bool:
    """A replan has refused whatever differs, so what both state agrees."""
    both = stated, planned
    return all(each.id for each in both) or all(each.name and each.birth_date for each in both)
