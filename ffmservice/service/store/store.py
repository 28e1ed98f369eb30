"""One server's data folder."""

import hashlib
import shutil
from collections.abc import Mapping
from pathlib import Path

from ffmservice.core.errors import InputError
from ffmservice.service.errors import damaged, disk_full
from ffmservice.service.files import set_digest
from ffmservice.service.logs import log
from ffmservice.service.store.database import Database
from ffmservice.service.store.folders import Folders, Staging, lock, new_id
from ffmservice.service.store.inbox import Inbox
from ffmservice.service.store.records import Records
from ffmservice.service.store.requests import Requests
from ffmservice.v1 import delivery_pb2
from ffmservice.v1.audit_service_pb2 import AuditEvent
from ffmservice.v1.case_service_pb2 import Case, File
from ffmservice.v1.delivery_service_pb2 import Delivery
from ffmservice.v1.operation_service_pb2 import Operation
from ffmservice.v1.plan_service_pb2 import Plan
from ffmservice.v1.schedule_pb2 import Schedule

SERVER = "server"
"""The actor of what nobody asked for."""

CASE_FILES = "files"
CASE_LAYOUT = "layout.pb"

_FOLDERS = ("cases", "plans", "received", "staging")


class Store:
    def __init__(self, root: Path, min_free_mb: int = 0) -> None:
        self.root = root
        self._reserve_bytes = min_free_mb * 2**20
        path = root / "store.sqlite"
        try:
            self._claim(path)
        except OSError as error:
            raise InputError(
                "DATA_DIR_UNUSABLE", f"Cannot keep data in {root}: {error.strerror}."
            ) from error
        try:
            self.database = database = Database(path)
        except BaseException:
            self._lock.close()
            raise
        self.requests = Requests(database)
        self.cases = Records(database, "cases", Case)
        self.plans = Records(
            database,
            "plans",
            Plan,
            patient_id=lambda plan: plan.context.patient_id,
            approved_as=lambda plan: plan.approval.plan_id,
        )
        self.operations = Records(database, "operations", Operation, done=lambda it: it.done)
        self.deliveries = Records(
            database,
            "deliveries",
            Delivery,
            plan_id=lambda delivery: delivery.plan_id,
            controller=lambda delivery: delivery.controller,
            active=is_active,
            settled=is_settled,
        )
        self.events = Records(database, "audit", AuditEvent, resource_id=lambda it: it.resource_id)
        self.staging = Staging(root / "staging")
        self.case_folders = Folders(database, root / "cases", self.cases.ids())
        self.plan_folders = Folders(database, root / "plans", self.plans.ids())
        self.inbox = Inbox(database, root / "received")

    def close(self) -> None:
        self.database.close()
        self._lock.close()

    def free_bytes(self) -> int:
        return shutil.disk_usage(self.root).free

    def need_space(self, size_bytes: int = 0) -> None:
        if self.free_bytes() - size_bytes < self._reserve_bytes:
            raise disk_full()

    def audit(
        self, actor: str, action: str, resource_id: str, details: Mapping[str, str] | None = None
    ) -> None:
        """Call this in the transaction of the action, so that there is never one alone."""
        event = AuditEvent(actor=actor, action=action, resource_id=resource_id, details=details)
        event.time.GetCurrentTime()
        with self.database.transaction():
            self.events.put(new_id("event"), event)
            self.database.after_commit(lambda: log(action, actor=actor, resource_id=resource_id))

    def add_case(self, actor: str, action: str, staged: Path, files: list[File]) -> Case:
        case = Case(
            id=new_id("case"),
            creator=actor,
            file_count=len(files),
            size_bytes=sum(file.size_bytes for file in files),
            digest=set_digest(file.sha256.lower() for file in files),
        )
        case.create_time.GetCurrentTime()
        with self.database.transaction():
            self.case_folders.adopt(case.id, staged)
            self.cases.put(case.id, case)
            self.audit(actor, action, case.id, {"digest": case.digest})
        return case

    def delete_case(self, actor: str, case_id: str) -> None:
        with self.database.transaction():
            self.case_folders.discard(self.cases.get(case_id).id)
            self.cases.delete(case_id)
            self.audit(actor, "case.deleted", case_id)

    def add_schedule(self, plan_id: str, body: bytes) -> None:
        checksum = hashlib.sha256(body).digest()
        self.database.change("INSERT INTO schedules VALUES (?, ?, ?)", plan_id, checksum, body)

    def schedule(self, plan: Plan) -> Schedule:
        query = "SELECT sha256, body FROM schedules WHERE plan_id = ?"
        for checksum, body in self.database.rows(query, plan.id):
            if hashlib.sha256(body).digest() == checksum:
                return Schedule.FromString(body)
        raise damaged(plan.id, "schedule")

    def holds_on_plan(self, plan_id: str) -> list[str]:
        """The deliveries of a plan, and the replans that have inherited its approval."""
        heirs = [other for other in self.plans.ids(approved_as=plan_id) if other != plan_id]
        return [*self.deliveries.ids(plan_id=plan_id), *heirs]

    def delete_plan(self, actor: str, plan_id: str) -> None:
        with self.database.transaction():
            self.plan_folders.discard(self.plans.get(plan_id).id)
            self.plans.delete(plan_id)
            self.audit(actor, "plan.deleted", plan_id)

    def delete_delivery(self, actor: str, delivery_id: str) -> None:
        with self.database.transaction():
            self.deliveries.delete(delivery_id)
            self.audit(actor, "delivery.deleted", delivery_id)

    def _claim(self, database: Path) -> None:
        self.root.mkdir(mode=0o700, parents=True, exist_ok=True)
        remedy = "Stop it, or choose another --data-dir."
        self._lock = lock(self.root, f"Another server is using {self.root}. {remedy}")
        is_new = not database.exists() or not database.stat().st_size
        for name in _FOLDERS if is_new else ():
            # Without rows, these would be taken for leftovers and deleted.
            if any((self.root / name).glob("*")):
                self._lock.close()
                raise InputError(
                    "DATA_DIR_UNUSABLE",
                    f"{self.root} holds {name}/ but no {database.name}. Restore that file from a "
                    "backup, or choose an empty --data-dir.",
                )
        database.touch(mode=0o600)


def is_active(delivery: Delivery) -> bool:
    """Whether it holds its device."""
    outcomes = delivery_pb2.DELIVERY_OUTCOME_PREPARED, delivery_pb2.DELIVERY_OUTCOME_RUNNING
    return delivery.record.outcome in outcomes


def is_settled(delivery: Delivery) -> bool:
    """Whether its record has every exposed frame, and their dose."""
    # Not `delivery.record.is_final`, which would make every server's start load NumPy.
    outcomes = delivery_pb2.DELIVERY_OUTCOME_COMPLETED, delivery_pb2.DELIVERY_OUTCOME_STOPPED
    record = delivery.record
    return record.outcome in outcomes and (record.HasField("dose") or not delivery.operation_id)
