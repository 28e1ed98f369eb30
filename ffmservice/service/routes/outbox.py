"""Taking each reply from its plan or refusal to stored objects, and those to the archive."""

import logging
import time
from collections.abc import Callable, Iterator, Mapping

from google.protobuf.json_format import MessageToDict
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ffmservice.core.errors import FfmError
from ffmservice.geometry.case import Patient
from ffmservice.service import errors
from ffmservice.service.jobs.kinds import Job, NoticeJob, ReplyJob
from ffmservice.service.jobs.pool import Pool
from ffmservice.service.logs import log, log_failure
from ffmservice.service.metrics import Metrics
from ffmservice.service.operations import Operations
from ffmservice.service.routes.archive import Archive
from ffmservice.service.routes.route import actor_of
from ffmservice.service.store.folders import flush
from ffmservice.service.store.store import Store
from ffmservice.service.stored_files import StoredFiles
from ffmservice.v1 import route_service_pb2 as pb

_LONGEST_PAUSE_S = 30.0
_PASSING = ("DISK_FULL", "STORAGE_FAILED", "SHUTTING_DOWN", "WORKERS_UNAVAILABLE", "CANCELLED")
_UNSENT = {"preparing": pb.REPLY_STATE_PREPARING, "sending": pb.REPLY_STATE_SENDING}


class Outbox(Collector):
    """A reply's objects are made once and stored, so every attempt sends the same bytes."""

    def __init__(
        self,
        store: Store,
        operations: Operations,
        pool: Pool,
        metrics: Metrics,
        archives: Mapping[str, Archive],
    ) -> None:
        self._store, self._operations, self._pool = store, operations, pool
        self._metrics, self._archives = metrics, archives
        self._retries: dict[str, tuple[float, float]] = {}
        """By a reply's id: when to try again, and the pause before that."""
        unknown = FfmError("ROUTE_UNKNOWN", "Put the route back in the settings, or delete this.")
        for state in _UNSENT.values():
            for reply in store.replies.where(state=state):
                if reply.route not in archives:
                    self._delay(reply, unknown)

    def prepare(self) -> None:
        """Make the objects of each reply whose planning has ended."""
        for reply in self._due(state=pb.REPLY_STATE_PREPARING):
            ended = not reply.operation_id or self._operations.is_done(reply.operation_id)
            if ended and reply.route in self._archives:
                self._attempt(reply, self._prepare)

    def send(self, route: str) -> None:
        """Send what one route has waiting, oldest first."""
        down = None
        for reply in self._due(state=pb.REPLY_STATE_SENDING, route=route):
            if down:
                self._delay(reply, down)
                continue
            reply.attempts += 1
            failure = self._attempt(reply, self._send)
            self._metrics.reply_tried(route, failure.reason if failure else "OK")
            down = failure if failure and failure.reason == "ARCHIVE_UNREACHABLE" else None

    def collect(self) -> Iterator[Metric]:
        waiting = GaugeMetricFamily("ffm_outbox_replies", "Unsent", labels=["route", "state"])
        age = GaugeMetricFamily("ffm_outbox_oldest_seconds", "Of the unsent", labels=["route"])
        for route in self._archives:
            now = oldest = time.time()
            for name, state in _UNSENT.items():
                replies = self._store.replies.where(route=route, state=state)
                waiting.add_metric([route, name], len(replies))
                oldest = min([oldest, *(it.create_time.ToSeconds() for it in replies)])
            age.add_metric([route], now - oldest)
        yield from (waiting, age)

    def _due(self, **equal: object) -> Iterator[pb.Reply]:
        for reply_id in self._store.replies.ids(float("inf"), **equal):
            if self._retries.get(reply_id, (0.0, 0.0))[0] <= time.monotonic():
                yield from self._store.replies.where(id=reply_id)

    def _attempt(self, reply: pb.Reply, step: Callable[[pb.Reply], None]) -> FfmError | None:
        try:
            step(reply)
        except Exception as failure:
            if not isinstance(failure, FfmError):
                log_failure("reply.failed", failure, reply_id=reply.id)
            self._delay(reply, error := errors.explain(failure))
            return error
        self._retries.pop(reply.id, None)
        return None

    def _delay(self, reply: pb.Reply, error: FfmError) -> None:
        """The audit trail tells of each new cause, and not of each attempt."""
        store = self._store
        pause_s = min(2 * self._retries.get(reply.id, (0.0, 0.5))[1], _LONGEST_PAUSE_S)
        self._retries[reply.id] = time.monotonic() + pause_s, pause_s
        if error.reason == "SHUTTING_DOWN":
            return
        with store.database.transaction():
            for stored in store.replies.where(id=reply.id):
                if stored.delay.reason != error.reason:
                    log("reply.held_up", logging.WARNING, reply_id=reply.id, reason=error.reason)
                    self._audit(reply, "delayed", reason=error.reason)
                stored.delay.CopyFrom(errors.to_message(error))
                stored.attempts = reply.attempts
                store.replies.put(reply.id, stored)

    def _prepare(self, reply: pb.Reply) -> None:
        if not reply.HasField("refusal"):
            try:
                job = self._job(reply)
                if job:
                    return self._keep_objects(reply, job)
            except FfmError as error:
                if error.reason in _PASSING:
                    raise
                reply.refusal.CopyFrom(errors.to_message(error))
        self._keep_objects(reply, _notice(reply))

    def _job(self, reply: pb.Reply) -> ReplyJob | None:
        """None if planning has failed, which becomes the reply's refusal."""
        operation = self._operations.get(reply.operation_id)
        if operation.HasField("error"):
            reply.refusal.CopyFrom(operation.error)
            return None
        reply.plan_id = operation.plan_id
        files = self._store.plan_files(self._store.plans.get(reply.plan_id))
        return ReplyJob(reply.plan_id, files.folder, stored=files)

    def _keep_objects(self, reply: pb.Reply, job: Job) -> None:
        store = self._store
        store.need_space()
        with store.staging.folder() as staged:
            reply.MergeFromString(self._pool.run(job, staged))
            flush(staged)
            reply.state = pb.REPLY_STATE_SENDING
            reply.ClearField("delay")
            with store.database.transaction():
                store.replies.put(store.replies.require(reply.id), reply)
                store.reply_folders.adopt(reply.id, staged)
                if reply.HasField("refusal"):
                    self._audit(reply, "refused", reason=reply.refusal.reason)
                else:
                    self._audit(reply, "planned", plan_id=reply.plan_id)

    def _send(self, reply: pb.Reply) -> None:
        """An object that the archive refuses does not hold back the others."""
        store, refusals = self._store, []
        unsent = [each for each in reply.objects if not each.sent]
        digests = {each.file.name: each.file.sha256 for each in unsent}
        files = StoredFiles(reply.id, store.reply_folders.path(reply.id), digests)
        with self._archives[reply.route].sending(it.sop_class_uid for it in unsent) as send:
            for each in unsent:
                try:
                    send(files.path(each.file.name))
                except FfmError as error:
                    refusals.append(error)
                    continue
                each.sent = True
                self._record_sent(reply)
        if refusals:
            raise refusals[0]

    def _record_sent(self, reply: pb.Reply) -> None:
        store = self._store
        with store.database.transaction():
            store.replies.require(reply.id)
            if all(each.sent for each in reply.objects):
                reply.state = pb.REPLY_STATE_SENT
                reply.send_time.GetCurrentTime()
                reply.ClearField("delay")
                store.reply_folders.discard(reply.id)
                self._audit(reply, "sent", to=self._archives[reply.route].name)
            store.replies.put(reply.id, reply)

    def _audit(self, reply: pb.Reply, action: str, **details: str) -> None:
        self._store.audit(actor_of(reply.route), f"reply.{action}", reply.id, details)


def _notice(reply: pb.Reply) -> NoticeJob:
    reason, cause = reply.refusal.reason, reply.refusal.message
    if reason == "DIFFERENT_PATIENTS":  # the other's name must not enter this record
        cause = "The objects are of different patients. Export one patient's case again."
    state = "is incomplete" if reason == "CASE_INCOMPLETE" else "could not be planned"
    lines = cause, f"Reason: {reason}. Route: {reply.route}. Reference: {reply.id}."
    return NoticeJob(Patient(**MessageToDict(reply.patient)), f"The case {state}", lines)
