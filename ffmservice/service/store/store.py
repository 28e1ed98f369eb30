"""One server's data folder."""

import contextlib
import hashlib
import logging
import sqlite3
from collections.abc import Mapping
from pathlib import Path

from ffmservice.core.errors import FfmError, InputError
from ffmservice.core.locks import lock_folder
from ffmservice.service.errors import damaged, disk_full
from ffmservice.service.files import describe, set_digest
from ffmservice.service.jobs.kinds import REPORT_FILE
from ffmservice.service.logs import log
from ffmservice.service.store import adoption
from ffmservice.service.store.database import Database, unreadable
from ffmservice.service.store.folders import Folders, Staging, new_id, sync
from ffmservice.service.store.inbox import Inbox
from ffmservice.service.store.records import Records
from ffmservice.service.store.requests import Requests
from ffmservice.service.stored_files import StoredFiles
from ffmservice.v1 import delivery_pb2
from ffmservice.v1.audit_service_pb2 import AuditEvent
from ffmservice.v1.case_service_pb2 import Case, CaseLayout, File, UploadHeader
from ffmservice.v1.delivery_service_pb2 import Delivery
from ffmservice.v1.operation_service_pb2 import Operation
from ffmservice.v1.plan_service_pb2 import Plan
from ffmservice.v1.route_service_pb2 import REPLY_STATE_SENDING, Reply
from ffmservice.v1.schedule_pb2 import Schedule

SERVER = "server"
"""The actor of what nobody asked for."""

CASE_FILES = "files"
CASE_LAYOUT = "layout.pb"

_FOLDERS = ("cases", "outbox", "plans", "received", "staging")


class Store:
    """Records come through `Records` and files through `StoredFiles`, which both check them."""

    def __init__(self, root: Path, min_free_mb: int = 0) -> None:
        self.root = root
        self._min_free_bytes = min_free_mb * 2**20
        path = root / "store.sqlite"
        with contextlib.ExitStack() as held:
            try:
                self._claim(path, held)
                self.database = held.enter_context(contextlib.closing(Database(path)))
                self._open_tables(self.database)
            except OSError as error:
                raise InputError(
                    "DATA_DIR_UNUSABLE", f"Cannot keep data in {root}: {error.strerror}."
                ) from error
            except sqlite3.Error as error:
                raise unreadable(path, error) from error
            self._held = held.pop_all()

    def _open_tables(self, database: Database) -> None:
        root = self.root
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
        self.replies = Records(
            database,
            "replies",
            Reply,
            route=lambda reply: reply.route,
            state=lambda reply: reply.state,
            set_digest=lambda reply: reply.set_digest,
        )
        unsent = self.replies.ids(state=REPLY_STATE_SENDING)
        self.reply_folders = Folders(database, root / "outbox", unsent)
        self._case_contents = Records(database, "case_contents", UploadHeader)
        self._reports = Records(database, "reports", File)
        self._adopt_undigested()
        database.reserve.refill()

    def close(self) -> None:
        self._held.close()

    def free_bytes(self) -> int:
        return self.database.reserve.free_bytes()

    def need_space(self, size_bytes: int = 0) -> None:
        if self.free_bytes() - size_bytes <= self._min_free_bytes:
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

    def add_case(
        self,
        actor: str,
        action: str,
        staged: Path,
        files: list[File],
        layout: CaseLayout | None = None,
    ) -> Case:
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
            self._case_contents.put(case.id, UploadHeader(files=files, layout=layout))
            self.audit(actor, action, case.id, {"digest": case.digest})
        return case

    def case_files(self, case_id: str) -> tuple[StoredFiles, CaseLayout]:
        case = self.cases.get(case_id)
        for contents in self._case_contents.where(id=case.id):
            digests = dict(sorted((file.name, file.sha256.lower()) for file in contents.files))
            folder = self.case_folders.path(case.id) / CASE_FILES
            return StoredFiles(case.id, folder, digests, case.digest), contents.layout
        raise damaged(case.id, "set of files")

    def plan_files(self, plan: Plan) -> StoredFiles:
        digests = {file.name: file.sha256 for file in plan.files}
        return StoredFiles(plan.id, self.plan_folders.path(plan.id), digests)

    def report(self, plan_id: str) -> tuple[File, Path] | None:
        """A plan's report, if one has been drawn and is unchanged."""
        for file in self._reports.where(id=plan_id):
            files = StoredFiles(plan_id, self.plan_folders.path(plan_id), {file.name: file.sha256})
            try:
                return file, files.path(file.name)
            except FfmError:
                log("store.report_damaged", logging.ERROR, resource_id=plan_id)
        return None

    def add_report(self, plan_id: str, drawn: Path) -> tuple[File, Path]:
        """Take a report from a staging folder, in place of any earlier one."""
        file = describe(REPORT_FILE, drawn)
        sync(drawn)
        with self.database.transaction():
            path = self.plan_folders.path(self.plans.require(plan_id)) / REPORT_FILE
            try:
                drawn.replace(path)
            except FileNotFoundError as error:
                raise damaged(plan_id, "folder") from error
            self._reports.put(plan_id, file)
        return file, path

    def delete_case(self, actor: str, case_id: str) -> None:
        with self.database.transaction():
            self.case_folders.discard(self.cases.require(case_id))
            self.cases.delete(case_id)
            self.audit(actor, "case.deleted", case_id)

    def add_schedule(self, plan_id: str, body: bytes) -> None:
        checksum = hashlib.sha256(body).digest()
        self.database.change("INSERT INTO schedules VALUES (?, ?, ?)", plan_id, checksum, body)

    def schedule(self, plan: Plan) -> Schedule:
        query = "SELECT CAST(sha256 AS BLOB), CAST(body AS BLOB) FROM schedules WHERE plan_id = ?"
        for checksum, body in self.database.rows(query, plan.id):
            if hashlib.sha256(body).digest() == checksum:
                schedule = Schedule.FromString(body)
                if schedule.digest == plan.schedule_digest:
                    return schedule
        raise damaged(plan.id, "schedule")

    def holds_on_plan(self, plan_id: str) -> list[str]:
        """The deliveries of a plan, and the replans that have inherited its approval."""
        heirs = [other for other in self.plans.ids(approved_as=plan_id) if other != plan_id]
        return [*self.deliveries.ids(plan_id=plan_id), *heirs]

    def delete_plan(self, actor: str, plan_id: str) -> None:
        with self.database.transaction():
            self.plan_folders.discard(self.plans.require(plan_id))
            query = "SELECT length(body) FROM schedules WHERE plan_id = ?"
            self.database.expect(sum(size for (size,) in self.database.rows(query, plan_id)))
            self.plans.delete(plan_id)
            self.audit(actor, "plan.deleted", plan_id)

    def delete_delivery(self, actor: str, delivery_id: str) -> None:
        with self.database.transaction():
            self.deliveries.delete(delivery_id)
            self.audit(actor, "delivery.deleted", delivery_id)

    def delete_reply(self, actor: str, reply_id: str) -> None:
        with self.database.transaction():
            self.reply_folders.discard(self.replies.require(reply_id))
            self.replies.delete(reply_id)
            self.audit(actor, "reply.deleted", reply_id)

    def _claim(self, database: Path, held: contextlib.ExitStack) -> None:
        self.root.mkdir(mode=0o700, parents=True, exist_ok=True)
        refusal = f"Another server is using {self.root}. Stop it, or choose another --data-dir."
        held.callback(lock_folder(self.root, InputError("FOLDER_IN_USE", refusal)).release)
        is_new = not database.exists() or not database.stat().st_size
        for name in _FOLDERS if is_new else ():
            if any((self.root / name).glob("*")):
                raise InputError(
                    "DATA_DIR_UNUSABLE",
                    f"{self.root} holds {name}/ but no {database.name}. Restore the data folder "
                    "as a whole from a backup, or choose an empty --data-dir.",
                )
        database.touch(mode=0o600)

    def _adopt_undigested(self) -> None:
        for case_id in set(self.cases.ids()) - set(self._case_contents.ids()):
            folder = self.case_folders.path(case_id)
            for case in self.cases.where(id=case_id):
                if found := adoption.case_contents(case, folder / CASE_FILES, folder / CASE_LAYOUT):
                    self._case_contents.put(case_id, found)
        for plan_id in set(self.plans.ids()) - set(self._reports.ids()):
            path = self.plan_folders.path(plan_id) / REPORT_FILE
            for plan in self.plans.where(id=plan_id) if path.exists() else ():
                if file := adoption.report_file(plan, path):
                    self._reports.put(plan_id, file)


def is_active(delivery: Delivery) -> bool:
    """Whether it holds its device."""
    outcomes = delivery_pb2.DELIVERY_OUTCOME_PREPARED, delivery_pb2.DELIVERY_OUTCOME_RUNNING
    return delivery.record.outcome in outcomes


def is_settled(delivery: Delivery) -> bool:
    """Whether its record has every exposed frame, and their dose."""
    # Not `delivery.record.is_final`, which would make every server's start load NumPy.
    outcomes = delivery_pb2.DELIVERY_OUTCOME_COMPLETED, delivery_pb2.DELIVERY_OUTCOME_STOPPED
    record = delivery.record
    return record.outcome in outcomes and not needs_dose(delivery)


def needs_dose(delivery: Delivery) -> bool:
    """Whether it may have exposed, and is not scored. A restore can have undone its start."""
    record = delivery.record
    is_open = record.outcome == delivery_pb2.DELIVERY_OUTCOME_UNCONFIRMED
    may_have_exposed = bool(delivery.operation_id or record.exposed_frames or is_open)
    return may_have_exposed and not record.HasField("dose")
