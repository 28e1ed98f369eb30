"""Reports, drawn on first request by a worker of their own, so that no schedule waits for one."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from pathlib import Path
from typing import Any

from ffmservice.core.errors import CancelledError
from ffmservice.service.jobs.kinds import REPORT_FILE, ReportJob
from ffmservice.service.jobs.pool import Pool, Ticket
from ffmservice.service.store.folders import flush, remove
from ffmservice.service.store.store import Store

_CHECK_INTERVAL_S = 0.5


class Reports:
    def __init__(self, store: Store, pool: Pool) -> None:
        self._store = store
        self._pool = pool
        self._lock = threading.RLock()
        self._drawing: dict[str, Future[None]] = {}

    def path(self, plan_id: str, wanted: Callable[[], bool]) -> Path:
        """Wait for a stored plan's report. Once drawn it is kept, so that all see the same."""
        path = self._store.plan_folders.path(plan_id) / REPORT_FILE
        with self._lock:
            if path.exists():
                return path
            drawn = self._drawing.get(plan_id) or self._draw(plan_id, path)
        while not wait([drawn], _CHECK_INTERVAL_S).done:
            if not wanted():
                raise CancelledError("CANCELLED", "The client has left.")
        if drawn.exception():
            self._store.plans.get(plan_id)  # tells if the plan was deleted meanwhile
        drawn.result()
        return path

    def _draw(self, plan_id: str, path: Path) -> Future[None]:
        ticket = Ticket(ReportJob(plan_id, path.parent), self._store.staging.new())
        drawn = self._drawing[plan_id] = Future()

        def keep(job: Future[Any]) -> None:
            try:
                job.result()
                flush(ticket.out)
                (ticket.out / REPORT_FILE).rename(path)
                drawn.set_result(None)
            except Exception as error:
                drawn.set_exception(error)
            remove(ticket.out)
            with self._lock:
                del self._drawing[plan_id]

        ticket.future.add_done_callback(keep)
        self._pool.submit(ticket)
        return drawn
