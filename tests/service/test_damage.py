"""Stored bytes that have changed: the result is the same, or the damage is named."""

import contextlib
import os
import random
import shutil
import sqlite3
import tarfile

import pytest

from ffmservice import CouchPose, FfmError
from ffmservice.service.store.store import Store
from tests.service.rig import fails, options
from tests.support import shared

DAMAGED = "STORED_FILE_DAMAGED"
MOVED = CouchPose(lateral_mm=1)


def flipped(data, chance):
    changed = bytearray(data)
    changed[chance.randrange(len(data))] ^= chance.randrange(1, 256)
    return bytes(changed)


@contextlib.contextmanager
def file_changed(path, change):
    """In place and with its old time, as a failing disk would leave it."""
    sound, status = path.read_bytes(), path.stat()

    def write(data):
        path.write_bytes(data)
        os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))

    damaged = change(sound)
    assert damaged != sound
    write(damaged)
    try:
        yield
    finally:
        write(sound)


@contextlib.contextmanager
def row_changed(rig, table, record_id, change):
    where = "WHERE plan_id = ?" if table == "schedules" else "WHERE id = ?"
    path = rig.data_dir / "store.sqlite"
    with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as database:
        (sound,) = database.execute(f"SELECT body FROM {table} {where}", [record_id]).fetchone()
        database.execute(f"UPDATE {table} SET body = ? {where}", [change(sound), record_id])
        try:
            yield
        finally:
            database.execute(f"UPDATE {table} SET body = ? {where}", [sound, record_id])


def outcome(use):
    try:
        return use()
    except FfmError as error:
        return error.reason


@pytest.mark.slow
def test_any_changed_byte_of_a_case_gives_the_same_plan_or_is_named(rig, planned):
    chance, case = random.Random(1), planned.case
    folder = rig.data_dir / "cases" / case.id

    def change(data):
        return flipped(data, chance)

    damages = [file_changed(path, change) for path in sorted(folder.rglob("*")) if path.is_file()]
    damages += [
        row_changed(rig, table, case.id, change) for table in ("cases", "case_contents") * 9
    ]
    found = set()
    for damage in damages:
        with damage:
            found.add(outcome(lambda: rig.client.plan(case.id, options()).schedule_digest))
    assert found == {planned.plan.schedule_digest, DAMAGED}


@pytest.mark.slow
def test_any_changed_byte_of_a_plan_gives_the_same_results_or_is_named(rig, planned, tmp_path):
    chance, client = random.Random(2), rig.client
    # No worker keeps a replan in memory until it has read it from disk.
    plan, twin = (client.replan(planned.plan.id) for _ in range(2))
    folder = rig.data_dir / "plans" / plan.id

    def change(data):
        return flipped(data, chance)

    def fetched():
        client.download(plan.id, tmp_path, report=False)
        return {path.name: path.read_bytes() for path in tmp_path.iterdir()}

    uses = {
        lambda: client.get_plan(plan.id): plan,
        lambda: client.schedule(plan.id): client.schedule(plan.id),
        lambda: client.replan(plan.id, MOVED).schedule_digest: (
            client.replan(twin.id, MOVED).schedule_digest
        ),
        fetched: fetched(),
    }
    damages = [file_changed(folder / file.name, change) for file in [*plan.files] * 5]
    damages += [row_changed(rig, table, plan.id, change) for table in ["plans"] * 9 + ["schedules"]]
    for damage in damages:
        with damage:
            found = [(outcome(use), sound) for use, sound in uses.items()]
        assert all(result in (sound, DAMAGED) for result, sound in found)
        assert DAMAGED in [result for result, _ in found]


def test_a_changed_option_is_neither_replanned_nor_delivered(rig, planned):
    plan = rig.client.replan(planned.plan.id)
    rig.client.approve(plan.id, plan.schedule_digest, MOVED)
    summary = rig.data_dir / "plans" / plan.id / "summary.json"
    with file_changed(summary, lambda text: text.replace(b'"seed": 0', b'"seed": 1')):
        with fails(DAMAGED, f"'summary.json' of {plan.id}"):
            rig.client.replan(plan.id, MOVED)
        with fails(DAMAGED, plan.id):
            rig.client.prepare(plan.id, "room", plan.context)


def test_the_approval_of_a_damaged_plan_can_be_withdrawn_from_its_replans(rig, planned):
    parent = planned.plan
    rig.client.approve(parent.id, parent.schedule_digest, MOVED)
    heir = rig.client.replan(parent.id, MOVED)
    assert heir.HasField("approval")
    with row_changed(rig, "plans", parent.id, lambda body: body[:-1]):
        rig.client.revoke(parent.id)
    assert not rig.client.get_plan(heir.id).HasField("approval")
    rig.client.revoke(parent.id)


@pytest.mark.parametrize(
    "damage",
    [
        lambda image: image.unlink(),
        lambda image: shutil.copy(image, image.with_name("stray.dcm")),
        lambda image: shutil.rmtree(image.parents[2]),
    ],
    ids=["a file is gone", "a file is added", "the folder is gone"],
)
def test_a_case_that_is_not_whole_is_named_and_can_be_deleted(rig, planned, thorax, damage):
    case = rig.client.upload(thorax)
    damage(min((rig.data_dir / "cases" / case.id).rglob("CT*.dcm")))
    for use in (
        lambda: rig.client.plan(case.id, options()),
        lambda: rig.client.inspect(case.id),
        lambda: rig.client.replan(planned.plan.id, pilot_ids=case.id),
    ):
        with fails(DAMAGED, case.id):
            use()
    rig.client.delete(case.id)


@pytest.mark.slow
def test_a_replan_from_memory_shares_no_damaged_file(rig, planned, tmp_path):
    parent = rig.client.replan(planned.plan.id)
    rig.client.replan(parent.id)  # now the worker holds it
    patient = rig.data_dir / "plans" / parent.id / "patient.npz"
    sound = patient.read_bytes()
    with file_changed(patient, lambda data: flipped(data, random.Random(3))):
        rig.client.download(rig.client.replan(parent.id, MOVED).id, tmp_path, report=False)
    assert (tmp_path / "patient.npz").read_bytes() == sound


def test_a_report_is_kept_and_is_drawn_again_once_it_has_changed(rig, planned, tmp_path):
    def fetched():
        rig.client.download_file(planned.plan.id, "report.html", tmp_path)
        return (tmp_path / "report.html").read_bytes()

    whole, kept = fetched(), rig.data_dir / "plans" / planned.plan.id / "report.html"
    drawn_ns = kept.stat().st_mtime_ns
    assert fetched() == whole and kept.stat().st_mtime_ns == drawn_ns
    kept.write_bytes(whole[: len(whole) // 3])
    assert fetched() == whole


def test_a_data_folder_of_the_first_release_opens_whole_and_is_checked_from_then_on(tmp_path):
    with tarfile.open(shared("release-0.1.0/stored/data.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data")
    root, tables = tmp_path / "data", ("cases", "plans", "operations", "deliveries", "audit")
    with contextlib.closing(sqlite3.connect(root / "store.sqlite")) as old:
        counts = [old.execute(f"SELECT count(*) FROM {name}").fetchone()[0] for name in tables]

    with contextlib.closing(Store(root)) as store:
        records = store.cases, store.plans, store.operations, store.deliveries, store.events
        assert [len(kind.where()) for kind in records] == counts and all(counts)
        for plan in store.plans.where():
            store.plan_files(plan).check()
            assert store.schedule(plan).frames
        files, _ = store.case_files(*store.cases.ids())
        files.check()
        first = files.folder / next(iter(files.digests))
        with file_changed(first, lambda data: flipped(data, random.Random(4))), fails(DAMAGED):
            files.check()
        with pytest.raises(sqlite3.IntegrityError):
            store.database.change("UPDATE audit SET body = ''")
    assert (root / "store.format-1").exists() and not (root / "set-aside").exists()
