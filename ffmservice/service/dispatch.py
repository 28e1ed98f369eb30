"""From a request to a job, and from the job's result to the store."""

import contextlib
import threading
import time
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

from google.protobuf.struct_pb2 import Struct

from ffmservice.core.errors import CancelledError, FfmError, InputError
from ffmservice.service import options, plan_writer
from ffmservice.service.errors import damaged, explain, to_message
from ffmservice.service.jobs.kinds import (
    InspectJob,
    Job,
    PlanJob,
    Planned,
    ReplanJob,
    Scheduled,
    StoredPlanJob,
    reuse_key,
)
from ffmservice.service.jobs.pool import QUEUED, Pool, Ticket
from ffmservice.service.logs import log, log_failure
from ffmservice.service.operations import Operations
from ffmservice.service.store.folders import new_id, remove
from ffmservice.service.store.migrations import row_digest
from ffmservice.service.store.store import Store
from ffmservice.service.uploads import sources_of
from ffmservice.v1 import operation_service_pb2 as pb
from ffmservice.v1.case_service_pb2 import InspectCaseRequest
from ffmservice.v1.plan_service_pb2 import CreatePlanRequest, Plan, ReplanRequest

JobRequest = InspectCaseRequest | CreatePlanRequest | ReplanRequest

_KINDS: dict[type[JobRequest], pb.OperationKind.ValueType] = {
    InspectCaseRequest: pb.OPERATION_KIND_INSPECT,
    CreatePlanRequest: pb.OPERATION_KIND_PLAN,
    ReplanRequest: pb.OPERATION_KIND_REPLAN,
}
_MAX_TIMEOUT_S = 366 * 86400


@dataclass
class _Work:
    operation: pb.Operation
    request: JobRequest
    ticket: Ticket
    timer: threading.Timer | None = None


class Dispatcher:
    def __init__(self, store: Store, operations: Operations, pool: Pool, queue_limit: int) -> None:
        self._store = store
        self._operations = operations
        self._pool = pool
        self._queue_limit = queue_limit
        self._work: dict[str, _Work] = {}
        self._closing = False

    def start(self, caller: str, request: JobRequest) -> pb.Operation:
        """Store the request, so that it outlives this process, and queue its job."""
        store, operation_id = self._store, new_id("operation")
        if earlier := store.requests.recall(caller, request, pb.Operation):
            return self._operations.get(earlier.id)
        metadata = _metadata(caller, request)
        if isinstance(request, ReplanRequest):
            self._operations.whole_plan(request.plan_id)
        self._job(operation_id, request)  # first imports should not hold the store's lock

        def accept() -> pb.Operation:
            job = self._job(operation_id, request)
            store.need_space()
            if self._pool.waiting(metadata.patient_on_couch) >= self._queue_limit:
                raise FfmError(
                    "QUEUE_FULL", f"{self._queue_limit} jobs are waiting. Try again in a while."
                )
            operation = self._operations.create(operation_id, metadata)
            body = request.SerializeToString()
            store.database.change(
                "INSERT INTO pending_jobs VALUES (?, ?, ?)",
                operation.id,
                body,
                row_digest(operation.id, body),
            )
            store.database.after_commit(lambda: self._queue(operation, request, job))
            return operation

        return self._operations.get(store.requests.once(caller, request, pb.Operation, accept).id)

    def resume(self) -> None:
        """Queue again what an earlier server left unfinished."""
        types = {kind: request_type for request_type, kind in _KINDS.items()}
        query = (
            "SELECT operation_id, CAST(request AS BLOB), sha256 FROM pending_jobs ORDER BY rowid"
        )
        for operation_id, body, sha256 in self._store.database.rows(query):
            for operation in self._store.operations.where(id=operation_id):
                log("operation.resumed", operation_id=operation_id)
                try:
                    if row_digest(operation_id, body) != sha256:
                        raise damaged(operation_id, "request")
                    request = types[operation.metadata.kind].FromString(body)
                    self._queue(operation, request, self._job(operation_id, request))
                except (FfmError, OSError) as error:
                    self._operations.fail(operation_id, error)

    def cancel(self, caller: str, operation_id: str) -> None:
        self._abort(operation_id, CancelledError("CANCELLED", f"Cancelled by {caller}."), caller)

    def close(self, grace_s: float) -> None:
        """What does not finish in time stays in the store, for the next server."""
        self._closing = True
        self._pool.close(grace_s)

    def _job(self, operation_id: str, request: JobRequest) -> Job:
        store = self._store
        if isinstance(request, InspectCaseRequest):
            return InspectJob(sources_of(store, request.inputs))
        if isinstance(request, CreatePlanRequest):
            sources = sources_of(store, request.inputs)
            wanted = options.from_message(request.options)
            return PlanJob(
                plan_writer.plan_id_of(operation_id),
                sources,
                wanted,
                schedule_first=request.schedule_first,
                reuse_key=reuse_key(sources, wanted),
            )
        parent = store.plans.get(request.plan_id)
        couch = request.couch if request.HasField("couch") else parent.context.couch
        return ReplanJob(
            parent.id,
            store.plan_folders.path(parent.id),
            options.couch_from_message(couch),
            sources_of(store, request.pilot) if request.HasField("pilot") else None,
            self._approved(parent),
            stored=store.plan_files(parent),
        )

    def _approved(self, parent: Plan) -> StoredPlanJob | None:
        if not parent.approval.HasField("shifts"):
            return None
        files = self._store.plan_files(self._store.plans.get(parent.approval.plan_id))
        return StoredPlanJob(files.owner_id, files.folder, stored=files)

    def _queue(self, operation: pb.Operation, request: JobRequest, job: Job) -> None:
        operations, metadata = self._operations, operation.metadata
        uses = {
            *plan_writer.case_ids_of(request),
            job.needs_plan_id,
            plan_writer.plan_id_of(operation.id),
        }
        if isinstance(job, ReplanJob) and job.approved:
            uses.add(job.approved.stored_id)
        operations.track(operation, uses - {""})
        try:
            out = self._store.staging.new()
        except OSError as error:
            operations.fail(operation.id, error)
            return

        def progress(stage: str, done: float) -> None:
            operations.report(operation.id, stage, done, running=not stage.startswith(QUEUED))

        def early(scheduled: Scheduled) -> None:
            with contextlib.suppress(Exception):  # it is tried again, and told, at the job's end
                self._store_schedule(work, scheduled)

        ticket = Ticket(job, out, metadata.patient_on_couch, progress, early)
        work = self._work[operation.id] = _Work(operation, request, ticket)
        if metadata.HasField("deadline"):
            late = FfmError("DEADLINE_EXCEEDED", "The job was not done within its timeout.")
            wait_s = metadata.deadline.ToMilliseconds() / 1000 - time.time()
            work.timer = threading.Timer(wait_s, self._abort, [operation.id, late])
            work.timer.daemon = True
        ticket.future.add_done_callback(lambda future: self._settle(work, future))
        self._pool.submit(ticket)
        if work.timer:
            work.timer.start()

    def _abort(self, operation_id: str, error: FfmError, caller: str = "") -> None:
        """A schedule that has been given out may be in use, so its job runs to the end."""
        database = self._store.database
        with database.transaction():
            work = self._work.get(operation_id)
            if not work or self._operations.is_done(operation_id):
                return
            if self._operations.get(operation_id).metadata.plan_id:
                return
            if caller:
                self._store.audit(caller, "operation.cancelled", operation_id)
            self._operations.finish(operation_id, error=to_message(error))
            database.after_commit(lambda: self._pool.cancel(work.ticket))

    def _settle(self, work: _Work, future: Future[Any]) -> None:
        operation_id = work.operation.id
        try:
            result = future.result()
            if isinstance(result, Planned):
                self._store_plan(work, result)
            else:
                inspection = Struct()
                inspection.update(result)
                self._operations.finish(operation_id, inspection=inspection)
        except Exception as error:
            if not isinstance(error, FfmError):
                log_failure("operation.failed", error, operation_id=operation_id)
            remove(work.ticket.out)  # first, for on a full disk the failure needs the space
            if not (self._closing and explain(error).reason == "SHUTTING_DOWN"):
                self._operations.fail(operation_id, error)
        finally:
            remove(work.ticket.out)
            del self._work[operation_id]
            if work.timer:
                work.timer.cancel()

    def _store_schedule(self, work: _Work, scheduled: Scheduled) -> Plan | None:
        """Nothing, if the operation has ended meanwhile."""
        store, operation, request = self._store, work.operation, work.request
        assert not isinstance(request, InspectCaseRequest)
        with store.database.transaction():
            if self._operations.is_done(operation.id):
                return None
            plan = plan_writer.add_schedule(store, operation, request, scheduled)
            self._operations.publish(operation.id, plan.id)
            return plan

    def _store_plan(self, work: _Work, planned: Planned) -> None:
        store, contents, staged = self._store, Plan.FromString(planned.contents), work.ticket.out
        plan_writer.prepare_files(store, work.ticket.job.needs_plan_id, contents, staged)
        with store.database.transaction():
            if plan := self._store_schedule(work, planned.scheduled):
                plan_writer.add_files(store, plan, contents, staged)
                self._operations.finish(work.operation.id, plan_id=plan.id)


def _metadata(caller: str, request: JobRequest) -> pb.OperationMetadata:
    scheduling = request.scheduling
    metadata = pb.OperationMetadata(
        kind=_KINDS[type(request)],
        creator=caller,
        patient_on_couch=scheduling.patient_on_couch,
        stage=QUEUED,
    )
    if scheduling.HasField("timeout"):
        timeout_s = scheduling.timeout.seconds + scheduling.timeout.nanos / 1e9
        if not 0 < timeout_s <= _MAX_TIMEOUT_S:
            raise InputError("TIMEOUT_INVALID", "The timeout must be positive, and under a year.")
        metadata.deadline.FromMilliseconds(int((time.time() + timeout_s) * 1000))
    return metadata
