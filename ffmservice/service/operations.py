"""Long-running operations. Their start and end are stored, and their progress is in memory."""

import threading
import time
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from ffmservice.core.errors import FfmError, InputError
from ffmservice.service import errors
from ffmservice.service.logs import log, log_failure
from ffmservice.service.metrics import Metrics
from ffmservice.service.store.store import Store
from ffmservice.v1 import operation_service_pb2 as pb
from ffmservice.v1.plan_service_pb2 import Plan

_WATCH_CHECK_S = 0.5
_FILES_WAIT_S = 60.0


@dataclass
class _Live:
    operation: pb.Operation
    """Replaced and never changed, so that it can be handed out."""
    uses: Collection[str]


class Operations:
    def __init__(self, store: Store, metrics: Metrics) -> None:
        self._store = store
        self._metrics = metrics
        self._changed = threading.Condition()
        self._live: dict[str, _Live] = {}
        self._closed = False

    def create(self, operation_id: str, metadata: pb.OperationMetadata) -> pb.Operation:
        operation = pb.Operation(id=operation_id, metadata=metadata)
        operation.metadata.create_time.GetCurrentTime()
        self._store.operations.put(operation.id, operation)
        return operation

    def track(self, operation: pb.Operation, uses: Collection[str]) -> None:
        """Follow an operation until it ends, and keep the records in `uses` from being deleted."""
        with self._changed:
            self._live[operation.id] = _Live(operation, uses)

    def in_use(self, record_id: str) -> bool:
        with self._changed:
            return any(record_id in live.uses for live in self._live.values())

    def require_unused(self, record_id: str) -> None:
        if self.in_use(record_id):
            raise InputError("IN_USE", f"An operation is using {record_id}. Wait, or cancel it.")

    def get(self, operation_id: str) -> pb.Operation:
        live = self._live.get(operation_id)
        return live.operation if live else self._store.operations.get(operation_id)

    def report(self, operation_id: str, stage: str, done: float, running: bool = True) -> None:
        with self._changed:
            if (live := self._live.get(operation_id)) and not live.operation.done:
                metadata = (changed := _copy(live.operation)).metadata
                metadata.stage, metadata.progress, metadata.running = stage, done, running
                live.operation = changed
                self._changed.notify_all()

    def publish(self, operation_id: str, plan_id: str) -> None:
        """Within the transaction that stores a schedule: tell watchers that it is there."""
        stored = self._store.operations.get(operation_id)
        stored.metadata.plan_id = plan_id
        self._store.operations.put(operation_id, stored)

        def tell() -> None:
            with self._changed:
                live = self._live[operation_id]
                (changed := _copy(live.operation)).metadata.plan_id = plan_id
                live.operation = changed
                self._changed.notify_all()

        self._store.database.after_commit(tell)

    def whole_plan(self, plan_id: str) -> Plan:
        """A plan with its files, which follow an early schedule within seconds."""
        plan, deadline = self._store.plans.get(plan_id), time.monotonic() + _FILES_WAIT_S
        if not plan.files and not self.is_done(plan.operation_id):
            states = list(self.watch(plan.operation_id, lambda: time.monotonic() < deadline))
            if not states[-1].done:
                raise FfmError("PLAN_FILES_PENDING", f"The files of {plan_id} are still to come.")
        if not (plan := self._store.plans.get(plan_id)).files:
            raise InputError(
                "PLAN_FILES_MISSING",
                f"Only the schedule of {plan_id} could be stored; see {plan.operation_id}. "
                "Ask for the plan again.",
            )
        return plan

    def finish(self, operation_id: str, **result: Any) -> None:
        """Store the result, unless the operation already has one."""
        with self._store.database.transaction():
            if self.is_done(operation_id):
                return
            operation = _ended(self.get(operation_id), result)
            self._put_ended(operation)
            self._store.database.after_commit(lambda: self._announce(operation, stored=True))

    def fail(self, operation_id: str, error: BaseException) -> None:
        """Watchers learn of a failure even when the store cannot take it, as on a full disk."""
        result = {"error": errors.to_message(errors.explain(error))}
        try:
            self.finish(operation_id, **result)
        except Exception as failure:
            log_failure("operation.not_stored", failure, operation_id=operation_id)
            self._announce(_ended(self.get(operation_id), result), stored=False)

    def store_told_results(self) -> None:
        """Store the failures that a full disk refused, so that a restart does not undo them."""
        with self._changed:
            told = [live.operation for live in self._live.values() if live.operation.done]
        for operation in told:
            with self._store.database.transaction():
                if operation.id in self._live:
                    self._put_ended(operation)
                    self._store.database.after_commit(partial(self._forget, operation.id))

    def is_done(self, operation_id: str) -> bool:
        """Also true of one that has been deleted since."""
        live = self._live.get(operation_id)
        return live.operation.done if live else not self._is_stored_unfinished(operation_id)

    def watch(self, operation_id: str, wanted: Callable[[], bool]) -> Iterator[pb.Operation]:
        """The operation now and after each change. A slow reader skips to the latest."""
        sent = None
        while wanted() and not (sent and sent.done):
            with self._changed:
                latest = self.get(operation_id)
                if latest == sent:
                    if self._closed:
                        raise errors.shutting_down()
                    self._changed.wait(_WATCH_CHECK_S)
                    continue
            yield (sent := latest)

    def close(self) -> None:
        """End all watches."""
        with self._changed:
            self._closed = True
            self._changed.notify_all()

    def _put_ended(self, operation: pb.Operation) -> None:
        self._store.operations.put(operation.id, operation)
        self._store.database.change("DELETE FROM pending_jobs WHERE operation_id = ?", operation.id)

    def _forget(self, operation_id: str) -> None:
        with self._changed:
            self._live.pop(operation_id, None)

    def _is_stored_unfinished(self, operation_id: str) -> bool:
        return bool(self._store.operations.ids(id=operation_id, done=False))

    def _announce(self, operation: pb.Operation, stored: bool) -> None:
        with self._changed:
            self._live[operation.id] = _Live(operation, ())
            if stored:
                del self._live[operation.id]
            self._changed.notify_all()
        metadata = operation.metadata
        kind = pb.OperationKind.Name(metadata.kind).removeprefix("OPERATION_KIND_").lower()
        outcome = operation.error.reason or "OK"
        seconds = round(time.time() - metadata.create_time.ToMilliseconds() / 1000, 3)
        self._metrics.operation_ended(kind, outcome, seconds)
        log(
            "operation.ended",
            operation_id=operation.id,
            kind=kind,
            outcome=outcome,
            seconds=seconds,
        )


def _copy(operation: pb.Operation) -> pb.Operation:
    copy = pb.Operation()
    copy.CopyFrom(operation)
    return copy


def _ended(operation: pb.Operation, result: dict[str, Any]) -> pb.Operation:
    ended = _copy(operation)
    ended.MergeFrom(pb.Operation(done=True, **result))
    ended.metadata.end_time.GetCurrentTime()
    ended.metadata.running = False
    ended.metadata.plan_id = ended.plan_id or ended.metadata.plan_id
    if not ended.HasField("error"):
        ended.metadata.stage, ended.metadata.progress = "Done", 1.0
    return ended
