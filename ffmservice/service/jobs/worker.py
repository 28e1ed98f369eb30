"""The main program of a worker process. `ProcessRunner` starts it."""

import os
import pickle
import queue
import signal
import sys
import threading
import time
from pathlib import Path

from ffmservice.core.errors import CancelledError
from ffmservice.service.jobs.kinds import Job, Scheduled

_PROGRESS_INTERVAL_S = 0.1
_REPORT_NICENESS = 5


class _Worker:
    def __init__(self) -> None:
        self._orders, self._answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
        with open(os.devnull, "r+b") as nowhere:  # so that no library reads or prints on the pipes
            os.dup2(nowhere.fileno(), 0)
            os.dup2(nowhere.fileno(), 1)
        self._jobs: queue.SimpleQueue[tuple[Job, Path]] = queue.SimpleQueue()
        self._stop = threading.Event()
        self._sending = threading.RLock()
        self._last_stage, self._last_time = "", 0.0
        threading.Thread(target=self._listen, daemon=True).start()

    def serve(self, purpose: str, warm_up: bool) -> None:
        try:
            from ffmservice.core.compiling import showing_compilation
            from ffmservice.service.jobs import warming, work

            if warm_up:
                with showing_compilation(self._progress):
                    warming.warm_up(purpose)
        except Exception as error:
            self._send(("failed", f"{type(error).__name__}: {error}"))
            return
        self._send(("ready", ""))
        while True:
            outcome = work.attempt(*self._jobs.get(), self._progress, self._early)
            self._send(("done", (outcome, work.warm_keys())))

    def _listen(self) -> None:
        """A job clears the stop, and None sets it. Without its parent the worker ends at once."""
        try:
            while True:
                if message := pickle.load(self._orders):
                    self._stop.clear()
                    self._jobs.put(message)
                else:
                    self._stop.set()
        finally:
            os._exit(1)

    def _send(self, message: tuple[str, object]) -> None:
        with self._sending:
            self._answers.write(pickle.dumps(message))
            self._answers.flush()

    def _early(self, scheduled: Scheduled) -> None:
        self._send(("early", scheduled))

    def _progress(self, stage: str, done: float) -> None:
        if self._stop.is_set():
            raise CancelledError("CANCELLED", "The job was stopped.")
        with self._sending:
            now = time.monotonic()
            if stage != self._last_stage or now - self._last_time > _PROGRESS_INTERVAL_S:
                self._last_stage, self._last_time = stage, now
                self._send(("progress", (stage, float(done))))


if __name__ == "__main__":
    # A service manager or a console signals every process, but the parent decides when jobs end.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    if sys.argv[1] == "reports" and hasattr(os, "nice"):  # on Windows the parent sees to it
        os.nice(_REPORT_NICENESS)
    _Worker().serve(sys.argv[1], sys.argv[2] == "warm")
