"""A worker process on this machine, as its parent sees it.

The worker is a fresh interpreter, never a fork. The two exchange pickles over the worker's standard
input and output, which every platform has and no client can reach.
"""

import contextlib
import logging
import pickle
import queue
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from typing import IO, Any, Literal

from ffmservice.core.errors import CancelledError
from ffmservice.service.jobs.pool import Ticket, WorkerLostError
from ffmservice.service.logs import log

Purpose = Literal["planning", "reports"]
_Messages = queue.SimpleQueue[tuple[str, Any]]

_WINDOWS_LOW_PRIORITY = getattr(subprocess, "BELOW_NORMAL_PRIORITY_CLASS", 0)
_POLL_S = 0.05
_CANCEL_GRACE_S = 0.7
# A job that only has to make room gets longer: a new worker would take that long to warm up.
_YIELD_GRACE_S = 3.0


class ProcessRunner:
    def __init__(self, purpose: Purpose, warm_up: bool) -> None:
        self._purpose = purpose
        self._arguments = [purpose, "warm" if warm_up else "cold"]
        self._lock = threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None
        self._messages: _Messages = queue.SimpleQueue()
        self._started = self._closed = False
        self._warm_keys: list[str] = []

    @property
    def alive(self) -> bool:
        return self._started and self._process is not None and self._process.poll() is None

    def holds(self, warm_key: str) -> bool:
        return warm_key in self._warm_keys

    def start(self, compiling: Callable[[], None]) -> None:
        with self._lock:
            if self._closed:
                raise WorkerLostError("the pool is closed")
            self._started, self._warm_keys = False, []
            self._kill()  # closes the pipe to an earlier worker
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "ffmservice.service.jobs.worker", *self._arguments],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                # Libraries print file names and DICOM values, which the log must not hold.
                stderr=subprocess.DEVNULL,
                start_new_session=True,  # Ctrl-C is for the parent to handle
                creationflags=_WINDOWS_LOW_PRIORITY if self._arguments[0] == "reports" else 0,
            )
            self._messages = queue.SimpleQueue()
            pipe = self._process.stdout
            threading.Thread(target=_relay, args=[pipe, self._messages], daemon=True).start()
        kind, cause = self._receive(None)
        while kind == "progress":
            compiling()
            kind, cause = self._receive(None)
        if kind != "ready":
            self._kill()
            raise WorkerLostError(cause)
        self._started = True
        log("worker.ready", pid=self._process.pid, purpose=self._purpose)

    def run(self, ticket: Ticket) -> Any:
        self._send((ticket.job, ticket.out))
        asked_at = None
        while True:
            if ticket.stop.is_set() and asked_at is None:
                self._send(None)
                asked_at = time.monotonic()
            grace_s = _CANCEL_GRACE_S if ticket.cancelled else _YIELD_GRACE_S
            if asked_at is not None and time.monotonic() > asked_at + grace_s:
                self._kill()
                log("worker.killed", logging.WARNING, cause="it did not stop in time")
                raise CancelledError("CANCELLED", "The job was stopped.")
            kind, value = self._receive(_POLL_S)
            if kind == "progress":
                ticket.progress(*value)
            elif kind == "early":
                ticket.early(value)
            elif kind == "done":
                outcome, self._warm_keys = value
                return outcome.unwrap()

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._kill()

    def _send(self, message: object) -> None:
        assert self._process and self._process.stdin
        try:
            self._process.stdin.write(pickle.dumps(message))
            self._process.stdin.flush()
        except (OSError, ValueError):
            raise self._lost() from None

    def _receive(self, timeout_s: float | None) -> tuple[str, Any]:
        try:
            kind, value = self._messages.get(timeout=timeout_s)
        except queue.Empty:
            return "nothing", None
        if kind == "ended":
            raise self._lost()
        return kind, value

    def _lost(self) -> WorkerLostError:
        status = self._kill()
        hint = ", as happens when memory runs out" if status == -9 else ""
        return WorkerLostError(f"its exit status was {status}{hint}")

    def _kill(self) -> int | None:
        if self._process is None:
            return None
        self._process.kill()
        if self._process.stdin:
            with contextlib.suppress(OSError):
                self._process.stdin.close()
        return self._process.wait()


def _relay(pipe: IO[bytes], messages: _Messages) -> None:
    """A thread, since Windows cannot wait on a pipe with a timeout."""
    with pipe, contextlib.suppress(Exception):  # a worker that dies can leave half a message
        while True:
            messages.put(pickle.load(pipe))
    messages.put(("ended", None))
