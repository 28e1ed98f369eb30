"""Reports, drawn on first request by a worker of their own, so that no schedule waits for one."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from pathlib import Path
from typing import Any

from ffmservice.core.errors import CancelledError
from ffmservice.service.errors import disk_full
from ffmservice.service.jobs.kinds import REPORT_FILE, ReportJob
from ffmservice.service.jobs.pool import Pool, Ticket
from ffmservice.service.store.folders import remove
from ffmservice.service.store.store import Store
from ffmservice.v1.case_service_pb2 import File
from ffmservice.v1.plan_service_pb2 import Plan

_CHECK_INTERVAL_S = 0.5


class Reports:
    def __init__(self, store: Store, pool: Pool) -> None:
        self._store = store
        self._pool = pool
        self._lock = threading.RLock()
        self._drawing: dict[str, Future[tuple[File, Path]]] = {}

    def get(self, plan: Plan, wanted: Callable[[], bool]) -> tuple[File, Path]:
        """Wait for a plan's report. It is kept, so that all see the same, unless it is damaged."""
        with self._lock:
            if kept := self._store.report(plan.id):
                return kept
            drawn = self._drawing.get(plan.id) or self._draw(plan)
        while not wait([drawn], _CHECK_INTERVAL_S).done:
            if not wanted():
                raise CancelledError("CANCELLED", "The client has left.")
        if drawn.exception():
            self._store.plans.require(plan.id)  # tells if the plan was deleted meanwhile
        return drawn.result()

    def _draw(self, plan: Plan) -> Future[tuple[File, Path]]:
        store = self._store
        if not store.free_bytes():  # what is left is the reserve's
            raise disk_full()
        files = store.plan_files(plan)
        ticket = Ticket(ReportJob(plan.id, files.folder, stored=files), store.staging.new())
        drawn = self._drawing[plan.id] = Future()

        def keep(job: Future[Any]) -> None:
            try:
                job.result()
                drawn.set_result(store.add_report(plan.id, ticket.out / REPORT_FILE))
            except Exception as error:
                drawn.set_exception(error)
            remove(ticket.out)
            with self._lock:
                del self._drawing[plan.id]

        ticket.future.add_done_callback(keep)
        self._pool.submit(ticket)
        return drawn
