"""controller.proto, answered by a simulated device."""

import math
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import grpc

from ffmservice.core.errors import FfmError
from ffmservice.delivery.checks import check_schedule
from ffmservice.delivery.link import ENDED, PROTOCOL_VERSION, frames_sha256
from ffmservice.devices.registry import device_names, device_settings
from ffmservice.v1 import controller_pb2 as pb
from ffmservice.v1.controller_pb2_grpc import ControllerServiceServicer
from ffmservice.v1.schedule_pb2 import Schedule
from ffmsim.controllers.drives import Imperfections
from ffmsim.controllers.faults import Fault
from ffmsim.controllers.journal import Journal, page_of
from ffmsim.controllers.playback import Playback

_MOST_SCHEDULE_BYTES = 256 * 2**20
_LONGEST_WAIT_S = 5.0
_Code = grpc.StatusCode


class SimulatedController(ControllerServiceServicer):
    """It knows its own device, and takes the scanner from each schedule."""

    def __init__(
        self,
        device: str,
        settings: Mapping[str, Any],
        state_dir: Path,
        speed: float = math.inf,
        imperfections: Imperfections | None = None,
        faults: Sequence[Fault] = (),
    ) -> None:
        self._digest = device_settings(device, settings).digest()
        self._device = device if device in device_names() else device.strip().casefold()
        self._journal, self._speed, self._faults = Journal(state_dir), speed, faults
        self._imperfections = imperfections or Imperfections()
        self._scan: Playback | None = None
        self._preparing = threading.Lock()
        self._silent_until = 0.0

    @property
    def silent(self) -> bool:
        """Whether an injected fault has cut the network."""
        return time.monotonic() < self._silent_until

    def shut_down(self) -> None:
        if self._scan:
            self._scan.stop(pb.STOP_CAUSE_CONTROLLER_FAULT, "The controller was shut down.")

    def Describe(self, request: pb.DescribeRequest, context: Any) -> pb.DescribeResponse:
        scan = self._scan
        return pb.DescribeResponse(
            protocol_version=PROTOCOL_VERSION,
            model=f"ffmsim simulated {self._device}",
            device=self._device,
            device_digest=self._digest,
            simulated=True,
            active_delivery_id=scan.delivery_id if scan and not scan.ended else "",
        )

    def Prepare(
        self, request_iterator: Iterator[pb.PrepareRequest], context: Any
    ) -> pb.PrepareResponse:
        header, schedule = _receive(request_iterator, context)
        with self._preparing:
            if known := self._account(header.delivery_id):
                if known.status.schedule_digest != schedule.digest:
                    context.abort(_Code.ALREADY_EXISTS, "That id belongs to another schedule.")
                return pb.PrepareResponse(status=known.status)
            if self._scan and not self._scan.ended:
                context.abort(_Code.ABORTED, "Another delivery has the device. Wait, or stop it.")
            wanted = schedule.context.device, schedule.context.device_digest
            if wanted != (self._device, self._digest):
                context.abort(
                    _Code.FAILED_PRECONDITION,
                    f"The schedule was not planned for this {self._device} and its settings.",
                )
            try:
                program, behavior = check_schedule(schedule), (self._imperfections, self._faults)
                scan = Playback(
                    header, program, self._journal, self._speed, *behavior, self._go_silent
                )
            except FfmError as error:
                context.abort(_Code.INVALID_ARGUMENT, error.message[:1000])
            self._scan = scan
            return pb.PrepareResponse(status=scan.account().status)

    def Kickoff(self, request: pb.KickoffRequest, context: Any) -> pb.KickoffResponse:
        if scan := self._current(request.delivery_id):
            scan.kickoff()
        elif self._account(request.delivery_id) is None:
            context.abort(_Code.FAILED_PRECONDITION, "Call Prepare before Kickoff.")
        return pb.KickoffResponse(status=self._status(request.delivery_id, context))

    def Heartbeat(self, request: pb.HeartbeatRequest, context: Any) -> pb.HeartbeatResponse:
        if scan := self._current(request.delivery_id):
            scan.heartbeat()
        return pb.HeartbeatResponse(status=self._status(request.delivery_id, context))

    def Complete(self, request: pb.CompleteRequest, context: Any) -> pb.CompleteResponse:
        if (scan := self._current(request.delivery_id)) and request.wait_s > 0:
            scan.wait(min(request.wait_s, _LONGEST_WAIT_S))
        return pb.CompleteResponse(status=self._status(request.delivery_id, context))

    def Stop(self, request: pb.StopRequest, context: Any) -> pb.StopResponse:
        if scan := self._current(request.delivery_id):
            scan.stop(request.cause or pb.STOP_CAUSE_CANCELLED, request.message[:1000])
        return pb.StopResponse(status=self._status(request.delivery_id, context))

    def ReadBack(self, request: pb.ReadBackRequest, context: Any) -> pb.ReadBackResponse:
        return self._known(request.delivery_id, context, request.first_frame)

    def _go_silent(self, seconds: float) -> None:
        self._silent_until = time.monotonic() + seconds

    def _current(self, delivery_id: str) -> Playback | None:
        scan = self._scan
        return scan if scan and scan.delivery_id == delivery_id else None

    def _status(self, delivery_id: str, context: Any) -> pb.ControllerStatus:
        return self._known(delivery_id, context).status

    def _known(
        self, delivery_id: str, context: Any, first_frame: int | None = None
    ) -> pb.ReadBackResponse:
        return self._account(delivery_id, first_frame) or context.abort(
            _Code.NOT_FOUND, "That delivery is unknown."
        )

    def _account(
        self, delivery_id: str, first_frame: int | None = None
    ) -> pb.ReadBackResponse | None:
        """The status, and with `first_frame` a page of frames."""
        if scan := self._current(delivery_id):
            return scan.account(first_frame)
        account = self._journal.read(delivery_id)
        if account is None:
            return None
        if account.status.state not in ENDED:
            account.status.state = pb.CONTROLLER_STATE_STOPPED
            account.status.stop_cause = pb.STOP_CAUSE_CONTROLLER_FAULT
            account.status.message = "The controller was restarted during the delivery."
        return page_of(account.status, account.frames, first_frame)


def _receive(
    requests: Iterator[pb.PrepareRequest], context: Any
) -> tuple[pb.PrepareHeader, Schedule]:
    header, schedule, size = next(requests, pb.PrepareRequest()).header, Schedule(), 0
    limits = header.interlocks
    if not 0 < len(header.delivery_id.encode()) <= 128:
        context.abort(_Code.INVALID_ARGUMENT, "Start with a header, whose id has 1 to 128 bytes.")
    values = limits.lease_s, limits.hold_s, limits.exposure_tolerance
    if len(limits.position_tolerances_mm) != len(header.schedule.control_names) or not all(
        0 < value < 1e6 for value in (*values, *limits.position_tolerances_mm)
    ):
        context.abort(_Code.INVALID_ARGUMENT, "Every interlock needs a value above zero.")
    schedule.CopyFrom(header.schedule)
    for request in requests:
        size += request.ByteSize()
        if size > _MOST_SCHEDULE_BYTES:
            context.abort(_Code.INVALID_ARGUMENT, "The schedule is larger than 256 MiB.")
        schedule.frames.extend(request.frames.frames)
    received = len(schedule.frames), frames_sha256(schedule.frames)
    if received != (header.frame_count, header.frames_sha256):
        context.abort(_Code.INVALID_ARGUMENT, "Frames are missing or changed. Send them again.")
    return header, schedule
