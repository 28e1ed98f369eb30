"""A worker process on this machine, as its parent sees it.

The worker is a fresh interpreter, never a fork. The two exchange pickles over a socket pair that
no client can reach.
"""

import logging
import subprocess
import sys
import threading
import time
from multiprocessing.connection import Connection, Pipe
from typing import Any, Literal

from ffmservice.core.errors import CancelledError
from ffmservice.service.jobs.pool import Ticket, WorkerLostError
from ffmservice.service.logs import log

Purpose = Literal["planning", "reports"]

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
        self._link: Connection | None = None
        self._started = self._closed = False
        self._plan_ids: list[str] = []

    @property
    def alive(self) -> bool:
        return self._started and self._process is not None and self._process.poll() is None

    def holds(self, plan_id: str) -> bool:
        return plan_id in self._plan_ids

    def start(self) -> None:
        with self._lock:
            if self._closed:
                raise WorkerLostError("the pool is closed")
            self._started, self._plan_ids = False, []
            self._link, theirs = Pipe()
            with theirs:
                command = [sys.executable, "-P", "-m", "ffmservice.service.jobs.worker"]
                self._process = subprocess.Popen(
                    [*command, str(theirs.fileno()), *self._arguments],
                    pass_fds=[theirs.fileno()],
                    # Libraries print file names and DICOM values, which the log must not hold.
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                    start_new_session=True,  # Ctrl-C is for the parent to handle
                )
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
                outcome, self._plan_ids = value
                return outcome.unwrap()

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._kill()

    def _send(self, message: object) -> None:
        assert self._link is not None
        try:
            self._link.send(message)
        except OSError:
            raise self._lost() from None

    def _receive(self, timeout_s: float | None) -> tuple[str, Any]:
        assert self._link is not None
        try:
            return self._link.recv() if self._link.poll(timeout_s) else ("nothing", None)
        except (EOFError, OSError):
            raise self._lost() from None

    def _lost(self) -> WorkerLostError:
        status = self._kill()
        hint = ", as happens when memory runs out" if status == -9 else ""
        return WorkerLostError(f"its exit status was {status}{hint}")

    def _kill(self) -> int | None:
        if self._process is None:
            return None
        self._process.kill()
        return self._process.wait()
