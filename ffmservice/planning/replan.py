"""The daily workflow: yesterday's plan, for today's couch or pilot."""

from dataclasses import replace

import numpy as np

from ffmservice.core.errors import InputError
from ffmservice.core.progress import Progress, part, silent
from ffmservice.core.threads import one_blas_thread
from ffmservice.export.schedule import to_schedule
from ffmservice.geometry.acquisition import Acquisition
from ffmservice.geometry.case import Case
from ffmservice.geometry.couch import CouchPose
from ffmservice.geometry.position import room_axes
from ffmservice.planning.evaluation.assessment import assess
from ffmservice.planning.model.placement import aim
from ffmservice.planning.model.scan_model import ScanModel
from ffmservice.planning.model.transport import PatientTransport
from ffmservice.planning.optimise.design import Design, path_of
from ffmservice.planning.options import Prior
from ffmservice.planning.pilot.couch import LARGEST_TURN_DEG
from ffmservice.planning.planner import fast_scan
from ffmservice.planning.result import Plan

# Within these, the scatter that was simulated for the first plan still holds.
_REUSE_MM = 30.0
_REUSE_DEG = 0.5, 5.0, 0.5
"""Pitch, roll and rotation. A tilt of the field's edge costs the organs there 3% a degree."""


@one_blas_thread()
def replan(
    earlier: Plan, couch: CouchPose, pilot: Case | None = None, progress: Progress = silent
) -> Plan:
    """Plan again with the couch at `couch`, and with `pilot`, taken there, if it is given.

    A replan always takes the fast engine, and keeps the protocol that a search chose. Its
    schedule is ready on return; its summary is worked out when it is first asked for.

    Args:
        earlier: The plan whose options, anatomy and transport are reused.
        couch: The couch's read-out now, on the same scale as `earlier.options.couch`.
        pilot: Today's images, from `read_pilot`.
        progress: As for `plan`.

    Returns:
        A new plan. `earlier` is not changed.

    Raises:
        InputError: The pilot does not belong to the plan, or the ROI has left the beam.
        InfeasibleError: No schedule keeps all the limits.
    """
    before = earlier._model
    options = before.options.changed(
        couch=couch,
        reconstruction=before.options.planned_reconstruction,
        refine=False,
        prior=Prior(),
        search_arc_start=False,
        search_kvp=(),
        search_protocol=False,
    )
    acquisition = _moved(before.acquisition, before.options.couch, couch)
    transport = before.transport
    if pilot is not None:
        from ffmservice.planning.pilot.update import with_pilot  # slow to import

        updating = part(progress, 0, 0.3)
        transport, acquisition, options = with_pilot(
            transport, acquisition, options, pilot, before.options.couch, updating
        )
    acquisition = aim(acquisition, transport.anatomy, options)
    if not _near(acquisition, transport.binning.acquisition):
        report = part(progress, 0.3, 0.6)
        transport = PatientTransport.simulate(transport.anatomy, acquisition, options, report)
    model = ScanModel(transport, acquisition, options)
    start = None
    if model.binning.shape[0] == before.binning.shape[0] and earlier.program.device.deliverable:
        model.prepare(earlier.program.device)
        start = Design(model.beam.protocol, path_of(earlier.program, before.binning))
    scan = fast_scan(model, part(progress, 0.6, 1), start)
    patient, reconstruction = model.anatomy.patient, options.planned_reconstruction
    schedule = to_schedule(scan.program, patient, options.couch, reconstruction)
    return Plan(
        model,
        schedule,
        scan.program,
        lambda: scan.beamlets,
        lambda: assess(model, scan, schedule.digest, silent),
    )


def _moved(acquisition: Acquisition, old: CouchPose, new: CouchPose) -> Acquisition:
    """The couch carries the patient, so the isocentre moves through them the other way."""

    def change(*names: str) -> list[float]:
        return [getattr(new, name) - getattr(old, name) for name in names]

    shift_mm = change("lateral_mm", "longitudinal_mm", "vertical_mm")
    x, y, z = acquisition.isocenter_mm - shift_mm @ room_axes(acquisition.patient_position)
    turn_deg = np.add(acquisition.rotation_deg, change("pitch_deg", "roll_deg", "rotation_deg"))
    pitch, roll, rotation = np.round((turn_deg + 180) % 360 - 180, 6).tolist()
    if max(abs(pitch), abs(roll), abs(rotation)) > LARGEST_TURN_DEG:
        raise InputError(
            "COUCH_TURNED_TOO_FAR",
            f"The couch has turned by more than {LARGEST_TURN_DEG:g}° since the pilot. "
            "Take a new pilot, and plan from that.",
        )
    isocenter_mm = round(float(x), 6), round(float(y), 6), round(float(z), 6)
    return replace(acquisition, isocenter_mm=isocenter_mm, rotation_deg=(pitch, roll, rotation))


def _near(one: Acquisition, other: Acquisition) -> bool:
    lengths_mm = [np.ptp(each.field_mm) + np.ptp(each.travel_mm) for each in (one, other)]
    return bool(
        np.linalg.norm(np.subtract(one.isocenter_mm, other.isocenter_mm)) <= _REUSE_MM
        and np.all(np.abs(np.subtract(one.rotation_deg, other.rotation_deg)) <= _REUSE_DEG)
        and abs(lengths_mm[0] - lengths_mm[1]) <= _REUSE_MM
    )
