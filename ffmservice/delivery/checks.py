"""What must hold before any exposure."""

import math

import numpy as np

from ffmservice.core.errors import InputError
from ffmservice.delivery.settings import LinkSettings, Tolerances
from ffmservice.devices.motion import is_continuous
from ffmservice.devices.program import Program
from ffmservice.export.schedule import schedule_digest, to_program
from ffmservice.v1.controller_pb2 import Interlocks
from ffmservice.v1.schedule_pb2 import ScanContext, Schedule

_SAME_TEXT = {
    "patient_id": "the patient",
    "frame_of_reference_uid": "the frame of reference",
    "patient_position": "the patient position",
    "scanner": "the scanner",
    "scanner_digest": "the scanner's settings",
    "device": "the device",
    "device_digest": "the device's settings",
}


def check_schedule(schedule: Schedule) -> Program:
    """Return the program of a schedule that is unchanged, deliverable and inside every limit.

    Raises:
        InputError: SCHEDULE_DIGEST_MISMATCH, SCHEDULE_NOT_DELIVERABLE or SCHEDULE_INVALID.
    """
    if schedule.digest != schedule_digest(schedule):
        raise InputError(
            "SCHEDULE_DIGEST_MISMATCH", "The schedule was changed after planning. Plan it again."
        )
    program = to_program(schedule)
    if not (schedule.deliverable and program.device.deliverable):
        raise InputError(
            "SCHEDULE_NOT_DELIVERABLE",
            f"No hardware can play the device {program.device.name!r}. Plan for a real one.",
        )
    if faults := program.violations() or _contradictions(schedule, program):
        raise InputError("SCHEDULE_INVALID", f"{' '.join(faults[:3])} Plan it again.")
    return program


def _contradictions(schedule: Schedule, program: Program) -> list[str]:
    acquisition, context, frames = program.acquisition, schedule.context, schedule.frames
    protocol, numbers = acquisition.scanner.protocol, np.arange(len(frames))
    angles_deg = np.array([frame.source_angle_deg for frame in frames])
    turns_deg = np.r_[
        angles_deg - acquisition.angle_deg(numbers),
        context.start_angle_deg - protocol.start_angle_deg,
    ]
    offsets_mm = [frame.couch_offset_mm for frame in frames]
    voltages_kv = {context.tube_voltage_kv, *(frame.tube_voltage_kv for frame in frames)}
    agrees = {
        "scanner digest": context.scanner_digest == acquisition.scanner.digest(),
        "device digest": context.device_digest == program.device.settings.digest(),
        "control names": list(schedule.control_names) == [a.name for a in program.device.axes],
        "tube voltage": voltages_kv == {protocol.kvp},
        "angles": context.arc_deg == protocol.arc_deg
        and np.allclose((turns_deg + 180) % 360, 180, rtol=0, atol=1e-3),
        "couch travel": np.allclose(offsets_mm, acquisition.couch_offset_mm(numbers), atol=1e-3),
    }
    return [
        f"The schedule's settings contradict its {what}." for what in agrees if not agrees[what]
    ]


def check_context(
    planned: ScanContext, reported: ScanContext, tolerances: Tolerances | None = None
) -> None:
    """Refuse a room that differs from the plan.

    Args:
        planned: The schedule's context.
        reported: What the console reports now.
        tolerances: How far the numbers may differ; by default as in `Tolerances`.

    Raises:
        InputError: CONTEXT_MISMATCH. Its metadata `fields` lists what differs, and its message
            holds nothing that names a patient.
    """
    limits = tolerances or Tolerances()
    faults = {
        field: f"{what} is not as planned"
        for field, what in _SAME_TEXT.items()
        if getattr(planned, field).strip() != getattr(reported, field).strip()
    }
    if "scanner" in faults:
        faults["scanner"] = f"the scanner is not set to the mode {planned.scanner[:80]!r}"
    was, now = planned.couch, reported.couch
    couch_mm = math.hypot(
        now.lateral_mm - was.lateral_mm,
        now.longitudinal_mm - was.longitudinal_mm,
        now.vertical_mm - was.vertical_mm,
    )
    isocenter_mm = math.dist(
        *((c.isocenter.x_mm, c.isocenter.y_mm, c.isocenter.z_mm) for c in (planned, reported))
    )
    angle, start_deg = (limits.angle_deg, "°"), reported.start_angle_deg - planned.start_angle_deg
    voltage_kv = abs(reported.tube_voltage_kv - planned.tube_voltage_kv)
    for field, what, error, limit, unit in (
        ("isocenter", "the isocentre", isocenter_mm, limits.position_mm, " mm"),
        ("couch", "the couch", couch_mm, limits.position_mm, " mm"),
        ("couch.rotation_deg", "its rotation", _turn(now.rotation_deg - was.rotation_deg), *angle),
        ("couch.pitch_deg", "its pitch", _turn(now.pitch_deg - was.pitch_deg), *angle),
        ("couch.roll_deg", "its roll", _turn(now.roll_deg - was.roll_deg), *angle),
        ("start_angle_deg", "the arc's start", _turn(start_deg), *angle),
        ("arc_deg", "the arc", abs(reported.arc_deg - planned.arc_deg), *angle),
        ("tube_voltage_kv", "the tube voltage", voltage_kv, limits.voltage_kv, " kV"),
    ):
        if not error <= limit + 1e-9:
            name = what.replace("its", "the couch's")
            faults[field] = f"{name} is {error:.3g}{unit} off (at most {limit:g}{unit})"
    for field, present in (
        ("isocenter", reported.HasField("isocenter")),
        ("couch", reported.HasField("couch")),
    ):
        if not present:
            faults[field] = f"the console did not report the field {field}"
    if faults:
        raise InputError(
            "CONTEXT_MISMATCH",
            f"The room does not match the schedule: {'; '.join(faults.values())}. "
            "Restore the set-up, or plan again for this one.",
            fields=",".join(faults),
        )


def _turn(difference_deg: float) -> float:
    return abs((difference_deg + 180) % 360 - 180)


def interlocks_for(program: Program, settings: LinkSettings) -> Interlocks:
    """The limits that the controller, and the server after it, hold a delivery to."""
    protocol, tolerances_mm = program.acquisition.scanner.protocol, []
    for axis in program.device.axes:
        rates = axis.frame_steps(protocol)
        tolerance_mm = settings.tolerances.control_share * (axis.max_mm - axis.min_mm)
        if min(rates) < 1:  # one step takes several frames
            tolerance_mm += axis.step_mm
        if is_continuous(protocol):  # the control moves this far during half a frame
            tolerance_mm += max(rates) * axis.step_mm / 2
        tolerances_mm.append(tolerance_mm)
    return Interlocks(
        position_tolerances_mm=tolerances_mm,
        exposure_tolerance=settings.tolerances.exposure_share,
        lease_s=settings.lease_s,
        hold_s=settings.hold_s,
    )
