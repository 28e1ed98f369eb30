"""One delivery inside a simulated controller: its states, its interlocks and its frames."""

import os
import threading
import time
from collections.abc import Callable, Sequence

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.errors import unknown_choice
from ffmservice.delivery.link import ENDED
from ffmservice.devices.program import Program
from ffmservice.v1 import controller_pb2 as pb
from ffmsim.controllers.drives import Imperfections, drive_for
from ffmsim.controllers.faults import Fault
from ffmsim.controllers.journal import Journal, page_of

_CURRENT_ERROR = 0.002
_CRASH_STATUS = 70


class Playback:
    """A thread that waits for the kickoff and plays the frames. One lock guards its account."""

    def __init__(
        self,
        header: pb.PrepareHeader,
        program: Program,
        journal: Journal,
        speed: float,
        imperfections: Imperfections,
        faults: Sequence[Fault],
        go_silent: Callable[[float], None],
    ) -> None:
        self._names = list(header.schedule.control_names)
        for fault in faults:
            if fault.control and fault.control not in self._names:
                raise unknown_choice("faulty control", fault.control, self._names)
        self.delivery_id = header.delivery_id
        self._program, self._interlocks, self._journal = program, header.interlocks, journal
        self._tolerances_mm = np.array(header.interlocks.position_tolerances_mm)
        self._frame_s = program.acquisition.frame_interval_s / speed
        self._drive, self._faults = drive_for(program, imperfections), faults
        self._random = np.random.default_rng([imperfections.seed, 1])
        self._go_silent = go_silent
        self._position_mm = program.controls_mm[0]
        self._frames: list[pb.FrameReadBack] = []
        self._status = pb.ControllerStatus(
            delivery_id=header.delivery_id,
            schedule_digest=header.schedule.digest,
            state=pb.CONTROLLER_STATE_PREPARED,
        )
        self._changed = threading.Condition()
        self._deadline = time.monotonic() + header.interlocks.hold_s
        journal.append(self._status)
        threading.Thread(target=self._run, daemon=True).start()

    @property
    def ended(self) -> bool:
        return self._status.state in ENDED

    def account(self, first_frame: int | None = None) -> pb.ReadBackResponse:
        with self._changed:
            return page_of(self._status, self._frames, first_frame)

    def kickoff(self) -> None:
        with self._changed:
            if self._in_time() and self._status.state == pb.CONTROLLER_STATE_PREPARED:
                self._deadline = time.monotonic() + self._interlocks.lease_s
                self._enter(pb.CONTROLLER_STATE_RUNNING)

    def heartbeat(self) -> None:
        with self._changed:
            if self._in_time() and self._status.state == pb.CONTROLLER_STATE_RUNNING:
                self._deadline = time.monotonic() + self._interlocks.lease_s

    def wait(self, timeout_s: float) -> None:
        with self._changed:
            self._changed.wait_for(lambda: self.ended, timeout_s)

    def stop(self, cause: pb.StopCause.ValueType, message: str) -> None:
        with self._changed:
            if not self.ended:
                self._status.stop_cause, self._status.message = cause, message
                self._enter(pb.CONTROLLER_STATE_STOPPED)

    def _enter(self, state: pb.ControllerState.ValueType) -> None:
        self._status.state = state
        self._changed.notify_all()
        self._journal.append(self._status)

    def _in_time(self) -> bool:
        """Stop if the hold or the lease has run out, and say whether the delivery goes on."""
        if time.monotonic() >= self._deadline:
            if self._status.state == pb.CONTROLLER_STATE_PREPARED:
                cause, what, wait_s = pb.STOP_CAUSE_HOLD_EXPIRED, "kickoff", self._interlocks.hold_s
            else:
                cause, what = pb.STOP_CAUSE_LEASE_EXPIRED, "heartbeat"
                wait_s = self._interlocks.lease_s
            self.stop(cause, f"No {what} came from the server for {wait_s:g} s.")
        return not self.ended

    def _sleep_until(self, due: float) -> bool:
        while self._in_time() and time.monotonic() < due:
            self._changed.wait(min(due, self._deadline) - time.monotonic())
        return not self.ended

    def _run(self) -> None:
        try:
            with self._changed:
                while self._in_time() and self._status.state == pb.CONTROLLER_STATE_PREPARED:
                    self._changed.wait(self._deadline - time.monotonic())
            start = time.monotonic()
            for frame in range(len(self._program.current_ma)):
                with self._changed:
                    if not self._sleep_until(start + (frame + 1) * self._frame_s):
                        return
                    self._play(frame)
                time.sleep(0)  # lets a waiting call take the lock, also in the instant mode
        finally:
            self.stop(pb.STOP_CAUSE_CONTROLLER_FAULT, "The controller failed.")

    def _play(self, frame: int) -> None:
        faults = [fault for fault in self._faults if fault.frame <= frame]
        kinds = {fault.kind: fault for fault in faults}
        if "crash" in kinds:
            os._exit(_CRASH_STATUS)
        if "silence" in kinds and kinds["silence"].frame == frame:
            self._go_silent(kinds["silence"].amount)
        if "stall" in kinds:
            self._sleep_until(float("inf"))
            return
        command_mm, before_mm = self._program.controls_mm[frame], self._position_mm
        self._position_mm = self._moved(command_mm, faults)
        errors_mm = np.abs(self._position_mm - command_mm)
        if "blind" not in kinds:
            for axis in np.flatnonzero(errors_mm > self._tolerances_mm):
                stuck = self._position_mm[axis] == before_mm[axis]
                self.stop(
                    pb.STOP_CAUSE_ACTUATOR_STUCK
                    if stuck
                    else pb.STOP_CAUSE_POSITION_OUT_OF_TOLERANCE,
                    f"Before frame {frame}, {self._names[axis]} {'stuck' if stuck else 'was'} "
                    f"{errors_mm[axis]:.3g} mm from its place "
                    f"(at most {self._tolerances_mm[axis]:.3g} mm).",
                )
                return
        share = 1 + _CURRENT_ERROR * self._random.standard_normal()
        share *= kinds["tube"].amount if "tube" in kinds else 1
        self._expose(frame, share)
        if "blind" not in kinds and abs(share - 1) > self._interlocks.exposure_tolerance:
            message = f"Frame {frame} had {share:.0%} of its scheduled exposure."
            self.stop(pb.STOP_CAUSE_EXPOSURE_OUT_OF_TOLERANCE, message)
        elif frame + 1 == len(self._program.current_ma):
            self._enter(pb.CONTROLLER_STATE_COMPLETED)

    def _moved(self, command_mm: Array, faults: Sequence[Fault]) -> Array:
        position_mm = self._drive.move(command_mm)
        for fault in faults:
            hit = self._names.index(fault.control) if fault.control else slice(None)
            if fault.kind == "offset":
                position_mm[hit] += fault.amount
            elif fault.kind == "stuck":
                position_mm[hit] = self._position_mm[hit]
        return position_mm

    def _expose(self, frame: int, current_share: float) -> None:
        measured = pb.FrameReadBack(
            frame=frame,
            tube_current_ma=self._program.current_ma[frame] * current_share,
            pulse_ms=self._program.pulse_ms[frame],
            controls_mm=self._position_mm.tolist(),
        )
        # The pulse is its entry in the journal, so no crash can come between the two.
        status = self.account().status
        status.exposed_frames += 1
        self._journal.append(status, measured)
        self._frames.append(measured)
        self._status.exposed_frames += 1
