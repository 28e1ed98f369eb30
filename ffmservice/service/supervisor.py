"""The thread that sees one delivery through, and is alone in changing its record."""

import contextlib
import copy
import threading
from typing import TYPE_CHECKING

from ffmservice.core.errors import CancelledError, FfmError
from ffmservice.service.jobs.kinds import ScoreJob
from ffmservice.service.jobs.pool import Pool
from ffmservice.service.logs import log_failure
from ffmservice.service.operations import Operations
from ffmservice.service.store.store import SERVER, Store, is_active, is_settled, needs_dose
from ffmservice.v1 import controller_pb2
from ffmservice.v1 import delivery_pb2 as pb
from ffmservice.v1.delivery_service_pb2 import Delivery
from ffmservice.v1.schedule_pb2 import Schedule

if TYPE_CHECKING:
    from ffmservice.delivery.link import Link

_FIRST_RETRY_S = 1.0
_LAST_RETRY_S = 60.0


class DeliverySupervisor:
    def __init__(
        self,
        store: Store,
        operations: Operations,
        pool: Pool,
        link: "Link | None",
        delivery_id: str,
    ) -> None:
        self._store, self._operations, self._pool = store, operations, pool
        self._link = link
        self._id = delivery_id
        self._woken, self._stopped, self._retired = (threading.Event() for _ in range(3))
        self.awaits_start = False
        """Read it within a transaction, so that a start cannot cross the end of the hold."""
        self.released = threading.Event()
        """Set once the beam is off and the device is free."""
        self.finished = threading.Event()
        self.unstored: pb.DeliveryRecord | None = None
        """The latest record, while the store has not been able to take it."""

    def supervise(self, fresh: bool) -> None:
        """Only a `fresh` delivery, which this server prepared, can be started."""
        self.awaits_start = fresh
        threading.Thread(target=self._supervise, args=[fresh], daemon=True).start()

    def start(self) -> None:
        self.awaits_start = False
        self._woken.set()

    def stop(self) -> None:
        self._stopped.set()
        self._woken.set()
        # Straight to the controller too: the thread may be waiting for a slow disk.
        if self._link and not self.released.is_set():
            with contextlib.suppress(FfmError):
                self._link.stop(self._id, message="The delivery was cancelled.")

    def retire(self) -> None:
        """Leave what is still open to the next server."""
        self._retired.set()
        if self.awaits_start:
            self.stop()

    def _supervise(self, fresh: bool) -> None:
        pause_s = _FIRST_RETRY_S
        while True:
            try:
                if self._advance(fresh):
                    break
            except Exception as error:
                if not self._retired.is_set():
                    log_failure("delivery.not_settled", error, delivery_id=self._id)
            self.awaits_start = False
            self.released.set()
            if self._retired.wait(pause_s):
                break
            fresh, pause_s = False, min(2 * pause_s, _LAST_RETRY_S)
        self.released.set()
        self.finished.set()

    def _advance(self, fresh: bool) -> bool:
        """Returns whether nothing is left to do."""
        store = self._store
        if not store.deliveries.ids(id=self._id):
            return True
        delivery = store.deliveries.get(self._id)
        try:
            schedule = self._schedule(delivery)
            self._persist(self._play(schedule) if fresh else self._recover(delivery, schedule))
        except Exception as error:
            if operation_id := store.deliveries.get(self._id).operation_id:
                self._operations.fail(operation_id, error)
            raise
        self.released.set()
        delivery = store.deliveries.get(self._id)
        try:
            if needs_dose(delivery) and not self._retired.is_set():
                self._operations.report(delivery.operation_id, "Working out the dose", 1.0)
                self._score(delivery)
        finally:
            if delivery.operation_id:
                self._conclude(delivery)
        return is_settled(delivery)

    def _schedule(self, delivery: Delivery) -> Schedule:
        """Without its schedule a delivery cannot be accounted for, but it must free its device."""
        try:
            return self._store.schedule(self._store.plans.get(delivery.plan_id))
        except FfmError as error:
            if is_active(delivery):
                self.stop()
                self._persist(_unconfirmed(delivery.record, error.message))
            raise

    def _play(self, schedule: Schedule) -> pb.DeliveryRecord:
        from ffmservice.delivery.run import run_delivery, stop_delivery

        assert self._link is not None
        in_time = self._woken.wait(self._link.settings.hold_s)
        with self._store.database.transaction():
            self.awaits_start = False
            delivery = self._store.deliveries.get(self._id)
        if not delivery.operation_id:
            record = stop_delivery(self._link, delivery.record, schedule)
            if not in_time and record.stop_cause == controller_pb2.STOP_CAUSE_CANCELLED:
                record.stop_cause = controller_pb2.STOP_CAUSE_HOLD_EXPIRED
                record.message = "The delivery was not started in time."
            return record

        def progress(stage: str, done: float) -> None:
            if self._stopped.is_set():
                raise CancelledError("CANCELLED", "The delivery was cancelled.")
            self._operations.report(delivery.operation_id, stage, done)

        return run_delivery(self._link, delivery.record, schedule, progress, self._persist)

    def _recover(self, delivery: Delivery, schedule: Schedule) -> pb.DeliveryRecord:
        from ffmservice.delivery.run import recover_delivery

        record = self.unstored or delivery.record
        if self._link:
            recovered = recover_delivery(self._link, record, schedule)
            no_news = (recovered.outcome, recovered.frames) == (record.outcome, record.frames)
            return record if no_news else recovered
        if is_active(delivery):
            message = "The server was restarted without this controller in its settings."
            return _unconfirmed(record, message)
        return record

    def _persist(self, record: pb.DeliveryRecord) -> None:
        try:
            self._put(record)
        except Exception:
            self.unstored = copy.deepcopy(record)
            raise
        self.unstored = None

    def _put(self, record: pb.DeliveryRecord) -> None:
        store = self._store
        with store.database.transaction():
            delivery = store.deliveries.get(self._id)
            if record == delivery.record:
                return
            earlier_outcome = delivery.record.outcome
            delivery.record.CopyFrom(record)
            store.deliveries.put(self._id, delivery)
            if record.outcome != earlier_outcome and not is_active(delivery):
                outcome = pb.DeliveryOutcome.Name(record.outcome).removeprefix("DELIVERY_OUTCOME_")
                store.audit(SERVER, f"delivery.{outcome.lower()}", self._id, _facts(delivery))

    def _score(self, delivery: Delivery) -> None:
        self._operations.whole_plan(delivery.plan_id)
        with self._store.staging.folder() as out:
            dose = self._pool.run(score_job(self._store, delivery), out, urgent=True)
        delivery.record.dose.ParseFromString(dose)
        self._persist(delivery.record)

    def _conclude(self, delivery: Delivery) -> None:
        record, facts = delivery.record, {"delivery_id": self._id, **_facts(delivery)}
        told = f"{record.message} {record.exposed_frames} of {record.planned_frames} frames"
        if record.outcome == pb.DELIVERY_OUTCOME_COMPLETED:
            return self._operations.finish(delivery.operation_id, delivery_id=self._id)
        if record.outcome == pb.DELIVERY_OUTCOME_UNCONFIRMED:
            message = f"{told} are known to have been exposed, and more may have been."
            error = FfmError("DELIVERY_UNCONFIRMED", message, **facts)
        elif record.stop_cause == controller_pb2.STOP_CAUSE_CANCELLED:
            error = CancelledError("CANCELLED", f"{told} were exposed.", **facts)
        else:
            error = FfmError("DELIVERY_STOPPED", f"{told} were exposed.", **facts)
        self._operations.fail(delivery.operation_id, error)


def score_job(store: Store, delivery: Delivery, with_fluence: bool = False) -> ScoreJob:
    files, record = (
        store.plan_files(store.plans.get(delivery.plan_id)),
        delivery.record.SerializeToString(),
    )
    return ScoreJob(delivery.plan_id, files.folder, record, with_fluence, stored=files)


def _unconfirmed(record: pb.DeliveryRecord, message: str) -> pb.DeliveryRecord:
    record.outcome = pb.DELIVERY_OUTCOME_UNCONFIRMED
    record.stop_cause, record.message = controller_pb2.STOP_CAUSE_SERVER_FAULT, message
    record.end_time.GetCurrentTime()
    return record


def _facts(delivery: Delivery) -> dict[str, str]:
    record = delivery.record
    facts = {"plan_id": delivery.plan_id, "exposed_frames": str(record.exposed_frames)}
    if record.stop_cause:
        facts["stop_cause"] = controller_pb2.StopCause.Name(record.stop_cause)
    return facts
