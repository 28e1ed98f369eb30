"""The main program of a worker process. `ProcessRunner` starts it."""

import os
import queue
import signal
import sys
import threading
import time
from multiprocessing.connection import Connection
from pathlib import Path

from ffmservice.core.errors import CancelledError
from ffmservice.service.jobs.kinds import Job, Scheduled

_PROGRESS_INTERVAL_S = 0.1
_REPORT_NICENESS = 5


class _Worker:
    def __init__(self, link: Connection) -> None:
        self._link = link
        self._jobs: queue.SimpleQueue[tuple[Job, Path]] = queue.SimpleQueue()
        self._stop = threading.Event()
        self._sending = threading.Lock()
        self._last_stage, self._last_time = "", 0.0
        threading.Thread(target=self._listen, daemon=True).start()

    def serve(self, purpose: str, warm_up: bool) -> None:
        try:
            from ffmservice.service.jobs import warming, work

            if warm_up:
                warming.warm_up(purpose)
        except Exception as error:
            self._link.send(("failed", f"{type(error).__name__}: {error}"))
            return
        self._link.send(("ready", ""))
        while True:
            outcome = work.attempt(*self._jobs.get(), self._progress, self._early)
            self._link.send(("done", (outcome, work.warm_plan_ids())))

    def _listen(self) -> None:
        """A job clears the stop, and None sets it. Without its parent the worker ends at once."""
        try:
            while True:
                if message := self._link.recv():
                    self._stop.clear()
                    self._jobs.put(message)
                else:
                    self._stop.set()
        finally:
            os._exit(1)

    def _early(self, scheduled: Scheduled) -> None:
        with self._sending:
            self._link.send(("early", scheduled))

    def _progress(self, stage: str, done: float) -> None:
        if self._stop.is_set():
            raise CancelledError("CANCELLED", "The job was stopped.")
        with self._sending:
            now = time.monotonic()
            if stage != self._last_stage or now - self._last_time > _PROGRESS_INTERVAL_S:
                self._last_stage, self._last_time = stage, now
                self._link.send(("progress", (stage, float(done))))


if __name__ == "__main__":
    # A service manager signals every process of the unit, but the parent decides when jobs end.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    if sys.argv[2] == "reports":
        os.nice(_REPORT_NICENESS)
    _Worker(Connection(int(sys.argv[1]))).serve(sys.argv[2], sys.argv[3] == "warm")
