"""scanner.proto, answered by the simulator."""

import contextlib
import hashlib
import queue
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import grpc
import numpy as np

from ffmservice.core.arrays import Array, Vector3
from ffmservice.core.errors import CancelledError, FfmError, InputError
from ffmservice.core.progress import Progress
from ffmservice.delivery.checks import check_schedule
from ffmservice.delivery.link import ENDED, Link
from ffmservice.delivery.record import read_back_program
from ffmservice.devices.program import Program
from ffmservice.geometry.position import room_axes
from ffmservice.geometry.scanner import Scanner
from ffmservice.service import errors
from ffmservice.v1 import scanner_pb2 as pb
from ffmservice.v1 import schedule_pb2
from ffmservice.v1.scanner_pb2_grpc import ScannerServiceServicer
from ffmsim.remote.modes import check_mode
from ffmsim.scanner.imaging import planned_reconstruction
from ffmsim.scanner.protocols import protocol_scan
from ffmsim.scanner.session import Session

_OUTPUTS = {pb.SCAN_OUTPUT_CT: "ct", pb.SCAN_OUTPUT_RT_IMAGE: "rt-image", pb.SCAN_OUTPUT_RTK: "rtk"}
_DEFAULT_PIXEL_MM = 2.5
_PART_BYTES = 2**20
_MOST_SCHEDULE_BYTES = 256 * 2**20
_MOST_COUCH_MM = 500.0


class SimulatedScanner(ScannerServiceServicer):
    """It knows its own patient and couch, and learns what was played from the controller."""

    def __init__(
        self,
        session: Session,
        scanner: Scanner,
        controller: Link | None,
        modes: Sequence[Scanner] = (),
    ) -> None:
        self._modes = modes
        self._session, self._scanner, self._controller = session, scanner, controller
        self._couch = schedule_pb2.CouchPose()
        self._armed: tuple[schedule_pb2.Schedule, Program] | None = None
        self._working = threading.Lock()

    def GetRoom(self, request: pb.GetRoomRequest, context: Any) -> pb.GetRoomResponse:
        with _reporting(context):
            digest = self._armed[0].digest if self._armed else ""
            return pb.GetRoomResponse(context=self._context(), armed_schedule_digest=digest)

    def MoveCouch(self, request: pb.MoveCouchRequest, context: Any) -> pb.MoveCouchResponse:
        couch = request.couch
        with _reporting(context), self._alone():
            turned = couch.rotation_deg or couch.pitch_deg or couch.roll_deg
            if turned or not np.all(np.abs(_shift_mm(couch)) <= _MOST_COUCH_MM):
                raise InputError(
                    "COUCH_OUT_OF_RANGE",
                    f"This couch moves up to {_MOST_COUCH_MM:g} mm each way, and does not turn.",
                )
            self._couch, self._armed = couch, None
            return pb.MoveCouchResponse(context=self._context())

    def Arm(self, request_iterator: Iterator[pb.ArmRequest], context: Any) -> pb.ArmResponse:
        schedule, size = schedule_pb2.Schedule(), 0
        with _reporting(context):
            for request in request_iterator:
                if (size := size + request.ByteSize()) > _MOST_SCHEDULE_BYTES:
                    raise InputError("SCHEDULE_INVALID", "The schedule is over 256 MiB.")
                schedule.MergeFrom(request.part)
            program = check_schedule(schedule)
            check_mode([self._scanner, *self._modes], program)
            with self._alone():
                self._armed = schedule, program
                return pb.ArmResponse(context=self._context())

    def Acquire(self, request: pb.AcquireRequest, context: Any) -> Iterator[pb.AcquireResponse]:
        with _reporting(context), tempfile.TemporaryDirectory(prefix="ffm-scan-") as folder:
            with self._alone():
                yield from _with_progress(
                    lambda progress: self._acquire(request, Path(folder), progress), context
                )
            manifest = pb.ScanManifest()
            for path in sorted(path for path in Path(folder).rglob("*") if path.is_file()):
                name, data = path.relative_to(folder).as_posix(), path.read_bytes()
                manifest.sha256[name] = hashlib.sha256(data).hexdigest()
                for start in range(0, len(data), _PART_BYTES):
                    part = pb.ScanFilePart(name=name, data=data[start : start + _PART_BYTES])
                    yield pb.AcquireResponse(part=part)
        yield pb.AcquireResponse(manifest=manifest)

    def _acquire(self, request: pb.AcquireRequest, folder: Path, progress: Progress) -> None:
        kind, pixel_mm = request.WhichOneof("scan"), request.pixel_mm or _DEFAULT_PIXEL_MM
        if kind is None:
            raise InputError("SCAN_INVALID", "Set one of protocol, localizers and delivered.")
        isocenter_mm, reconstruction = self._isocenter_mm(), "stock"
        if kind == "localizers":
            self._session.write_localizers(
                self._scanner, folder, pixel_mm, request.seed, isocenter_mm
            )
            return
        if kind == "protocol":
            wanted, position = request.protocol, self._session.case.patient.position
            program = protocol_scan(
                self._scanner,
                isocenter_mm,
                position,
                wanted.dose_share or 1.0,
                wanted.views or None,
                wanted.length_mm or None,
            )
        else:
            program, reconstruction = self._delivered(request.delivered.delivery_id)
        self._session.write_scan(
            program,
            folder,
            [_OUTPUTS.get(output, str(output)) for output in request.outputs],
            pixel_mm=pixel_mm,
            reconstruction=reconstruction,
            seed=request.seed,
            progress=progress,
        )

    def _delivered(self, delivery_id: str) -> tuple[Program, str]:
        if not (self._controller and self._armed):
            raise InputError(
                "CONTROLLER_NOT_READY",
                "Call Arm first." if self._controller else "Start the scanner with --controller.",
            )
        schedule, planned = self._armed
        status = self._controller.read_page(delivery_id, 0).status
        if status.schedule_digest != schedule.digest:
            raise InputError(
                "CONTEXT_MISMATCH", "That delivery played another schedule than the armed one."
            )
        if status.state not in ENDED:
            raise InputError("CONTROLLER_NOT_READY", "That delivery has not ended. Wait for it.")
        played = read_back_program(planned, self._controller.read_back(delivery_id))
        # The beam goes where the room says, whatever the schedule expected.
        here = replace(
            played.acquisition,
            isocenter_mm=self._isocenter_mm(),
            patient_position=self._session.case.patient.position,
            rotation_deg=(0.0, 0.0, 0.0),
        )
        return replace(played, acquisition=here), planned_reconstruction(schedule)

    def _isocenter_mm(self) -> Vector3:
        room = room_axes(self._session.case.patient.position)
        x, y, z = (self._session.isocenter_mm - _shift_mm(self._couch) @ room).tolist()
        return x, y, z

    def _context(self) -> schedule_pb2.ScanContext:
        scanner = self._armed[1].acquisition.scanner if self._armed else self._scanner
        patient, (x_mm, y_mm, z_mm) = self._session.case.patient, self._isocenter_mm()
        device = self._controller.describe() if self._controller else None
        return schedule_pb2.ScanContext(
            patient_id=patient.id,
            frame_of_reference_uid=patient.frame_of_reference_uid,
            patient_position=patient.position,
            isocenter=schedule_pb2.Point(x_mm=x_mm, y_mm=y_mm, z_mm=z_mm),
            couch=self._couch,
            start_angle_deg=scanner.protocol.start_angle_deg % 360,
            arc_deg=scanner.protocol.arc_deg,
            tube_voltage_kv=scanner.protocol.kvp,
            scanner=scanner.name,
            scanner_digest=scanner.digest(),
            device=device.device if device else "",
            device_digest=device.device_digest if device else "",
        )

    @contextlib.contextmanager
    def _alone(self) -> Iterator[None]:
        if not self._working.acquire(blocking=False):
            raise FfmError("DEVICE_BUSY", "The scanner is taking a scan. Try again afterwards.")
        try:
            yield
        finally:
            self._working.release()


def _shift_mm(couch: schedule_pb2.CouchPose) -> Array:
    return np.array([couch.lateral_mm, couch.longitudinal_mm, couch.vertical_mm])


@contextlib.contextmanager
def _reporting(context: grpc.ServicerContext) -> Iterator[None]:
    try:
        yield
    except FfmError as error:
        errors.abort(context, error)


def _with_progress(
    work: Callable[[Progress], None], context: grpc.ServicerContext
) -> Iterator[pb.AcquireResponse]:
    """Run `work` on a thread, and stop it if the caller hangs up."""
    events: queue.SimpleQueue[pb.ScanProgress | None] = queue.SimpleQueue()

    def progress(stage: str, done: float) -> None:
        if not context.is_active():
            raise CancelledError("CANCELLED", "The scan was cancelled.")
        events.put(pb.ScanProgress(stage=stage, done=done))

    with ThreadPoolExecutor(1) as pool:
        result = pool.submit(work, progress)
        result.add_done_callback(lambda _: events.put(None))
        while (event := events.get()) is not None:
            yield pb.AcquireResponse(progress=event)
        result.result()
