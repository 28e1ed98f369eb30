"""The store's format. Step n takes format n to n + 1, and a released step is never edited."""

import contextlib
import hashlib
import sqlite3
from collections.abc import Callable, Sequence
from pathlib import Path

from google.protobuf.message import DecodeError

from ffmservice.core.errors import InputError
from ffmservice.v1.delivery_service_pb2 import Delivery

Step = Callable[[sqlite3.Connection], None]

_RECORD = """
    seq INTEGER PRIMARY KEY AUTOINCREMENT,
    id TEXT NOT NULL UNIQUE,
    created REAL NOT NULL,
    body BLOB NOT NULL"""


def _create(database: sqlite3.Connection) -> None:
    for statement in (
        f"CREATE TABLE cases ({_RECORD})",
        f"CREATE TABLE plans ({_RECORD}, patient_id TEXT NOT NULL, approved_as TEXT NOT NULL)",
        "CREATE INDEX plans_by_patient ON plans (patient_id)",
        "CREATE INDEX plans_by_approval ON plans (approved_as)",
        """CREATE TABLE schedules (
            plan_id TEXT PRIMARY KEY REFERENCES plans (id) ON DELETE CASCADE,
            sha256 BLOB NOT NULL,
            body BLOB NOT NULL)""",
        f"CREATE TABLE operations ({_RECORD}, done INTEGER NOT NULL)",
        "CREATE INDEX operations_by_state ON operations (done)",
        """CREATE TABLE pending_jobs (
            operation_id TEXT PRIMARY KEY REFERENCES operations (id) ON DELETE CASCADE,
            request BLOB NOT NULL)""",
        f"""CREATE TABLE deliveries ({_RECORD},
            plan_id TEXT NOT NULL REFERENCES plans (id),
            controller TEXT NOT NULL,
            active INTEGER NOT NULL,
            settled INTEGER NOT NULL)""",
        "CREATE INDEX deliveries_by_plan ON deliveries (plan_id)",
        "CREATE UNIQUE INDEX one_delivery_at_a_time ON deliveries (controller) WHERE active",
        f"CREATE TABLE audit ({_RECORD}, resource_id TEXT NOT NULL)",
        "CREATE INDEX audit_by_resource ON audit (resource_id)",
        *(
            f"""CREATE TRIGGER audit_refuses_{change} BEFORE {change} ON audit
                BEGIN SELECT RAISE(ABORT, 'the audit trail cannot be changed'); END"""
            for change in ("update", "delete")
        ),
        """CREATE TABLE requests (
            caller TEXT NOT NULL,
            request_id TEXT NOT NULL,
            created REAL NOT NULL,
            fingerprint BLOB NOT NULL,
            response BLOB NOT NULL,
            PRIMARY KEY (caller, request_id))""",
        f"CREATE TABLE received_series ({_RECORD}, study_uid TEXT NOT NULL)",
        "CREATE INDEX received_series_by_study ON received_series (study_uid)",
        """CREATE TABLE received_instances (
            uid TEXT PRIMARY KEY,
            series_uid TEXT NOT NULL REFERENCES received_series (id) ON DELETE CASCADE,
            folder TEXT NOT NULL,
            size_bytes INTEGER NOT NULL,
            sha256 TEXT NOT NULL,
            brings TEXT NOT NULL,
            lists TEXT NOT NULL)""",
        "CREATE INDEX received_instances_by_series ON received_instances (series_uid)",
    ):
        database.execute(statement)


def row_digest(record_id: str, body: bytes) -> bytes:
    """Part of format 2. It covers the id, so that no record can pass for another."""
    return hashlib.sha256(record_id.encode() + b"\0" + body).digest()


def _add_digests(database: sqlite3.Connection) -> None:
    database.create_function("row_digest", 2, row_digest)
    query = "SELECT sql FROM sqlite_master WHERE name = 'audit_refuses_update'"
    (audit_trigger,) = database.execute(query).fetchone()
    database.execute("DROP TRIGGER audit_refuses_update")
    for table in ("cases", "plans", "operations", "deliveries", "audit", "received_series"):
        database.execute(f"ALTER TABLE {table} ADD COLUMN sha256 BLOB")
        database.execute(f"UPDATE {table} SET sha256 = row_digest(id, body)")
    database.execute(audit_trigger)
    database.execute("ALTER TABLE pending_jobs ADD COLUMN sha256 BLOB")
    database.execute("UPDATE pending_jobs SET sha256 = row_digest(operation_id, request)")
    for table, owners in (("case_contents", "cases"), ("reports", "plans")):
        database.execute(
            f"""CREATE TABLE {table} ({_RECORD}, sha256 BLOB,
                FOREIGN KEY (id) REFERENCES {owners} (id) ON DELETE CASCADE)"""
        )
    # Format 1 left a scan unscored if a restore had undone its start.
    database.create_function("lacks_dose", 1, _lacks_dose)
    database.execute("UPDATE deliveries SET settled = 0 WHERE lacks_dose(body)")


def _lacks_dose(body: bytes) -> bool:
    try:
        record = Delivery.FromString(body).record
    except DecodeError:
        return False
    return record.exposed_frames > 0 and not record.HasField("dose")


def _add_routes(database: sqlite3.Connection) -> None:
    for statement in (
        """CREATE TABLE arrivals (
            route TEXT NOT NULL,
            uid TEXT NOT NULL,
            series_uid TEXT NOT NULL REFERENCES received_series (id) ON DELETE CASCADE,
            patient TEXT NOT NULL,
            time REAL NOT NULL,
            pending INTEGER NOT NULL,
            PRIMARY KEY (route, uid))""",
        "CREATE INDEX arrivals_by_series ON arrivals (series_uid)",
        "CREATE INDEX arrivals_by_patient ON arrivals (route, patient)",
        "CREATE INDEX pending_arrivals ON arrivals (route, patient) WHERE pending",
        f"""CREATE TABLE replies ({_RECORD}, sha256 BLOB,
            route TEXT NOT NULL,
            state INTEGER NOT NULL,
            set_digest TEXT NOT NULL)""",
        "CREATE INDEX replies_by_state ON replies (state)",
        "CREATE INDEX replies_by_set ON replies (set_digest)",
    ):
        database.execute(statement)


STEPS: tuple[Step, ...] = (_create, _add_digests, _add_routes)


def migrate(database: sqlite3.Connection, path: Path, steps: Sequence[Step] = STEPS) -> None:
    """Bring the database to the latest format, wholly or not at all, and keep a copy of the old."""
    (found,) = database.execute("PRAGMA user_version").fetchone()
    if found > len(steps):
        raise InputError(
            "STORE_TOO_NEW",
            f"{path} has format {found}, and this release knows up to {len(steps)}. "
            "Upgrade ffmservice, or restore the copy that was made before the upgrade.",
        )
    if found == len(steps):
        return
    if found:
        with contextlib.closing(sqlite3.connect(path.with_suffix(f".format-{found}"))) as copy:
            database.backup(copy)
    with database:
        database.execute("BEGIN IMMEDIATE")
        for step in steps[found:]:
            step(database)
        database.execute(f"PRAGMA user_version = {len(steps)}")
