"""A console's side of the simulated scanner."""

import contextlib
import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import Self

import grpc

from ffmservice.core.errors import FfmError
from ffmservice.core.progress import Progress, silent
from ffmservice.service import errors
from ffmservice.service.files import check_name
from ffmservice.v1 import scanner_pb2 as pb
from ffmservice.v1.scanner_pb2_grpc import ScannerServiceStub
from ffmservice.v1.schedule_pb2 import CouchPose, ScanContext, Schedule

_FRAMES_PER_PART = 1000
_CALL_S = 120.0


class ScannerClient:
    """A connection to `ffm simulate serve`. Failures raise FfmError.

    Args:
        address: The scanner's HOST:PORT.
    """

    def __init__(self, address: str) -> None:
        self._address = address
        self._channel = grpc.insecure_channel(f"dns:///{address}", [("grpc.enable_http_proxy", 0)])
        self._stub = ScannerServiceStub(self._channel)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._channel.close()

    def room(self) -> ScanContext:
        """The patient, the couch, the scanner and the device, as they are now."""
        with self._translated():
            return self._stub.GetRoom(pb.GetRoomRequest(), timeout=_CALL_S).context

    def move_couch(self, couch: CouchPose) -> ScanContext:
        """Move to the read-out `couch`, which disarms the scanner, and return the room."""
        with self._translated():
            return self._stub.MoveCouch(pb.MoveCouchRequest(couch=couch), timeout=_CALL_S).context

    def arm(self, schedule: Schedule) -> ScanContext:
        """Load `schedule`, and return the room to report to the service before the delivery."""
        head = Schedule()
        head.CopyFrom(schedule)
        head.ClearField("frames")
        starts = range(0, len(schedule.frames), _FRAMES_PER_PART)
        parts = [Schedule(frames=schedule.frames[at : at + _FRAMES_PER_PART]) for at in starts]
        requests = (pb.ArmRequest(part=part) for part in (head, *parts))
        with self._translated():
            return self._stub.Arm(requests, timeout=_CALL_S).context

    def acquire(
        self, request: pb.AcquireRequest, folder: Path, progress: Progress = silent
    ) -> None:
        """Take the scan of `request`, and write its files into `folder` once all are intact.

        `progress` is told each stage and the share that is done.
        """
        files: dict[str, bytearray] = {}
        expected = None
        answers = self._stub.Acquire(request)
        with self._translated(), contextlib.ExitStack() as stack:
            stack.callback(answers.cancel)
            for answer in answers:
                if answer.HasField("progress"):
                    progress(answer.progress.stage, answer.progress.done)
                elif answer.HasField("part"):
                    check_name(answer.part.name)
                    files.setdefault(answer.part.name, bytearray()).extend(answer.part.data)
                elif answer.HasField("manifest"):
                    expected = dict(answer.manifest.sha256)
        if expected != {name: hashlib.sha256(data).hexdigest() for name, data in files.items()}:
            raise FfmError("SCAN_INCOMPLETE", "The scan's files did not arrive whole. Ask again.")
        for name, data in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(data)

    @contextlib.contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except grpc.RpcError as failure:
            raise errors.from_call(failure) or FfmError(
                "SCANNER_FAILED", f"The scanner at {self._address} failed: {failure.details()}"
            ) from failure
