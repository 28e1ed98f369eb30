"""Checks that a controller keeps the rules of controller.proto. They make it expose."""

import contextlib
import dataclasses
import time
import uuid
from collections.abc import Callable, Iterator
from typing import Any

from ffmservice.core.errors import FfmError, InputError
from ffmservice.core.progress import Progress, silent
from ffmservice.delivery.checks import interlocks_for
from ffmservice.delivery.link import ENDED, PROTOCOL_VERSION, Link, prepare_requests
from ffmservice.delivery.run import prepare_delivery, run_delivery
from ffmservice.devices.base import Device
from ffmservice.devices.conformance import Finding, UntestedError, finding, require, sweep
from ffmservice.devices.program import Program
from ffmservice.export.schedule import schedule_digest, to_schedule
from ffmservice.geometry.case import Patient
from ffmservice.geometry.couch import CouchPose
from ffmservice.v1 import controller_pb2 as pb
from ffmservice.v1.delivery_pb2 import DELIVERY_OUTCOME_COMPLETED
from ffmservice.v1.schedule_pb2 import Schedule

_SHORT_S = 0.2
_PATIENCE_S = 5.0


def check_controller(
    link: Link, device: Device[Any], allow_exposure: bool = False, progress: Progress = silent
) -> list[Finding]:
    """Try every rule that can be seen from outside. It plays one whole scan and the start of two.

    Args:
        link: The controller.
        device: The device that it drives, with the same settings.
        allow_exposure: Whether a controller that is not simulated may be tried.
        progress: Called before each check.

    Returns:
        One finding for each check. A broken rule is a finding, and raises nothing.

    Raises:
        FfmError: EXPOSURE_NOT_ALLOWED, DEVICE_BUSY or CONTROLLER_UNREACHABLE.
    """
    controller = link.describe()
    if not (controller.simulated or allow_exposure):
        raise InputError(
            "EXPOSURE_NOT_ALLOWED",
            "This controller is not simulated, and the checks make it expose. "
            "Clear the room or disconnect the tube, then add --allow-exposure.",
        )
    if controller.active_delivery_id:
        raise FfmError("DEVICE_BUSY", "The controller has a delivery. Wait until it has ended.")
    checks = _describes, _unknown_ids, _whole_schedules, _limits, _settings, _reserves, _holds
    findings: list[Finding] = []
    for check in (everything := (*checks, _stops, _lease, _delivers)):
        progress(check.__doc__ or "", len(findings) / len(everything))
        with contextlib.closing(_Trial(link, device)) as trial:
            findings.append(finding(check, trial))
    return findings


def _schedule_of(program: Program) -> Schedule:
    return to_schedule(program, Patient(id="CONFORMANCE"), CouchPose(), "stock")


class _Trial:
    """A schedule, and the ids that must be stopped afterwards."""

    def __init__(self, link: Link, device: Device[Any]) -> None:
        self.link, self.program = link, sweep(device)
        self.schedule = _schedule_of(self.program)
        self.interlocks = interlocks_for(self.program, link.settings)
        self._ids: list[str] = []

    def new_id(self) -> str:
        self._ids.append(f"conformance-{uuid.uuid4()}")
        return self._ids[-1]

    def requests(self, name: str = "", schedule: Schedule | None = None) -> list[pb.PrepareRequest]:
        name = name or self.new_id()
        return list(prepare_requests(name, schedule or self.schedule, self.interlocks))

    def prepared(self) -> str:
        name = self.new_id()
        self.link.prepare(self.requests(name))
        return name

    def ended_by_itself(self, name: str) -> pb.ControllerStatus:
        for _ in _for_a_while():
            if (status := self.link.complete(name, _SHORT_S)).state in ENDED:
                return status
        raise AssertionError(f"it had not stopped after {_PATIENCE_S:g} s")

    def require_stays(self, name: str, status: pb.ControllerStatus) -> None:
        self.link.kickoff(name)
        self.link.prepare(self.requests(name))
        self.link.kickoff(name)
        time.sleep(_SHORT_S)
        later = self.link.heartbeat(name)
        require(later == status, "a repeated Prepare and Kickoff changed an ended delivery")
        frames = [frame.frame for frame in self.link.read_back(name)]
        require(frames == list(range(status.exposed_frames)), "the read-back misses frames")

    def close(self) -> None:
        for name in self._ids:
            with contextlib.suppress(FfmError):
                self.link.stop(name)


def _for_a_while() -> Iterator[None]:
    end = time.monotonic() + _PATIENCE_S
    while time.monotonic() < end:
        yield


def _refuses(reason: str, what: str, call: Callable[..., object], *arguments: object) -> None:
    try:
        call(*arguments)
    except FfmError as error:
        require(error.reason == reason, f"{what} got the wrong status code: {error.message}")
    else:
        raise AssertionError(f"{what} was accepted")


def _describes(trial: _Trial) -> None:
    """Describe names the protocol, the device and its settings"""
    said, context = trial.link.describe(), trial.schedule.context
    require(said.protocol_version == PROTOCOL_VERSION, f"protocol {said.protocol_version}")
    require(said.device == context.device, f"it names the device {said.device!r}")
    require(said.device_digest == context.device_digest, f"expected {context.device_digest}")


def _unknown_ids(trial: _Trial) -> None:
    """Nothing runs without Prepare"""
    link, name = trial.link, trial.new_id()
    _refuses("CONTROLLER_NOT_READY", "Kickoff without Prepare", link.kickoff, name)
    for call in (link.heartbeat, link.stop, link.read_back):
        _refuses("DELIVERY_UNKNOWN", f"{call.__name__} of an unknown id", call, name)


def _whole_schedules(trial: _Trial) -> None:
    """Prepare refuses missing and changed frames"""
    cut, changed = trial.requests(), trial.requests()
    del cut[-1].frames.frames[-1]
    changed[-1].frames.frames[-1].tube_current_ma += 0.01
    _refuses("SCHEDULE_REFUSED", "a stream that ends early", trial.link.prepare, cut)
    _refuses("SCHEDULE_REFUSED", "a changed frame", trial.link.prepare, changed)


def _limits(trial: _Trial) -> None:
    """Prepare checks the limits up to the last frame"""
    program = trial.program
    current_ma, controls_mm = program.current_ma.copy(), program.controls_mm.copy()
    current_ma[-1] = 2 * program.acquisition.scanner.tube.max_current_ma
    broken = {"too high a current": dataclasses.replace(program, current_ma=current_ma)}
    for axis in program.device.axes[-1:]:
        controls_mm[-1, -1] = axis.min_mm + (axis.steps + 2) * axis.step_mm
        broken["a position out of range"] = dataclasses.replace(program, controls_mm=controls_mm)
    for what, wrong in broken.items():
        requests = trial.requests(schedule=_schedule_of(wrong))
        _refuses("SCHEDULE_REFUSED", what, trial.link.prepare, requests)


def _settings(trial: _Trial) -> None:
    """Prepare refuses a schedule for other device settings"""
    device = trial.program.device
    other = type(device)(
        device.settings.changed(hardening=not device.settings.hardening), device.scanner
    )
    requests = trial.requests(schedule=_schedule_of(sweep(other)))
    _refuses("CONTROLLER_NOT_READY", "such a schedule", trial.link.prepare, requests)


def _reserves(trial: _Trial) -> None:
    """Prepare reserves the device and exposes nothing, and Stop frees it"""
    link, name = trial.link, trial.prepared()
    _refuses("DEVICE_BUSY", "a second delivery", link.prepare, trial.requests())
    again = link.prepare(trial.requests(name))
    require(again.state == pb.CONTROLLER_STATE_PREPARED, "a repeated Prepare changed the state")
    require(link.describe().active_delivery_id == name, "Describe does not name the delivery")
    status = link.stop(name)
    require(status.state == pb.CONTROLLER_STATE_STOPPED, "Stop did not stop it")
    require(status.exposed_frames == 0, "frames were exposed without a kickoff")
    trial.require_stays(name, status)
    trial.schedule.context.patient_id = "CONFORMANCE-2"
    trial.schedule.digest = schedule_digest(trial.schedule)
    _refuses("DELIVERY_ID_REUSED", "a used id", link.prepare, trial.requests(name))
    trial.prepared()


def _holds(trial: _Trial) -> None:
    """A delivery that is never started lets go of the device"""
    trial.interlocks.hold_s = _SHORT_S
    status = trial.ended_by_itself(trial.prepared())
    require(status.stop_cause == pb.STOP_CAUSE_HOLD_EXPIRED, "the cause is not HOLD_EXPIRED")


def _stopped_midway(status: pb.ControllerStatus, cause: pb.StopCause.ValueType) -> None:
    if status.state == pb.CONTROLLER_STATE_COMPLETED:
        raise UntestedError("the scan was over too soon; run the controller in real time")
    require(status.state == pb.CONTROLLER_STATE_STOPPED, "the state is not STOPPED")
    require(status.stop_cause == cause, f"the cause is {pb.StopCause.Name(status.stop_cause)}")


def _stops(trial: _Trial) -> None:
    """Stop ends a running delivery for good"""
    name = trial.prepared()
    trial.link.kickoff(name)
    for _ in _for_a_while():
        if trial.link.heartbeat(name).exposed_frames:
            break
        time.sleep(0.01)
    status = trial.link.stop(name)
    _stopped_midway(status, pb.STOP_CAUSE_CANCELLED)
    trial.require_stays(name, status)


def _lease(trial: _Trial) -> None:
    """The beam stops when the heartbeats do"""
    trial.interlocks.lease_s = _SHORT_S
    name = trial.prepared()
    started = time.monotonic()
    trial.link.kickoff(name)
    status = trial.ended_by_itself(name)
    late = time.monotonic() - started > _PATIENCE_S / 2
    require(status.state == pb.CONTROLLER_STATE_STOPPED or not late, "it ran on to the end")
    _stopped_midway(status, pb.STOP_CAUSE_LEASE_EXPIRED)
    trial.require_stays(name, status)


def _delivers(trial: _Trial) -> None:
    """A whole scan is played within the tolerances, and only once"""
    link, name, schedule = trial.link, trial.new_id(), trial.schedule
    record = run_delivery(link, prepare_delivery(link, name, schedule, schedule.context), schedule)
    require(record.outcome == DELIVERY_OUTCOME_COMPLETED, record.message)
    trial.require_stays(name, link.stop(name))
    require(link.read_back(name) == list(record.frames), "the read-back changed afterwards")
