"""The store, on real SQLite and real folders."""

import contextlib
import sqlite3
import subprocess
import sys
import time

import pytest

from ffmservice.service.errors import explain
from ffmservice.service.settings import ServerSettings
from ffmservice.service.store import migrations
from ffmservice.service.store.retention import sweep
from ffmservice.service.store.store import Store
from ffmservice.v1 import delivery_pb2
from ffmservice.v1.case_service_pb2 import Case, DeleteCaseRequest, ListCasesRequest
from ffmservice.v1.delivery_service_pb2 import Delivery
from ffmservice.v1.operation_service_pb2 import Operation
from ffmservice.v1.plan_service_pb2 import Plan
from tests.service.rig import fails

DAY_S = 86400


@pytest.fixture
def store(tmp_path):
    with contextlib.closing(Store(tmp_path / "data")) as opened:
        yield opened


def add_case(store):
    staged = store.staging.new()
    (staged / "file").write_text("voxels")
    return store.add_case("tester", "case.uploaded", staged, [])


def test_a_failed_transaction_leaves_no_row_folder_or_audit_event(store):
    with pytest.raises(ZeroDivisionError), store.database.transaction():
        case = add_case(store)
        assert store.case_folders.path(case.id).exists()
        raise ZeroDivisionError
    assert not store.cases.ids() + store.events.ids() + list((store.root / "cases").iterdir())


def test_leftovers_of_a_crash_go_at_the_next_start(store):
    kept, deleted = add_case(store), add_case(store)
    store.staging.new()
    store.close()
    crash = """
import os, sys, pathlib
from ffmservice.service.store.store import Store
store = Store(pathlib.Path(sys.argv[1]))
with store.database.transaction():
    store.database.after_commit(lambda: os._exit(0))
    store.delete_case("tester", sys.argv[2])
    store.case_folders.adopt("case-without-a-row", store.staging.new())
"""
    subprocess.run([sys.executable, "-c", crash, store.root, deleted.id], check=True)
    assert (store.root / "cases" / deleted.id).exists()
    with contextlib.closing(Store(store.root)):
        assert [path.name for path in store.root.glob("*/*")] == [kept.id]


def test_folders_that_are_newer_than_a_restored_database_are_set_aside(store, tmp_path, caplog):
    older, database = add_case(store), store.root / "store.sqlite"
    store.close()
    backup = database.read_bytes()
    with contextlib.closing(Store(store.root)) as later:
        newer = add_case(later)
    latest = database.read_bytes()

    database.write_bytes(backup)
    with contextlib.closing(Store(store.root)) as restored:
        assert restored.cases.ids() == [older.id]
    assert (store.root / "set-aside" / "cases" / newer.id / "file").read_text() == "voxels"
    told = [it.fields["resource_id"] for it in caplog.records if it.msg == "store.set_aside"]
    assert told == [newer.id]

    database.write_bytes(latest)
    with contextlib.closing(Store(store.root)) as mended:
        assert (mended.case_folders.path(newer.id) / "file").read_text() == "voxels"


def test_folders_without_a_database_are_not_taken_for_leftovers(tmp_path):
    (tmp_path / "cases" / "precious").mkdir(parents=True)
    with fails("DATA_DIR_UNUSABLE", "cases/ but no store.sqlite.* as a whole"):
        Store(tmp_path)
    assert (tmp_path / "cases" / "precious").exists()


def test_a_damaged_database_is_named(tmp_path):
    (tmp_path / "store.sqlite").write_bytes(b"not a database" * 100)
    with fails("STORE_UNREADABLE"):
        Store(tmp_path)


@pytest.mark.parametrize("zeroed", [slice(-80 * 1024, None), slice(-4096, None), slice(200, 4096)])
def test_a_database_with_lost_pages_is_refused_and_no_folder_is_touched(store, zeroed):
    case = add_case(store)
    store.close()
    data = bytearray((path := store.root / "store.sqlite").read_bytes())
    data[zeroed] = bytes(len(data[zeroed]))
    path.write_bytes(data)
    with fails("STORE_UNREADABLE", "restore the whole data folder"):
        Store(store.root)
    assert store.case_folders.path(case.id).exists()


def test_a_damaged_record_is_named_hides_no_other_and_can_be_deleted(store):
    sound, broken = add_case(store), add_case(store)
    change = "UPDATE cases SET body = replace(body, 'tester', 'jester') WHERE id = ?"
    store.database.change(change, broken.id)
    with fails("STORED_FILE_DAMAGED", broken.id):
        store.cases.page(ListCasesRequest())
    assert store.cases.where() == [sound]
    store.delete_case("tester", broken.id)
    assert store.cases.page(ListCasesRequest()) == ([sound], "")


def test_a_full_database_is_a_full_disk_and_loses_nothing(store):
    kept = add_case(store)
    store.database.change("PRAGMA max_page_count = 1")
    with pytest.raises(sqlite3.OperationalError) as caught:
        store.cases.put("large", Case(creator="x" * 10**6))
    assert explain(caught.value).reason == "DISK_FULL"
    assert store.cases.ids() == [kept.id]


def test_pages_neither_skip_nor_repeat_while_records_come_and_go(store):
    ids = [add_case(store).id for _ in range(7)]
    first, token = store.cases.page(ListCasesRequest(page_size=3))
    add_case(store)
    store.delete_case("tester", ids[3])
    rest, end = store.cases.page(ListCasesRequest(page_size=3, page_token=token))
    assert [case.id for case in first + rest] == [ids[n] for n in (6, 5, 4, 2, 1, 0)]
    assert end == ""
    with fails("PAGE_SIZE_INVALID"):
        store.cases.page(ListCasesRequest(page_size=-1))
    for wrong in (token, "é", "AAAA"):
        with fails("PAGE_TOKEN_INVALID"):
            store.plans.page(ListCasesRequest(page_token=wrong))


def test_a_page_has_a_limit_in_records_and_in_bytes(store):
    with store.database.transaction():
        for number in range(501):
            store.cases.put(str(number), Case())
        for number in range(5):
            store.plans.put(str(number), Plan(creator="x" * 10**6))
    assert len(store.cases.page(ListCasesRequest())[0]) == 50
    assert len(store.cases.page(ListCasesRequest(page_size=10**6))[0]) == 500
    page, token = store.plans.page(ListCasesRequest())
    assert len(page) == 2 and token


def test_a_request_id_acts_once_for_each_client(store):
    request = DeleteCaseRequest(request_id="r-1", case_id="a")
    first, again, other = (
        store.requests.once(caller, request, Case, lambda: add_case(store)) for caller in "AAB"
    )
    assert first == again != other
    with fails("REQUEST_ID_REUSED"):
        store.requests.recall("A", DeleteCaseRequest(request_id="r-1", case_id="b"), Case)


@pytest.mark.parametrize("statement", ["DELETE FROM audit", "UPDATE audit SET body = ''"])
def test_the_audit_trail_cannot_be_changed(store, statement):
    add_case(store)
    with pytest.raises(sqlite3.IntegrityError, match="cannot be changed"):
        store.database.change(statement)


def test_retention_keeps_what_is_young_in_use_approved_or_delivered(store):
    old, used = add_case(store), add_case(store)
    for name in ("draft", "approved", "delivered"):
        plan = Plan(id=name, approval={"plan_id": name} if name == "approved" else None)
        plan.create_time.GetCurrentTime()
        store.plans.put(name, plan)
    record = {"outcome": delivery_pb2.DELIVERY_OUTCOME_COMPLETED, "dose": {}}
    store.deliveries.put("d", Delivery(plan_id="delivered", record=record))
    store.operations.put("done", Operation(done=True))
    store.operations.put("running", Operation())
    settings = ServerSettings(data_dir=store.root, retention_days=10, record_retention_days=100)

    def left_after(days, settings=settings):
        sweep(store, settings, lambda name: name == used.id, time.time() + days * DAY_S)
        tables = store.cases, store.plans, store.deliveries, store.operations
        return {name for table in tables for name in table.ids()}

    everything = left_after(9)
    assert len(everything) == 8
    assert left_after(10**4, ServerSettings(data_dir=store.root)) == everything
    assert everything - left_after(11) == {old.id, "draft", "done"}
    assert not store.case_folders.path(old.id).exists()
    assert left_after(101) == {used.id, "running"}
    assert [it.action for it in store.events.where(resource_id=old.id)][-1] == "case.deleted"


def test_an_approved_plans_age_counts_from_its_approval(store):
    plan, now = Plan(id="old", approval={"plan_id": "old"}), time.time()
    plan.create_time.FromSeconds(int(now))
    plan.approval.approve_time.FromSeconds(int(now + 200 * DAY_S))
    store.plans.put(plan.id, plan)
    settings = ServerSettings(data_dir=store.root, record_retention_days=100)
    for days, left in ((299, ["old"]), (301, [])):
        sweep(store, settings, lambda name: False, now + days * DAY_S)
        assert store.plans.ids() == left


class TestMigrations:
    @pytest.fixture
    def database(self, store):
        add_case(store)
        store.close()
        self.path = store.root / "store.sqlite"
        with contextlib.closing(sqlite3.connect(self.path, isolation_level=None)) as opened:
            yield opened

    @staticmethod
    def add_column(database):
        database.execute("ALTER TABLE cases ADD COLUMN site TEXT DEFAULT 'main'")

    def test_a_step_runs_once_keeps_the_rows_and_leaves_a_copy(self, database):
        for _ in range(2):
            migrations.migrate(database, self.path, [*migrations.STEPS, self.add_column])
        assert database.execute("SELECT site FROM cases").fetchall() == [("main",)]
        with fails("STORE_TOO_NEW"):
            Store(self.path.parent)
        database.close()
        self.path.with_suffix(f".format-{len(migrations.STEPS)}").replace(self.path)
        for journal in self.path.parent.glob("store.sqlite-*"):
            journal.unlink()
        with contextlib.closing(Store(self.path.parent)) as restored:
            assert len(restored.cases.ids()) == 1

    def test_a_step_that_fails_undoes_those_before_it(self, database):
        with pytest.raises(sqlite3.OperationalError, match="duplicate column"):
            migrations.migrate(database, self.path, [*migrations.STEPS, *[self.add_column] * 2])
        assert database.execute("PRAGMA user_version").fetchone() == (len(migrations.STEPS),)
        assert "site" not in str(database.execute("PRAGMA table_info(cases)").fetchall())
