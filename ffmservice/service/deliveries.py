"""Deliveries as clients ask for them: only of approved plans, one to a device, and only once."""

import hashlib
import threading
import time
from collections.abc import Mapping
from typing import TYPE_CHECKING

from ffmservice.core.errors import FfmError, InputError, unknown_choice
from ffmservice.delivery.settings import LinkSettings
from ffmservice.service import approvals
from ffmservice.service.errors import shutting_down
from ffmservice.service.jobs.pool import Pool
from ffmservice.service.logs import log_failure
from ffmservice.service.operations import Operations
from ffmservice.service.store.folders import new_id
from ffmservice.service.store.store import Store
from ffmservice.service.supervisor import DeliverySupervisor
from ffmservice.v1 import delivery_service_pb2 as pb
from ffmservice.v1.delivery_pb2 import DELIVERY_OUTCOME_PREPARED
from ffmservice.v1.operation_service_pb2 import OPERATION_KIND_DELIVER, Operation, OperationMetadata

if TYPE_CHECKING:
    from ffmservice.delivery.link import Link

_STOP_WAIT_S = 30.0


class Deliveries:
    def __init__(
        self,
        store: Store,
        operations: Operations,
        pool: Pool,
        controllers: Mapping[str, LinkSettings],
    ) -> None:
        self._store, self._operations, self._pool = store, operations, pool
        self.links: dict[str, Link] = {}
        if controllers:
            from ffmservice.delivery import link

            self.links = {name: link.Link(settings) for name, settings in controllers.items()}
        self._preparing = {name: threading.Lock() for name in controllers}
        self._supervisors: dict[str, DeliverySupervisor] = {}
        self._closing = False

    def recover(self) -> None:
        """Stop and account for what an earlier server left open. Nothing is ever resumed."""
        store = self._store
        unfinished = [it.metadata.delivery_id for it in store.operations.where(done=False)]
        for delivery_id in {*store.deliveries.ids(settled=False), *unfinished}:
            for delivery in store.deliveries.where(id=delivery_id):
                self._supervise(delivery, fresh=False)

    def prepare(self, caller: str, request: pb.PrepareDeliveryRequest) -> pb.Delivery:
        store = self._store
        if request.controller not in self.links:
            raise unknown_choice("controller", request.controller[:200], self.links)
        with self._preparing[request.controller]:
            known = store.requests.recall(caller, request, pb.Delivery) or self._load(
                caller, request
            )
        return store.deliveries.get(known.id)

    def start(self, caller: str, request: pb.StartDeliveryRequest) -> Operation:
        store = self._store

        def begin() -> Operation:
            delivery = store.deliveries.get(request.delivery_id)
            supervisor = self._supervisors.get(delivery.id)
            if self._closing:
                raise shutting_down()
            if not (supervisor and supervisor.awaits_start):
                fate = "been started before" if delivery.operation_id else "been stopped"
                raise InputError(
                    "DELIVERY_NOT_PREPARED",
                    f"{delivery.id} has {fate}. Another scan needs PrepareDelivery first.",
                )
            delivery.approval.CopyFrom(approvals.require(store.plans.get(delivery.plan_id)))
            metadata = OperationMetadata(
                kind=OPERATION_KIND_DELIVER, creator=caller, running=True, delivery_id=delivery.id
            )
            operation = self._operations.create(new_id("operation"), metadata)
            delivery.operation_id = operation.id
            store.deliveries.put(delivery.id, delivery)
            store.audit(caller, "delivery.started", delivery.id, _details(delivery))
            store.database.after_commit(lambda: self._operations.track(operation, [delivery.id]))
            store.database.after_commit(supervisor.start)
            return operation

        return self._operations.get(store.requests.once(caller, request, Operation, begin).id)

    def stop(self, caller: str, delivery_id: str) -> pb.Delivery:
        """The beam stops first, whether or not the store can be written."""
        supervisor = self._supervisors.get(delivery_id)
        if supervisor and not supervisor.released.is_set():
            supervisor.stop()
            try:
                self._store.audit(caller, "delivery.stop_requested", delivery_id)
            except Exception as error:
                log_failure("audit.not_stored", error, client=caller, delivery_id=delivery_id)
            supervisor.released.wait(_STOP_WAIT_S)
        return self.get(delivery_id)

    def get(self, delivery_id: str) -> pb.Delivery:
        """With the latest record, also if a failing disk has not taken it."""
        supervisor = self._supervisors.get(delivery_id)
        unstored = supervisor and supervisor.unstored
        delivery = self._store.deliveries.get(delivery_id)
        if unstored:
            delivery.record.CopyFrom(unstored)
        return delivery

    def close(self, grace_s: float) -> None:
        """A scan that is under way gets `grace_s` to finish, and is then stopped."""
        with self._store.database.transaction():
            self._closing = True
        deadline, supervisors = time.monotonic() + grace_s, list(self._supervisors.values())
        for supervisor in supervisors:
            supervisor.retire()
        for supervisor in supervisors:
            if not supervisor.released.wait(deadline - time.monotonic()):
                supervisor.stop()
        for supervisor in supervisors:
            supervisor.released.wait(_STOP_WAIT_S)
            supervisor.finished.wait(max(1.0, deadline - time.monotonic()))
        for link in self.links.values():
            link.close()

    def _load(self, caller: str, request: pb.PrepareDeliveryRequest) -> pb.Delivery:
        from ffmservice.delivery.run import prepare_delivery, stop_delivery

        store, link = self._store, self.links[request.controller]
        plan = store.plans.get(request.plan_id)
        approvals.require(plan)
        for other in store.deliveries.ids(controller=request.controller, active=True):
            raise FfmError(
                "DEVICE_BUSY",
                f"{request.controller!r} is reserved for {other}. Wait for it to end, or stop it.",
                delivery_id=other,
            )
        store.need_space()
        store.plan_files(plan).check()  # or the dose could not be recorded afterwards
        schedule, delivery_id = store.schedule(plan), _delivery_id(caller, request.request_id)
        record = prepare_delivery(link, delivery_id, schedule, request.context)
        if record.outcome != DELIVERY_OUTCOME_PREPARED:
            raise InputError(
                "REQUEST_ID_REUSED",
                "The controller has ended this request's delivery. Use a new id.",
            )

        def keep() -> pb.Delivery:
            if self._closing:
                raise shutting_down()
            delivery = pb.Delivery(
                id=delivery_id,
                creator=caller,
                create_time=record.prepare_time,
                plan_id=plan.id,
                controller=request.controller,
                approval=approvals.require(store.plans.get(plan.id)),
                record=record,
            )
            store.deliveries.put(delivery_id, delivery)
            store.audit(caller, "delivery.prepared", delivery_id, _details(delivery))
            store.database.after_commit(lambda: self._supervise(delivery, fresh=True))
            return pb.Delivery(id=delivery_id)

        try:
            return store.requests.once(caller, request, pb.Delivery, keep)
        except Exception:
            stop_delivery(link, record, schedule)
            raise

    def _supervise(self, delivery: pb.Delivery, fresh: bool) -> None:
        link = self.links.get(delivery.controller)
        supervisor = DeliverySupervisor(
            self._store, self._operations, self._pool, link, delivery.id
        )
        busy = {key: it for key, it in self._supervisors.items() if not it.finished.is_set()}
        self._supervisors = {**busy, delivery.id: supervisor}
        supervisor.supervise(fresh)


def _delivery_id(caller: str, request_id: str) -> str:
    """A retry gets the same id, so it finds its own reservation even after a crash."""
    if not request_id:
        return new_id("delivery")
    return "delivery-" + hashlib.sha256(repr((caller, request_id)).encode()).hexdigest()[:20]


def _details(delivery: pb.Delivery) -> dict[str, str]:
    return {
        "plan_id": delivery.plan_id,
        "digest": delivery.record.schedule_digest,
        "controller": delivery.controller,
        "approver": delivery.approval.approver,
    }
