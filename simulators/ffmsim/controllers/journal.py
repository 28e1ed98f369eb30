"""A controller's non-volatile memory: a file for each delivery, which is only appended to."""

import hashlib
import struct
from collections.abc import Sequence
from pathlib import Path

from ffmservice.core.errors import InputError
from ffmservice.core.locks import lock_folder
from ffmservice.delivery.link import frames_per_message
from ffmservice.v1 import controller_pb2 as pb

_LENGTH = struct.Struct("<I")
_SUFFIX = ".v1.journal"


class Journal:
    """Each entry is a length and a ReadBackResponse: the status then, and any new frame."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

        def unusable(cause: str | None) -> InputError:
            message = f"Cannot use {folder}: {cause}. Choose another --state-dir."
            return InputError("STATE_DIR_UNUSABLE", message)

        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._lock = lock_folder(folder, unusable("another controller uses it"))
        except OSError as error:
            raise unusable(error.strerror) from error

    def append(self, status: pb.ControllerStatus, *frames: pb.FrameReadBack) -> None:
        entry = pb.ReadBackResponse(status=status, frames=frames).SerializeToString()
        with self._path(status.delivery_id).open("ab", buffering=0) as file:
            file.write(_LENGTH.pack(len(entry)) + entry)

    def read(self, delivery_id: str) -> pb.ReadBackResponse | None:
        """The last status and all frames. An entry that a crash cut short is left out."""
        path, account, at = self._path(delivery_id), pb.ReadBackResponse(), 0
        data = path.read_bytes() if path.exists() else b""
        while at + _LENGTH.size <= len(data):
            start = at + _LENGTH.size
            at = start + _LENGTH.unpack_from(data, at)[0]
            if at <= len(data):
                account.ClearField("status")
                account.MergeFromString(data[start:at])
        return account if account.HasField("status") else None

    def _path(self, delivery_id: str) -> Path:
        return self._folder / (hashlib.sha256(delivery_id.encode()).hexdigest() + _SUFFIX)


def page_of(
    status: pb.ControllerStatus, frames: Sequence[pb.FrameReadBack], first_frame: int | None
) -> pb.ReadBackResponse:
    """A copy of the status, and with `first_frame` as many frames as fit into one message."""
    if first_frame is None or not frames:
        return pb.ReadBackResponse(status=status)
    count = frames_per_message(len(frames[0].controls_mm))
    return pb.ReadBackResponse(status=status, frames=frames[first_frame : first_frame + count])
