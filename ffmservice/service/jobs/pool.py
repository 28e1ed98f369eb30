"""A queue of jobs, and the threads that hand them to workers."""

import itertools
import logging
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

from ffmservice.core.errors import CancelledError, FfmError
from ffmservice.core.progress import Progress, silent
from ffmservice.service.errors import shutting_down
from ffmservice.service.jobs.kinds import Early, Job
from ffmservice.service.logs import log, log_failure

QUEUED = "Waiting for a worker"
_QUEUED_FOR_KERNELS = f"{QUEUED}, which is compiling kernels"
_ATTEMPTS = 2
_CHECK_INTERVAL_S = 0.5
_RESTART_PAUSE_S = 2.0


class WorkerLostError(Exception):
    """A worker died, or cannot be reached. The text holds nothing of a patient."""


class Runner(Protocol):
    """A place where one job at a time can run."""

    @property
    def alive(self) -> bool: ...

    def start(self, compiling: Callable[[], None]) -> None:
        """Return once a job could begin at once. Call `compiling` if kernels hold that up."""

    def holds(self, warm_key: str) -> bool:
        """Whether that plan or patient is still in the worker's memory."""

    def run(self, ticket: "Ticket") -> Any:
        """The job's result. Raise `CancelledError` soon after `ticket.stop` is set."""

    def close(self) -> None:
        """From any thread, and for good."""


@dataclass(eq=False)
class Ticket:
    job: Job
    out: Path
    """An empty folder for the job's files. It is the caller's again once `future` is done."""
    urgent: bool = False
    progress: Progress = silent
    early: Early = lambda scheduled: None
    future: Future[Any] = field(default_factory=Future)
    stop: threading.Event = field(default_factory=threading.Event)
    cancelled: bool = False
    attempts: int = 0
    arrival: int = field(default_factory=itertools.count().__next__)


class Pool:
    """Urgent jobs go first, and interrupt a routine one, which then starts over."""

    def __init__(self, runners: Sequence[Runner]) -> None:
        self._runners = runners
        self._changed = threading.Condition()
        self._queue: list[Ticket] = []
        self._running: list[Ticket] = []
        self._idle: set[Runner] = set()
        self._compiling: set[Runner] = set()
        self._threads: list[threading.Thread] = []
        self._draining = False
        self.workers_lost = 0

    @property
    def ready_workers(self) -> int:
        with self._changed:
            return len(self._idle) + len(self._running)

    @property
    def running(self) -> int:
        return len(self._running)

    def waiting(self, urgent: bool) -> int:
        with self._changed:
            return sum(ticket.urgent == urgent for ticket in self._queue)

    def start(self) -> None:
        """Start the workers now. Otherwise the first job does."""
        with self._changed:
            for runner in self._runners[len(self._threads) :]:
                self._threads.append(threading.Thread(None, self._tend, args=[runner], daemon=True))
                self._threads[-1].start()

    def submit(self, ticket: Ticket) -> None:
        with self._changed:
            if accepted := not self._draining:
                self.start()
                self._enqueue(ticket)
                self._make_room()
        if accepted:
            self._tell_of_compiling()
        else:
            ticket.future.set_exception(shutting_down())

    def run(self, job: Job, out: Path, urgent: bool = False) -> Any:
        """Submit a job, and wait for its result."""
        self.submit(ticket := Ticket(job, out, urgent))
        return ticket.future.result()

    def cancel(self, ticket: Ticket) -> None:
        with self._changed:
            ticket.cancelled = True
            ticket.stop.set()
            if ticket not in self._queue:
                return
            self._queue.remove(ticket)
        ticket.future.set_exception(CancelledError("CANCELLED", "The job was cancelled."))

    def close(self, grace_s: float = 0.0) -> None:
        """Give running jobs `grace_s` to finish. All others fail with SHUTTING_DOWN."""
        with self._changed:
            self._draining = True
            self._changed.notify_all()
        self._fail_queued(shutting_down())
        with self._changed:
            self._changed.wait_for(lambda: not self._running, grace_s)
            for ticket in self._running:
                ticket.stop.set()
        for runner in self._runners:
            runner.close()
        for thread in self._threads:
            thread.join(5)
        self._fail_queued(shutting_down())

    def _enqueue(self, ticket: Ticket) -> None:
        self._queue.append(ticket)
        self._queue.sort(key=lambda queued: (not queued.urgent, queued.arrival))
        self._changed.notify_all()

    def _make_room(self) -> None:
        freeing = sum(ticket.stop.is_set() for ticket in self._running)
        routine = [job for job in self._running if not job.urgent and not job.stop.is_set()]
        if routine and self.waiting(urgent=True) > len(self._idle) + freeing:
            routine[-1].stop.set()

    def _tell_of_compiling(self) -> None:
        with self._changed:
            held_up = list(self._queue) if self._compiling and not self.ready_workers else []
        for ticket in held_up:
            ticket.progress(_QUEUED_FOR_KERNELS, 0.0)

    def _start(self, runner: Runner) -> None:
        def compiling() -> None:
            self._compiling.add(runner)
            self._tell_of_compiling()

        try:
            runner.start(compiling)
        finally:
            self._compiling.discard(runner)

    def _fail_queued(self, error: FfmError) -> None:
        with self._changed:
            failed, self._queue = self._queue, []
        for ticket in failed:
            ticket.future.set_exception(error)

    def _tend(self, runner: Runner) -> None:
        while not self._draining:
            if (runner.alive or self._revive(runner)) and (ticket := self._take(runner)):
                self._run(runner, ticket)

    def _revive(self, runner: Runner) -> bool:
        with self._changed:
            self._idle.discard(runner)
        for _ in range(_ATTEMPTS):
            try:
                self._start(runner)
            except (WorkerLostError, OSError) as error:
                cause = str(error)
                with self._changed:
                    if self._changed.wait_for(lambda: self._draining, _RESTART_PAUSE_S):
                        return False
                log("worker.start_failed", logging.ERROR, cause=cause)
            else:
                return True
        if not any(other.alive for other in self._runners):
            self._fail_queued(FfmError("WORKERS_UNAVAILABLE", f"No worker can start: {cause}."))
        return False

    def _take(self, runner: Runner) -> Ticket | None:
        with self._changed:
            self._idle.add(runner)
            try:
                while not self._draining and runner.alive:
                    if self._queue and not self._is_better_elsewhere(self._queue[0], runner):
                        self._running.append(self._queue.pop(0))
                        return self._running[-1]
                    self._changed.wait(_CHECK_INTERVAL_S)
                if not self._draining:
                    self._count_loss("it ended while idle")
                return None
            finally:
                self._idle.discard(runner)
                self._changed.notify_all()

    def _is_better_elsewhere(self, ticket: Ticket, runner: Runner) -> bool:
        key = ticket.job.warm_key
        return not runner.holds(key) and any(other.holds(key) for other in self._idle)

    def _count_loss(self, cause: str) -> None:
        self.workers_lost += 1
        log("worker.lost", logging.ERROR, cause=cause)

    def _run(self, runner: Runner, ticket: Ticket) -> None:
        result: Any = None
        error: Exception | None = None
        try:
            ticket.progress("Starting", 0.0)
            result = runner.run(ticket)
        except FfmError as failure:
            error = failure
        except WorkerLostError as loss:
            error = FfmError("WORKER_DIED", f"The job's worker died twice: {loss}.")
            if not self._draining:
                ticket.attempts += 1
                self._count_loss(str(loss))
        except Exception as failure:
            log_failure("job.failed", failure)
            error = failure
        unfinished = isinstance(error, CancelledError) or (
            isinstance(error, FfmError)
            and error.reason == "WORKER_DIED"
            and ticket.attempts < _ATTEMPTS
        )
        if unfinished:
            ticket.progress(QUEUED, 0.0)
        with self._changed:
            self._running.remove(ticket)
            self._changed.notify_all()
            if unfinished and not ticket.cancelled:
                ticket.stop.clear()
                self._enqueue(ticket)
                return
            # Storing the result takes moments: the next job should wait for this warm worker.
            if runner.alive:
                self._idle.add(runner)
        if error:
            ticket.future.set_exception(error)
        else:
            ticket.future.set_result(result)
