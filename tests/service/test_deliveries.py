"""Delivery through a real server, to simulated controllers in processes of their own."""

import contextlib
import json
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from google.protobuf import json_format

from ffmservice.geometry.couch import CouchPose
from ffmservice.service.client import Client, Credentials
from ffmservice.service.settings import token_digest
from ffmservice.v1 import controller_pb2 as controller_pb
from ffmservice.v1 import delivery_pb2
from ffmservice.v1 import delivery_service_pb2 as pb
from ffmservice.v1.delivery_service_pb2_grpc import DeliveryServiceStub
from ffmservice.v1.schedule_pb2 import ScanContext
from ffmsim.controllers.launch import launch_controller
from tests.service.rig import (
    STALL_AT,
    at_controller,
    eventually,
    fails,
    refusal,
    room,
    serving,
    stalled,
    start,
)
from tests.support import ROOT, ffm


@pytest.fixture
def approved(rig, planned):
    rig.client.approve(planned.plan.id, planned.plan.schedule_digest)
    yield planned.plan
    rig.client.revoke(planned.plan.id)


def test_a_delivery_gives_the_planned_dose_and_leaves_a_trail(rig, approved, tmp_path):
    client = rig.client
    delivery = client.deliver(approved.id, "room", approved.context)
    record = client.delivery_record(delivery.id)
    assert record.outcome == delivery_pb2.DELIVERY_OUTCOME_COMPLETED
    assert len(record.frames) == len(client.schedule(approved.id).frames)
    planned_msv = approved.summary["effective_dose_msv"]
    assert record.dose.effective_dose_msv == pytest.approx(planned_msv, rel=0.02)

    client.download_fluence(delivery.id, tmp_path / "sent.npz")
    client.download(approved.id, tmp_path, report=False)
    sent, fields = np.load(tmp_path / "sent.npz")["fluence"], np.load(tmp_path / "fields.npz")
    assert np.abs(sent - fields["fluence"]).sum() < 0.02 * sent.sum()
    actions = [event.action for event in client.list_audit(delivery.id)][::-1]
    assert actions == ["delivery.prepared", "delivery.started", "delivery.completed"]
    assert delivery in list(client.list_deliveries(approved.id))
    client.revoke(approved.id)
    with fails("IN_USE", "refers to"):
        client.delete(approved.id)
    client.delete(delivery.id)


def test_only_an_approved_plan_is_prepared_or_started(rig, approved):
    delivery = rig.client.prepare(approved.id, "room", approved.context)
    rig.client.revoke(approved.id)
    with fails("PLAN_NOT_APPROVED"):
        rig.client.start(delivery.id)
    record = rig.client.get_delivery(delivery.id).record
    assert (record.outcome, record.exposed_frames) == (delivery_pb2.DELIVERY_OUTCOME_STOPPED, 0)
    with fails("PLAN_NOT_APPROVED"):
        rig.client.prepare(approved.id, "room", approved.context)


def test_yesterdays_schedule_is_refused_after_a_couch_shift_and_its_replan_is_not(rig, approved):
    rig.client.approve(approved.id, approved.schedule_digest, CouchPose(vertical_mm=5))
    today = rig.client.replan(approved.id, CouchPose(vertical_mm=4))
    with fails("CONTEXT_MISMATCH", "the couch is 4 mm off"):
        rig.client.prepare(approved.id, "room", today.context)
    assert rig.client.deliver(today.id, "room", today.context).approval.plan_id == approved.id


def test_retries_at_once_expose_once_and_a_busy_device_is_refused(rig, approved):
    stub = DeliveryServiceStub(rig.channel)
    fields = {"plan_id": approved.id, "controller": "room", "context": approved.context}
    with ThreadPoolExecutor(4) as threads:
        prepare = pb.PrepareDeliveryRequest(request_id="prepare-once", **fields)
        (delivery_id,) = {it.delivery.id for it in threads.map(stub.PrepareDelivery, [prepare] * 4)}
        second = pb.PrepareDeliveryRequest(request_id="another", **fields)
        assert refusal(stub.PrepareDelivery, second) == ("ABORTED", "DEVICE_BUSY")
        begin = pb.StartDeliveryRequest(request_id="start-once", delivery_id=delivery_id)
        (operation_id,) = {it.operation.id for it in threads.map(stub.StartDelivery, [begin] * 4)}
    rig.client.wait(operation_id)
    ended = rig.client.get_delivery(delivery_id)

    assert stub.PrepareDelivery(prepare).delivery == ended
    assert stub.StartDelivery(begin).operation.done
    with fails("DELIVERY_NOT_PREPARED"):
        rig.client.start(delivery_id)
    assert rig.client.stop(delivery_id) == ended
    assert not next(rig.client.list_controllers()).active_delivery_id


def test_the_manuals_room_is_a_whole_context_for_its_scanner(planned):
    manual = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    text = re.search(r"`room.json` is.*?```json\n(.*?)```", manual, re.S)[1]
    shown, real = json_format.Parse(text, ScanContext()), planned.plan.context
    assert len(shown.ListFields()) == len(ScanContext.DESCRIPTOR.fields)
    for name in ("start_angle_deg", "arc_deg", "tube_voltage_kv", "scanner", "device"):
        assert getattr(shown, name) == getattr(real, name)


@pytest.mark.slow
def test_the_commands_take_a_plan_from_approval_to_delivery(rig, approved, tmp_path):
    def remote(*arguments):
        result = ffm("remote", *arguments, "--server", rig.server.address)
        assert result.returncode == 0, result.stderr
        return result.stdout

    remote("approve", approved.id, "--digest", approved.schedule_digest, "--shift-mm", 3)
    today = json.loads(remote("replan", approved.id, "--couch", "1,-2.5,3", "--json"))
    (tmp_path / "room.json").write_text(json.dumps(today["context"]), encoding="utf-16")
    told = remote(
        "deliver", today["id"], "--controller", "room", "--context", tmp_path / "room.json"
    )
    assert "900 frames" in told
    assert "COMPLETED" in remote("list", "deliveries").splitlines()[1]
    missing = ffm("remote", "fetch", "plan-0", "--out", tmp_path, "--server", rig.server.address)
    assert missing.returncode == 2 and "There is no plan" in missing.stderr
    latin = ffm("remote", "show", "plan-\udce9", "--server", rig.server.address)
    assert latin.returncode == 2 and "is not UTF-8" in latin.stderr


@pytest.mark.slow
def test_a_fault_a_cancel_and_a_lost_controller_leave_true_records(stocked, planned, tmp_path):
    faults = {"stuck": "stuck@50", "offset": "offset@50", "stall": f"stall@{STALL_AT}"}
    with contextlib.ExitStack() as stack:
        controllers = {
            name: stack.enter_context(
                launch_controller("wedge", "--fault", fault, "--state-dir", tmp_path / name)
            )
            for name, fault in faults.items()
        }
        links = {name: room(it, lease_s=3)["room"] for name, it in controllers.items()}
        links["brief"] = links["offset"] | {"hold_s": 0.2}
        rig = stack.enter_context(serving(stocked(), controllers=links))
        client, whole_msv = rig.client, planned.plan.summary["effective_dose_msv"]

        def check(name, delivery_id, cause):
            record, status = (
                client.delivery_record(delivery_id),
                at_controller(controllers[name], delivery_id),
            )
            assert status.state == controller_pb.CONTROLLER_STATE_STOPPED
            assert record.outcome == delivery_pb2.DELIVERY_OUTCOME_STOPPED
            assert controller_pb.StopCause.Name(record.stop_cause) == f"STOP_CAUSE_{cause}"
            assert len(record.frames) == status.exposed_frames
            assert 0 < record.dose.effective_dose_msv < whole_msv

        for name, cause in (("stuck", "ACTUATOR_STUCK"), ("offset", "POSITION_OUT_OF_TOLERANCE")):
            delivery_id, operation_id = start(rig, planned.plan, name)
            with fails("DELIVERY_STOPPED", "of 900 frames were exposed"):
                client.wait(operation_id)
            check(name, delivery_id, cause)

        forgotten = client.prepare(planned.plan.id, "brief", planned.plan.context).id
        expired = controller_pb.STOP_CAUSE_HOLD_EXPIRED
        eventually(lambda: client.get_delivery(forgotten).record.stop_cause == expired)

        delivery_id, operation_id = start(rig, planned.plan, "stall")
        stalled(controllers["stall"], delivery_id)
        client.cancel(operation_id)
        with fails("CANCELLED"):
            client.wait(operation_id)
        check("stall", delivery_id, "CANCELLED")

        delivery_id, operation_id = start(rig, planned.plan, "stall")
        stalled(lost := controllers["stall"], delivery_id)
        lost.process.kill()
        with fails("DELIVERY_UNCONFIRMED", "more may have been"):
            client.wait(operation_id)
        dose = client.get_delivery(delivery_id).record.dose
        assert dose.effective_dose_at_most_msv == pytest.approx(whole_msv, rel=0.02)
        again = "--listen", lost.address, "--state-dir", tmp_path / "stall"
        stack.enter_context(launch_controller("wedge", *again))
        eventually(
            lambda: (
                0
                < client.get_delivery(delivery_id).record.dose.effective_dose_at_most_msv
                < whole_msv / 2
            )
        )
        check("stall", delivery_id, "CONTROLLER_FAULT")


@pytest.mark.slow
def test_a_killed_server_stops_the_beam_and_the_next_never_resumes_it(stocked, planned):
    with launch_controller("wedge", "--fault", f"stall@{STALL_AT}") as controller:
        with serving(stocked(), controllers=room(controller, lease_s=3)) as rig:
            delivery_id, operation_id = start(rig, planned.plan)
            stalled(controller, delivery_id)
            rig.kill()
        expired = controller_pb.STOP_CAUSE_LEASE_EXPIRED
        eventually(lambda: at_controller(controller, delivery_id).stop_cause == expired)

        with serving(rig.data_dir, controllers=room(controller)) as rig:
            retry = pb.StartDeliveryRequest(
                request_id=f"start-{delivery_id}", delivery_id=delivery_id
            )
            assert (
                DeliveryServiceStub(rig.channel).StartDelivery(retry).operation.id == operation_id
            )
            with fails("DELIVERY_STOPPED"):
                rig.client.wait(operation_id)
            record = rig.client.delivery_record(delivery_id)
            assert (record.stop_cause, len(record.frames)) == (expired, STALL_AT)
            assert record.dose.effective_dose_msv > 0
            assert at_controller(controller, delivery_id).exposed_frames == STALL_AT

            # A shutdown does not leave the beam to the lease.
            delivery_id, _ = start(rig, planned.plan)
            stalled(controller, delivery_id)
        status = at_controller(controller, delivery_id)
        assert status.stop_cause == controller_pb.STOP_CAUSE_CANCELLED


def test_a_planner_cannot_cancel_a_delivery(stocked, stalling, planned):
    roles = {"planner": ["read", "plan"], "console": ["read", "approve", "deliver"]}
    clients = {name: {"roles": roles[name], "token_sha256": token_digest(name)} for name in roles}
    with (
        serving(stocked(), controllers=room(stalling), clients=clients) as rig,
        Client(rig.server.address, Credentials("planner")) as planner,
        Client(rig.server.address, Credentials("console")) as console,
    ):
        console.approve(planned.plan.id, planned.plan.schedule_digest)
        delivery = console.prepare(planned.plan.id, "room", planned.plan.context)

        def interfere(stage, done):
            with fails("ROLE_MISSING"):
                planner.cancel(planner.get_delivery(delivery.id).operation_id)
            raise KeyboardInterrupt

        with pytest.raises(KeyboardInterrupt):
            console.start(delivery.id, interfere)
        assert at_controller(stalling, delivery.id).state == controller_pb.CONTROLLER_STATE_STOPPED
        actors = {event.action: event.actor for event in console.list_audit(delivery.id)}
        assert actors["delivery.started"] == actors["delivery.stop_requested"] == "console"
