"""The delivery record: adding read-back to it, and the fluence and dose that follow from it."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.errors import FfmError, InputError
from ffmservice.devices.program import Program
from ffmservice.v1 import controller_pb2 as pb
from ffmservice.v1 import delivery_pb2
from ffmservice.v1.delivery_pb2 import DeliveryRecord
from ffmservice.v1.schedule_pb2 import Schedule

if TYPE_CHECKING:
    from ffmservice.planning.result import Plan

FORMAT_VERSION = 1


class Breach(NamedTuple):
    """A reason to stop the beam."""

    cause: pb.StopCause.ValueType
    message: str


class ScoredDelivery(NamedTuple):
    """What `score_delivery` returns."""

    record: DeliveryRecord
    """With its dose."""
    fluence: Array
    """[views, rows, columns]: the photons really sent, on the plan's design sinogram."""


def is_final(record: DeliveryRecord) -> bool:
    """Whether the record holds every exposed frame, and can no longer change."""
    return record.outcome in (
        delivery_pb2.DELIVERY_OUTCOME_COMPLETED,
        delivery_pb2.DELIVERY_OUTCOME_STOPPED,
    )


def copy_for(record: DeliveryRecord, schedule: Schedule) -> DeliveryRecord:
    """A copy to work on, of a record that must belong to `schedule`."""
    if record.format_version != FORMAT_VERSION:
        raise InputError(
            "FORMAT_VERSION_UNKNOWN",
            f"The delivery record has format {record.format_version}; this release reads "
            f"{FORMAT_VERSION}. Upgrade ffmservice.",
        )
    if record.schedule_digest != schedule.digest:
        raise InputError("RECORD_MISMATCH", "The delivery record belongs to another schedule.")
    copy = DeliveryRecord()
    copy.CopyFrom(record)
    return copy


def add_frames(
    record: DeliveryRecord, frames: Sequence[pb.FrameReadBack], schedule: Schedule
) -> None:
    """Append the next frames of the read-back, and bring the record's totals up to date."""
    if not frames:
        return
    first, controls = len(record.frames), len(schedule.control_names)
    for index, frame in enumerate(frames, first):
        values = np.array([frame.tube_current_ma, frame.pulse_ms, *frame.controls_mm])
        expected = frame.frame == index < len(schedule.frames) and len(values) == controls + 2
        if not (expected and np.isfinite(values).all() and values[:2].min() >= 0):
            raise FfmError(
                "READ_BACK_INVALID", f"The controller's read-back of frame {index} makes no sense."
            )
    errors_mm = _position_errors_mm(frames, schedule).max(axis=0)
    earlier_mm = list(record.largest_position_errors_mm) or np.zeros(controls)
    record.largest_position_errors_mm[:] = np.maximum(errors_mm, earlier_mm)
    record.exposure_mas += sum(frame.tube_current_ma * frame.pulse_ms for frame in frames) / 1000
    record.frames.extend(frames)
    record.exposed_frames = len(record.frames)
    record.ClearField("dose")


def first_breach(
    frames: Sequence[pb.FrameReadBack], schedule: Schedule, interlocks: pb.Interlocks
) -> Breach | None:
    """The first of `frames` that was exposed outside the tolerances, if there is one."""
    errors_mm = _position_errors_mm(frames, schedule)
    outside = errors_mm > np.array(interlocks.position_tolerances_mm)
    for row, frame in enumerate(frames):
        for axis in np.flatnonzero(outside[row]):
            return Breach(
                pb.STOP_CAUSE_POSITION_OUT_OF_TOLERANCE,
                f"Frame {frame.frame} was exposed with {schedule.control_names[axis]} "
                f"{errors_mm[row, axis]:.3g} mm off.",
            )
        planned = schedule.frames[frame.frame]
        share = frame.tube_current_ma * frame.pulse_ms / planned.tube_current_ma / planned.pulse_ms
        if abs(share - 1) > interlocks.exposure_tolerance:
            return Breach(
                pb.STOP_CAUSE_EXPOSURE_OUT_OF_TOLERANCE,
                f"Frame {frame.frame} had {share:.0%} of its scheduled exposure.",
            )
    return None


def _position_errors_mm(frames: Sequence[pb.FrameReadBack], schedule: Schedule) -> Array:
    measured = np.array([frame.controls_mm[:] for frame in frames])
    planned = np.array([schedule.frames[frame.frame].controls_mm[:] for frame in frames])
    return np.abs(measured - planned).reshape(len(frames), len(schedule.control_names))


def read_back_program(planned: Program, frames: Sequence[pb.FrameReadBack]) -> Program:
    """`planned` as it was really played. Frames that were not exposed have no current."""
    controls_mm, pulse_ms = planned.controls_mm.astype(float), planned.pulse_ms.astype(float)
    current_ma = np.zeros(len(pulse_ms))
    for frame in frames:
        controls_mm[frame.frame] = frame.controls_mm
        current_ma[frame.frame], pulse_ms[frame.frame] = frame.tube_current_ma, frame.pulse_ms
    # An encoder can read a little past the end of travel; the control cannot be there.
    axes = planned.device.axes
    controls_mm = np.clip(controls_mm, [a.min_mm for a in axes], [a.max_mm for a in axes])
    return Program(planned.acquisition, planned.device, controls_mm, current_ma, pulse_ms)


def score_delivery(plan: "Plan", record: DeliveryRecord) -> ScoredDelivery:
    """Work out the fluence really sent and the dose really given.

    Args:
        plan: The plan that was delivered. Its model of the patient gives the dose.
        record: With the frames that were read back. It is left unchanged.

    Returns:
        A copy of the record with its `dose`, and the fluence.

    Raises:
        InputError: The record is another schedule's (RECORD_MISMATCH), or of an unknown format.
    """
    scored, played = copy_for(record, plan.schedule), read_back_program(plan.program, record.frames)
    planned, sent = plan.exposure(plan.program), plan.exposure(played)
    at_most = sent
    if not is_final(record) and record.outcome != delivery_pb2.DELIVERY_OUTCOME_PREPARED:
        known = len(record.frames)
        current_ma = np.r_[played.current_ma[:known], plan.program.current_ma[known:]]
        at_most = plan.exposure(dataclasses.replace(played, current_ma=current_ma))
    scored.dose.CopyFrom(
        delivery_pb2.DeliveredDose(
            effective_dose_msv=sent.effective_dose_msv,
            effective_dose_at_most_msv=at_most.effective_dose_msv,
            planned_effective_dose_msv=planned.effective_dose_msv,
            organ_doses_mgy=sent.organ_doses_mgy,
            photons=sent.fluence.sum(),
            fluence_error=np.abs(sent.fluence - planned.fluence).sum() / planned.fluence.sum(),
        )
    )
    return ScoredDelivery(scored, sent.fluence)
