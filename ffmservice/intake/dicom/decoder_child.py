"""The process that decodes compressed frames. See decoders.py; it imports nothing of ours."""

import contextlib
import faulthandler
import os
import pickle
import sys
from typing import Any, BinaryIO

import numpy as np
from pydicom.encaps import encapsulate
from pydicom.pixels.decoders.base import get_decoder

_SECONDS_PER_FRAME = 60
_MEMORY_BYTES = 4 * 2**30


def serve(requests: BinaryIO, replies: BinaryIO) -> None:
    """Answer each frame with a line that holds its dtype, then its pixels. Die on any failure."""
    with contextlib.suppress(EOFError):
        while True:
            syntax, frame, options = pickle.load(requests)
            faulthandler.dump_traceback_later(_SECONDS_PER_FRAME, exit=True)
            pixels = _decode(syntax, frame, options)
            faulthandler.cancel_dump_traceback_later()
            replies.write(f"{pixels.dtype.str}\n".encode() + pixels.tobytes())
            replies.flush()


def _decode(syntax: str, frame: bytes, options: dict[str, Any]) -> Any:
    pixels, _ = get_decoder(syntax).as_array(encapsulate([frame]), raw=True, **options)
    return np.reshape(pixels, (options["rows"], options["columns"]))


def _confine() -> None:
    """A damaged frame can claim any size, and a crash must leave no patient data on disk."""
    with contextlib.suppress(ImportError, ValueError, OSError):
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_AS, (_MEMORY_BYTES, _MEMORY_BYTES))


if __name__ == "__main__":
    _confine()
    with os.fdopen(os.dup(1), "wb") as pipe:
        os.dup2(2, 1)  # the decoders print
        serve(sys.stdin.buffer, pipe)
