"""Running a delivery: prepare it, watch over it, and settle its record whatever happens."""

import time
from collections.abc import Callable

from ffmservice.core.errors import CancelledError, FfmError, InputError
from ffmservice.core.progress import Progress, silent
from ffmservice.delivery.checks import check_context, check_schedule, interlocks_for
from ffmservice.delivery.link import ENDED, PROTOCOL_VERSION, Link, prepare_requests
from ffmservice.delivery.record import (
    FORMAT_VERSION,
    Breach,
    add_frames,
    copy_for,
    first_breach,
    is_final,
)
from ffmservice.v1 import controller_pb2 as pb
from ffmservice.v1.delivery_pb2 import (
    DELIVERY_OUTCOME_COMPLETED,
    DELIVERY_OUTCOME_PREPARED,
    DELIVERY_OUTCOME_RUNNING,
    DELIVERY_OUTCOME_STOPPED,
    DELIVERY_OUTCOME_UNCONFIRMED,
    DeliveryRecord,
)
from ffmservice.v1.schedule_pb2 import ScanContext, Schedule

Persist = Callable[[DeliveryRecord], None]
"""Stores the record before it returns. The record goes on changing, so it must not be kept."""

_TICK_S = 0.05
_PERSIST_S = 0.5
_MOST_ID_BYTES = 128
_RESTARTED = Breach(pb.STOP_CAUSE_SERVER_FAULT, "The server was restarted during the delivery.")
_CANCELLED = Breach(pb.STOP_CAUSE_CANCELLED, "The delivery was cancelled.")


def prepare_delivery(
    link: Link, delivery_id: str, schedule: Schedule, reported: ScanContext
) -> DeliveryRecord:
    """Check the schedule against the room that the console reports, and load it.

    Nothing is exposed.

    Args:
        link: The controller.
        delivery_id: Up to 128 bytes. However often it is sent, one id exposes at most once.
        schedule: What to play.
        reported: The patient and the room as they are now.

    Returns:
        A record that is PREPARED, or RUNNING if the controller has begun or ended this id before.

    Raises:
        FfmError: A check has failed, or the controller refuses or does not answer. docs/delivery.md
            lists the reasons.
    """
    if not 0 < len(delivery_id.encode()) <= _MOST_ID_BYTES:
        raise InputError("DELIVERY_ID_INVALID", f"A delivery's id has 1 to {_MOST_ID_BYTES} bytes.")
    interlocks = interlocks_for(check_schedule(schedule), link.settings)
    check_context(schedule.context, reported, link.settings.tolerances)
    controller = link.describe()
    _check_controller(controller, schedule.context)
    status = link.prepare(prepare_requests(delivery_id, schedule, interlocks))
    fresh = status.state == pb.CONTROLLER_STATE_PREPARED
    record = DeliveryRecord(
        format_version=FORMAT_VERSION,
        delivery_id=delivery_id,
        schedule_digest=schedule.digest,
        reported_context=reported,
        controller_model=controller.model,
        simulated=controller.simulated,
        interlocks=interlocks,
        outcome=DELIVERY_OUTCOME_PREPARED if fresh else DELIVERY_OUTCOME_RUNNING,
        planned_frames=len(schedule.frames),
        control_names=schedule.control_names,
    )
    record.prepare_time.GetCurrentTime()
    return record


def _check_controller(controller: pb.DescribeResponse, context: ScanContext) -> None:
    if controller.protocol_version != PROTOCOL_VERSION:
        raise InputError(
            "CONTROLLER_MISMATCH",
            f"The controller speaks protocol {controller.protocol_version}, and this release "
            f"{PROTOCOL_VERSION}. Upgrade the older one.",
        )
    if (controller.device, controller.device_digest) != (context.device, context.device_digest):
        other = "with other settings" if controller.device == context.device else "instead"
        raise InputError(
            "CONTROLLER_MISMATCH",
            f"The schedule is for the device {context.device!r}, but the controller drives "
            f"{controller.device[:80]!r} {other}. Plan with the controller's device and settings.",
        )


def run_delivery(
    link: Link,
    record: DeliveryRecord,
    schedule: Schedule,
    progress: Progress = silent,
    persist: Persist = lambda record: None,
) -> DeliveryRecord:
    """Play a prepared delivery to its end.

    The callbacks run between heartbeats, so one that takes longer than the lease stops the beam.
    Any exception from them but a cancel stops it too, and is raised once the record is stored.

    Args:
        link: The controller.
        record: The delivery's latest record, which is left unchanged.
        schedule: The schedule that it was prepared with.
        progress: Called with the share of frames exposed. It cancels by raising CancelledError.
        persist: Stores the record before the kickoff, twice a second, and at the end.

    Returns:
        The record, without a dose. A fault or a cancel raises nothing, and shows in its `outcome`.

    Raises:
        InputError: The record is another schedule's (RECORD_MISMATCH), or of an unknown format.
    """
    if is_final(record) or record.outcome == DELIVERY_OUTCOME_UNCONFIRMED:
        return recover_delivery(link, record, schedule)
    record = copy_for(record, schedule)
    try:
        progress("Starting", 0.0)
        # Stored first: a record that says "prepared" must prove that nothing was exposed.
        record.outcome = DELIVERY_OUTCOME_RUNNING
        if not record.HasField("start_time"):
            record.start_time.GetCurrentTime()
        persist(record)
        breach = _watch(link, record, schedule, progress, persist)
    except CancelledError:
        breach = _CANCELLED
    except BaseException as error:
        failed = Breach(pb.STOP_CAUSE_SERVER_FAULT, f"The server failed: {type(error).__name__}.")
        _settle(link, record, schedule, failed if isinstance(error, Exception) else _CANCELLED)
        persist(record)
        raise
    _settle(link, record, schedule, breach)
    persist(record)
    return record


def stop_delivery(link: Link, record: DeliveryRecord, schedule: Schedule) -> DeliveryRecord:
    """Cancel a delivery, or free the device from one that is only prepared.

    Args:
        link: The controller.
        record: The delivery's latest record, which is left unchanged.
        schedule: The schedule that it was prepared with.

    Returns:
        The completed record, as from `recover_delivery`. But a PREPARED record is believed, so it
        ends as STOPPED even if the controller does not answer.

    Raises:
        InputError: The record is another schedule's (RECORD_MISMATCH), or of an unknown format.
    """
    return _settled_copy(link, record, schedule, _CANCELLED)


def recover_delivery(link: Link, record: DeliveryRecord, schedule: Schedule) -> DeliveryRecord:
    """After a crash or a lost link: stop the beam, and complete the record from the controller.

    It never resumes.

    Args:
        link: The controller.
        record: The delivery's latest record, which is left unchanged.
        schedule: The schedule that it was prepared with.

    Returns:
        The completed record. With no account from the controller it is UNCONFIRMED: ask again.

    Raises:
        InputError: The record is another schedule's (RECORD_MISMATCH), or of an unknown format.
    """
    earlier = Breach(record.stop_cause, record.message) if record.stop_cause else _RESTARTED
    return _settled_copy(link, record, schedule, earlier, may_be_stale=True)


def _settled_copy(
    link: Link,
    record: DeliveryRecord,
    schedule: Schedule,
    breach: Breach,
    may_be_stale: bool = False,
) -> DeliveryRecord:
    record = copy_for(record, schedule)
    if not is_final(record):
        _settle(link, record, schedule, breach, may_be_stale)
    return record


def _watch(
    link: Link, record: DeliveryRecord, schedule: Schedule, progress: Progress, persist: Persist
) -> Breach:
    """Keep the lease alive until the scan ends or must end. Returns what to tell Stop."""
    name, started, stored_frames = record.delivery_id, False, 0
    heard = advanced = time.monotonic()
    stored = heard - _PERSIST_S
    while True:
        known = len(record.frames)
        try:
            if started:
                link.heartbeat(name)
            else:
                link.kickoff(name)
            started = True
            status = link.complete(name, _TICK_S)
            if status.state in ENDED:
                return Breach(status.stop_cause, status.message)
            frames = link.read_page(name, known).frames
            add_frames(record, frames, schedule)
            heard = time.monotonic()
        except FfmError as error:
            if error.reason != "CONTROLLER_UNREACHABLE":
                return Breach(pb.STOP_CAUSE_CONTROLLER_FAULT, error.message)
            if time.monotonic() - heard > record.interlocks.lease_s:
                return Breach(pb.STOP_CAUSE_CONTROLLER_LOST, error.message)
            time.sleep(_TICK_S)
        # The controller should have stopped by itself; this is the second line of defence.
        if breach := first_breach(record.frames[known:], schedule, record.interlocks):
            return breach
        if len(record.frames) > known:
            advanced = heard
        elif heard - advanced > link.settings.stall_s:
            return Breach(pb.STOP_CAUSE_STALLED, f"No frame came for {link.settings.stall_s:g} s.")
        progress("Delivering", len(record.frames) / record.planned_frames)
        if len(record.frames) > stored_frames and time.monotonic() - stored >= _PERSIST_S:
            persist(record)
            stored, stored_frames = time.monotonic(), len(record.frames)


def _settle(
    link: Link,
    record: DeliveryRecord,
    schedule: Schedule,
    breach: Breach,
    may_be_stale: bool = False,
) -> None:
    """Stop the beam, fetch the rest of the read-back, and give the record its outcome.

    A record that `may_be_stale` can come from a backup that is older than the scan, so only the
    controller can tell that it was never started.
    """
    looks_unstarted = record.outcome != DELIVERY_OUTCOME_RUNNING and not (
        record.HasField("start_time") or record.frames
    )
    never_started = record.outcome == DELIVERY_OUTCOME_PREPARED and not may_be_stale
    record.ClearField("dose")
    # Whether or not the controller answers, by then its lease has run out and the beam is off.
    lease_end = time.monotonic() + record.interlocks.lease_s
    while True:
        try:
            status = _final_account(link, record, schedule, breach)
        except FfmError as error:
            if never_started or (looks_unstarted and error.reason == "DELIVERY_UNKNOWN"):
                record.outcome = DELIVERY_OUTCOME_STOPPED
                record.stop_cause, record.message = breach
            elif time.monotonic() < lease_end:
                time.sleep(2 * _TICK_S)
                continue
            elif record.outcome != DELIVERY_OUTCOME_UNCONFIRMED:
                record.outcome = DELIVERY_OUTCOME_UNCONFIRMED
                record.stop_cause = breach.cause or pb.STOP_CAUSE_CONTROLLER_LOST
                record.message = breach.message or error.message
        else:
            _take_outcome(record, schedule, status)
        record.end_time.GetCurrentTime()
        return


def _final_account(
    link: Link, record: DeliveryRecord, schedule: Schedule, breach: Breach
) -> pb.ControllerStatus:
    status = link.stop(record.delivery_id, *breach)
    if status.schedule_digest != schedule.digest or status.state not in ENDED:
        raise FfmError("READ_BACK_INVALID", "The controller did not confirm the stop.")
    while len(record.frames) < status.exposed_frames:
        frames = link.read_page(record.delivery_id, len(record.frames)).frames
        if not frames:
            break
        add_frames(record, frames, schedule)
    completed = status.state == pb.CONTROLLER_STATE_COMPLETED
    if len(record.frames) != (record.planned_frames if completed else status.exposed_frames):
        raise FfmError(
            "READ_BACK_INVALID", "The controller's read-back does not match its count of frames."
        )
    return status


def _take_outcome(record: DeliveryRecord, schedule: Schedule, status: pb.ControllerStatus) -> None:
    breach = first_breach(record.frames, schedule, record.interlocks)
    if status.state == pb.CONTROLLER_STATE_STOPPED:
        breach = breach or Breach(status.stop_cause, status.message[:600])
    record.outcome = DELIVERY_OUTCOME_STOPPED if breach else DELIVERY_OUTCOME_COMPLETED
    record.stop_cause, record.message = breach or (pb.STOP_CAUSE_UNSPECIFIED, "")
