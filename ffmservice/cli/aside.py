"""Reading the files in a fork, while this process imports the planner.

Both are mostly Python, so a thread would gain nothing.
"""

import contextlib
import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from typing import IO, Any, NoReturn, TypeVar

import numpy as np

from ffmservice.core.errors import FfmError
from ffmservice.core.progress import Progress

_Result = TypeVar("_Result")
_PIPE_BYTES = 2**20


@contextlib.contextmanager
def started_aside(work: Callable[[Progress], _Result]) -> Iterator[Callable[[Progress], _Result]]:
    """Start `work`, and give a function that waits for it. Leaving the block stops it.

    Where a fork is unsafe or useless, or if it dies, that function does the work itself.
    """
    safe = hasattr(os, "fork") and threading.active_count() == 1
    if sys.platform != "linux" or not safe or len(os.sched_getaffinity(0)) < 2:
        yield work
        return
    ours, theirs = os.pipe()
    with contextlib.suppress(OSError, ImportError):
        import fcntl

        fcntl.fcntl(ours, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
    child = None
    with contextlib.suppress(OSError):
        child = os.fork()
    if child == 0:
        os.close(ours)
        _serve(work, theirs)
    os.close(theirs)
    try:
        with os.fdopen(ours, "rb") as pipe:
            yield lambda progress: _receive(pipe, work, progress)
    finally:
        if child:
            os.waitpid(child, 0)  # its next report fails, and it removes its temporary files


def _serve(work: Callable[[Progress], object], descriptor: int) -> NoReturn:
    try:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        pipe, sending = os.fdopen(descriptor, "wb"), threading.Lock()

        def send(kind: str, value: object) -> None:
            with sending:
                _Pickler(pipe, protocol=5).dump((kind, value))
                pipe.flush()

        try:
            send("result", work(lambda stage, done: send("progress", (stage, done))))
        except FfmError as error:
            send("error", error)
    finally:
        os._exit(0)


def _receive(pipe: IO[bytes], work: Callable[[Progress], _Result], progress: Progress) -> _Result:
    while True:
        try:
            kind, value = pickle.load(pipe)
        except (EOFError, pickle.UnpicklingError):
            return work(progress)
        if kind == "error":
            raise value
        if kind == "result":
            return value
        progress(*value)


class _Pickler(pickle.Pickler):
    """It keeps a view's strides, since the order of a sum, and so its last bit, follows them."""

    def reducer_override(self, value: Any) -> Any:
        if type(value) is not np.ndarray or value.flags.forc:
            return NotImplemented
        low, high = np.lib.array_utils.byte_bounds(value)
        lowest = value[tuple(slice(-1, None) if step < 0 else slice(1) for step in value.strides)]
        first = lowest.reshape(1).view(np.uint8)
        span = np.lib.stride_tricks.as_strided(first, (high - low,), (1,))
        return np.ndarray, (value.shape, value.dtype, span, value.ctypes.data - low, value.strides)
