"""The client of a controller: one method for each call of controller.proto."""

import hashlib
import struct
from collections.abc import Iterable, Iterator
from typing import Any, Self

import grpc

from ffmservice.core.errors import FfmError, InputError
from ffmservice.delivery.settings import LinkSettings, read_pem, read_token
from ffmservice.v1 import controller_pb2 as pb
from ffmservice.v1.controller_pb2_grpc import ControllerServiceStub
from ffmservice.v1.schedule_pb2 import Frame, Schedule

PROTOCOL_VERSION = 1
ENDED = (pb.CONTROLLER_STATE_COMPLETED, pb.CONTROLLER_STATE_STOPPED)

_CALL_S = 10.0
_PREPARE_S = 60.0
_CHUNK_BYTES = 2**20
_OPTIONS = (
    ("grpc.enable_http_proxy", 0),
    # A controller that comes back must be found within a lease, not after gRPC's usual minutes.
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 250),
    ("grpc.use_local_subchannel_pool", 1),
)
_REFUSALS: dict[grpc.StatusCode, tuple[type[FfmError], str]] = {
    grpc.StatusCode.INVALID_ARGUMENT: (InputError, "SCHEDULE_REFUSED"),
    grpc.StatusCode.FAILED_PRECONDITION: (InputError, "CONTROLLER_NOT_READY"),
    grpc.StatusCode.ALREADY_EXISTS: (InputError, "DELIVERY_ID_REUSED"),
    grpc.StatusCode.ABORTED: (FfmError, "DEVICE_BUSY"),
    grpc.StatusCode.NOT_FOUND: (FfmError, "DELIVERY_UNKNOWN"),
    grpc.StatusCode.UNAUTHENTICATED: (FfmError, "CONTROLLER_DENIED"),
    grpc.StatusCode.PERMISSION_DENIED: (FfmError, "CONTROLLER_DENIED"),
    grpc.StatusCode.UNAVAILABLE: (FfmError, "CONTROLLER_UNREACHABLE"),
    grpc.StatusCode.DEADLINE_EXCEEDED: (FfmError, "CONTROLLER_UNREACHABLE"),
}


class Link:
    """A connection to one controller. Threads may share it, and a `with` block closes it.

    A call raises an `FfmError` if the controller does not answer (CONTROLLER_UNREACHABLE), does not
    know the id (DELIVERY_UNKNOWN) or refuses.

    Args:
        settings: The controller's address, credentials and tolerances.

    Raises:
        InputError: A certificate, a key or the token cannot be read.
    """

    def __init__(self, settings: LinkSettings) -> None:
        self.settings = settings
        self._metadata = (
            (("authorization", f"Bearer {read_token(settings.token_file)}"),)
            if settings.token_file
            else ()
        )
        # Naming the resolver keeps a host such as "unix" from being read as one.
        target = f"dns:///{settings.address}"
        if settings.ca:
            files = map(read_pem, (settings.ca, settings.key, settings.cert))
            credentials = grpc.ssl_channel_credentials(*files)
            self._channel = grpc.secure_channel(target, credentials, _OPTIONS)
        else:
            self._channel = grpc.insecure_channel(target, _OPTIONS)
        self._stub = ControllerServiceStub(self._channel)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """End the connection. A running scan stops when its lease runs out."""
        self._channel.close()

    def describe(self) -> pb.DescribeResponse:
        """The controller's device, its settings' digest, and the delivery that holds it."""
        return self._call(self._stub.Describe, pb.DescribeRequest())

    def prepare(self, requests: Iterable[pb.PrepareRequest]) -> pb.ControllerStatus:
        """Load a schedule from the messages of `prepare_requests`, and return the status."""
        return self._call(self._stub.Prepare, iter(requests), _PREPARE_S).status

    def kickoff(self, delivery_id: str) -> pb.ControllerStatus:
        """Switch the beam on, unless this id has been started before, and return the status."""
        request = pb.KickoffRequest(delivery_id=delivery_id)
        return self._call(self._stub.Kickoff, request, self.settings.lease_s).status

    def heartbeat(self, delivery_id: str) -> pb.ControllerStatus:
        """Renew the delivery's lease, and return its status."""
        request = pb.HeartbeatRequest(delivery_id=delivery_id)
        return self._call(self._stub.Heartbeat, request, self.settings.lease_s).status

    def complete(self, delivery_id: str, wait_s: float) -> pb.ControllerStatus:
        """Wait up to `wait_s` for the delivery's end, and return its status."""
        request = pb.CompleteRequest(delivery_id=delivery_id, wait_s=wait_s)
        return self._call(self._stub.Complete, request, wait_s + self.settings.lease_s).status

    def stop(
        self,
        delivery_id: str,
        cause: pb.StopCause.ValueType = pb.STOP_CAUSE_CANCELLED,
        message: str = "",
    ) -> pb.ControllerStatus:
        """Stop the beam, and return the status. The controller keeps `cause` and `message`."""
        request = pb.StopRequest(delivery_id=delivery_id, cause=cause, message=message)
        return self._call(self._stub.Stop, request).status

    def read_page(self, delivery_id: str, first_frame: int) -> pb.ReadBackResponse:
        """The status, and as many exposed frames from `first_frame` on as fit one message."""
        request = pb.ReadBackRequest(delivery_id=delivery_id, first_frame=first_frame)
        return self._call(self._stub.ReadBack, request)

    def read_back(self, delivery_id: str) -> list[pb.FrameReadBack]:
        """Every frame exposed so far."""
        frames: list[pb.FrameReadBack] = []
        while True:
            page = self.read_page(delivery_id, len(frames))
            frames += page.frames
            if not page.frames or len(frames) >= page.status.exposed_frames:
                return frames

    def _call(self, method: Any, request: object, timeout_s: float = _CALL_S) -> Any:
        try:
            return method(request, timeout=timeout_s, metadata=self._metadata)
        except grpc.RpcError as error:
            kind, reason = _REFUSALS.get(error.code(), (FfmError, "CONTROLLER_FAILED"))
            said, address = (error.details() or error.code().name)[:600], self.settings.address
            message = (
                f"The controller at {address} does not answer ({said}). Check that it runs, and "
                "the link's address and TLS settings."
                if reason == "CONTROLLER_UNREACHABLE"
                else f"The controller at {address} refused: {said}"
            )
            raise kind(reason, message) from error


def frames_per_message(controls: int) -> int:
    """How many frames with so many `controls` fit into about 1 MiB."""
    return max(1, _CHUNK_BYTES // (64 + 8 * controls))


def frames_sha256(frames: Iterable[Frame]) -> str:
    """See PrepareHeader. Unlike the schedule's digest, any language can compute it exactly."""
    digest = hashlib.sha256()
    for f in frames:
        values = (f.time_s, f.source_angle_deg, f.couch_offset_mm, f.tube_voltage_kv)
        numbers = (*values, f.tube_current_ma, f.pulse_ms, *f.controls_mm)
        digest.update(struct.pack(f"<{len(numbers)}d", *numbers))
    return digest.hexdigest()


def prepare_requests(
    delivery_id: str, schedule: Schedule, interlocks: pb.Interlocks
) -> Iterator[pb.PrepareRequest]:
    """A schedule as a header and chunks of frames."""
    header = pb.PrepareHeader(
        delivery_id=delivery_id,
        schedule=schedule,
        frame_count=len(schedule.frames),
        frames_sha256=frames_sha256(schedule.frames),
        interlocks=interlocks,
    )
    header.schedule.ClearField("frames")
    yield pb.PrepareRequest(header=header)
    size = frames_per_message(len(schedule.control_names))
    for first in range(0, len(schedule.frames), size):
        yield pb.PrepareRequest(
            frames=pb.PrepareFrames(frames=schedule.frames[first : first + size])
        )
