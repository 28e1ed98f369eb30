"""A full disk, a restored backup and a greedy client: the scan and its record stay true."""

import contextlib
import os
import resource
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import grpc
import pytest

from ffmservice import Client, Credentials
from ffmservice.service.rpc.streams import Streams
from ffmservice.service.settings import token_digest
from ffmservice.v1 import delivery_pb2
from ffmservice.v1.plan_service_pb2 import DownloadPlanFileRequest
from ffmservice.v1.plan_service_pb2_grpc import PlanServiceStub
from ffmsim.controllers.launch import launch_controller
from tests.service.rig import (
    STALL_AT,
    eventually,
    fails,
    room,
    serving,
    stalled,
    start,
    start_plan,
)

STOPPED = delivery_pb2.DELIVERY_OUTCOME_STOPPED


@pytest.fixture
def small_disk(stocked, tmp_path, monkeypatch):
    """A data folder that the next server finds on a file system of 64 MiB, which it alone has."""
    private = ["unshare", "--map-root-user", "--mount"]
    if not shutil.which("unshare") or subprocess.run([*private, "true"], check=False).returncode:
        pytest.skip("this machine lets no process mount a file system of its own")
    (data_dir := tmp_path / "data").mkdir()
    ((stock := stocked()) / "reserve").unlink()  # the server makes one that suits this disk
    inside = f"mount -t tmpfs -o size=64m tmpfs {data_dir} && cp -a {stock}/. {data_dir}"
    script = f"""{" ".join(private)} sh -c '{inside} && exec "$@"' sh {sys.executable} "$@" """
    (python := tmp_path / "python").write_text(f"#!/bin/sh\nexec {script}\n")
    python.chmod(0o700)

    @contextlib.contextmanager
    def serve(**settings):
        monkeypatch.setattr(sys, "executable", str(python))
        with serving(data_dir, quotas={"min_free_mb": 1}, **settings) as rig:
            monkeypatch.undo()
            yield rig, Path(f"/proc/{rig.server.process.pid}/root{data_dir}/filler")

    return serve


def fill(filler):
    with filler.open("ab", buffering=0) as file, pytest.raises(OSError, match="No space"):
        for _ in range(2**15):
            file.write(bytes(4096))


@pytest.mark.slow
def test_on_a_full_disk_a_scan_is_stopped_recorded_revoked_and_deleted(
    small_disk, stalling, planned, tmp_path
):
    with small_disk(controllers=room(stalling)) as (rig, filler):
        client, (delivery_id, operation_id) = rig.client, start(rig, planned.plan)
        stalled(stalling, delivery_id)
        planning_id = start_plan(rig, planned.case)
        fill(filler)
        record = client.stop(delivery_id).record
        assert (record.outcome, record.exposed_frames) == (STOPPED, STALL_AT)
        with fails("CANCELLED"):
            client.wait(operation_id)
        assert client.get_delivery(delivery_id).record.dose.effective_dose_msv > 0
        assert next(client.list_audit(delivery_id)).action == "delivery.stopped"
        with fails("DISK_FULL"):
            client.wait(planning_id)
        assert not list(client.list_operations(unfinished_only=True))

        for refused in (
            lambda: client.download_file(planned.plan.id, "report.html", tmp_path),
            lambda: client.download_fluence(delivery_id, tmp_path / "sent.npz"),
            lambda: client.replan(planned.plan.id),
        ):
            fill(filler)
            with fails("DISK_FULL"):
                refused()
        fill(filler)
        client.revoke(planned.plan.id)
        for record_id in (planning_id, delivery_id, planned.plan.id, planned.case.id):
            fill(filler)
            client.delete(record_id)
        assert not [*client.list_cases(), *client.list_plans(), *client.list_deliveries()]


@contextlib.contextmanager
def no_writes(rig):
    """The kernel fails the server's writes to its database, so that no reserve helps."""
    pid, limit = rig.server.process.pid, resource.RLIMIT_FSIZE
    unlimited = resource.prlimit(pid, limit)
    resource.prlimit(pid, limit, (2**14, unlimited[1]))
    yield
    resource.prlimit(pid, limit, unlimited)


@pytest.mark.slow
def test_what_was_told_while_nothing_could_be_stored_stands(stocked, stalling, planned):
    with serving(stocked(), controllers=room(stalling)) as rig:
        client, (delivery_id, _) = rig.client, start(rig, planned.plan)
        stalled(stalling, delivery_id)
        operation_id = start_plan(rig, planned.case)
        with no_writes(rig):
            record = client.stop(delivery_id).record
            assert (record.outcome, record.exposed_frames) == (STOPPED, STALL_AT)
            told = eventually(lambda: (it := client.get_operation(operation_id)).done and it)
            assert told.error.reason in ("DISK_FULL", "STORAGE_FAILED")
            assert operation_id not in [it.id for it in client.list_operations(True)]
        eventually(lambda: client.get_delivery(delivery_id).record.HasField("dose"))
        rig.kill()
    with serving(rig.data_dir) as rig:
        assert rig.client.get_operation(operation_id) == told
        assert len(rig.client.delivery_record(delivery_id).frames) == STALL_AT
        rig.client.delete(operation_id)


@pytest.mark.slow
def test_a_scan_that_a_restore_has_undone_is_recorded_and_scored(stocked, planned, tmp_path):
    plan, state = planned.plan, ("--state-dir", tmp_path / "state")
    with (
        launch_controller("wedge", *state) as controller,
        serving(stocked(), controllers=room(controller, lease_s=2)) as rig,
    ):
        rig.client.approve(plan.id, plan.schedule_digest)
        delivery_id = rig.client.prepare(plan.id, "room", plan.context).id
        os.kill(rig.server.process.pid, signal.SIGSTOP)
        shutil.copytree(rig.data_dir, tmp_path / "snapshot")
        os.kill(rig.server.process.pid, signal.SIGCONT)
        true = rig.client.start(delivery_id).record

    def record_once(condition):
        eventually(lambda: condition(rig.client.get_delivery(delivery_id).record))
        return rig.client.get_delivery(delivery_id).record

    with serving(tmp_path / "snapshot", controllers=room(controller)) as rig:
        unsure = record_once(lambda it: it.HasField("dose"))
        assert unsure.outcome == delivery_pb2.DELIVERY_OUTCOME_UNCONFIRMED
        assert unsure.dose.effective_dose_at_most_msv == true.dose.planned_effective_dose_msv
        with launch_controller("wedge", *state, "--listen", controller.address):
            record = record_once(lambda it: it.dose.effective_dose_msv)
        assert (record.outcome, record.exposed_frames) == (true.outcome, 900)
        assert record.dose == true.dose


def test_each_client_leaves_as_many_streams_as_it_takes():
    streams, taken = Streams(8, pause_s=60), []
    with contextlib.ExitStack() as held:
        for client in "abcd":
            with fails("TOO_MANY_STREAMS"):
                while True:
                    held.enter_context(streams.hold(client))
                    taken.append(client)
    assert "".join(taken) == "aaaabbcd"
    with streams.hold("a"):
        pass


@contextlib.contextmanager
def unread_download(rig, plan, token):
    # Without the probe, gRPC does not grow its window to take a whole file unasked.
    options = [("grpc.enable_http_proxy", 0), ("grpc.http2.bdp_probe", 0)]
    with grpc.insecure_channel(rig.server.address, options) as channel:
        request = DownloadPlanFileRequest(plan_id=plan.id, name="fields.npz")
        metadata = [("authorization", f"Bearer {token}")]
        next(answers := PlanServiceStub(channel).DownloadPlanFile(request, metadata=metadata))
        yield answers


@pytest.mark.slow
def test_a_download_that_nobody_reads_ends(stocked, planned):
    with (
        serving(stocked(), quotas={"upload_pause_s": 0.1}, log_level="debug") as rig,
        unread_download(rig, planned.plan, "") as answers,
    ):
        eventually(lambda: rig.events("call"))
        with pytest.raises(grpc.RpcError, match="CANCELLED"):
            list(answers)


@pytest.mark.slow
def test_a_scan_completes_while_others_hold_every_stream(stocked, planned):
    plan, roles = planned.plan, {"one": ["read"], "two": ["read"]}
    roles["console"] = ["read", "approve", "deliver"]
    clients = {name: {"roles": roles[name], "token_sha256": token_digest(name)} for name in roles}
    with (
        launch_controller("wedge") as controller,
        serving(
            stocked(), controllers=room(controller), clients=clients, quotas={"streams": 2}
        ) as rig,
        Client(rig.server.address, Credentials("console"), patience_s=0) as console,
        unread_download(rig, plan, "one"),
    ):
        with pytest.raises(grpc.RpcError, match="busy"), unread_download(rig, plan, "one"):
            pass
        with unread_download(rig, plan, "two"):
            with fails("TOO_MANY_STREAMS"):
                console.schedule(plan.id)
            console.approve(plan.id, plan.schedule_digest)
            record = console.deliver(plan.id, "room", plan.context).record
    assert record.outcome == delivery_pb2.DELIVERY_OUTCOME_COMPLETED
