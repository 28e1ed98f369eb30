"""Real servers, a small patient, and ways to look at both."""

import contextlib
import json
import os
import signal
import time

import grpc
import pytest

from ffmservice.core.errors import FfmError
from ffmservice.delivery.link import Link
from ffmservice.delivery.settings import LinkSettings
from ffmservice.planning.options import PlanOptions
from ffmservice.service.client import Client
from ffmservice.service.launch import launch
from ffmservice.service.options import to_message
from ffmservice.v1.delivery_service_pb2 import StartDeliveryRequest
from ffmservice.v1.delivery_service_pb2_grpc import DeliveryServiceStub
from ffmservice.v1.plan_service_pb2 import CreatePlanRequest
from ffmservice.v1.plan_service_pb2_grpc import PlanServiceStub

QUICK = {"workers": 1, "warm_up": False, "shutdown_grace_s": 0}
STALL_AT = 100
PATIENT_WORDS = ("FFM-THORAX", "Phantom^", "Jane-Roe")
"""The phantom's id and name, and the name of the folder that it is in."""


def options(**changes):
    values = {"roi": "PTV", "scanner": "truebeam-thorax", "voxel_mm": 30, "scatter": False}
    return PlanOptions.parse(values | changes)


class Rig:
    def __init__(self, server, client, data_dir):
        self.server, self.client, self.data_dir = server, client, data_dir
        self.channel = grpc.insecure_channel(server.address, [("grpc.enable_http_proxy", 0)])

    def events(self, name):
        lines = self.server.log.read_text().split("\n")[:-1]
        return [entry for line in lines if (entry := json.loads(line))["event"] == name]

    def worker_pids(self, purpose="planning"):
        return [it["pid"] for it in self.events("worker.ready") if it["purpose"] == purpose]

    @contextlib.contextmanager
    def frozen_worker(self):
        """The newest worker holds whatever job it is given, for as long as the block lasts."""
        os.kill(pid := self.worker_pids()[-1], signal.SIGSTOP)
        try:
            yield pid
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGCONT)

    def kill(self):
        self.server.process.kill()
        self.server.process.wait()


@contextlib.contextmanager
def serving(data_dir, **settings):
    with (
        launch(data_dir, QUICK | settings) as server,
        Client(server.address, patience_s=0) as client,
    ):
        rig = Rig(server, client, data_dir)
        with rig.channel:
            yield rig


def start_plan(rig, case, request_id="", **scheduling):
    request = CreatePlanRequest(
        request_id=request_id,
        inputs={"case_ids": [case.id]},
        options=to_message(options()),
        scheduling=scheduling,
    )
    return PlanServiceStub(rig.channel).CreatePlan(request).operation.id


def room(controller, **settings):
    return {"room": {"address": controller.address, "lease_s": 30, "stall_s": 600, **settings}}


def start(rig, plan, controller="room"):
    """The ids of a delivery that has just been started, and of its operation."""
    rig.client.approve(plan.id, plan.schedule_digest)
    delivery_id = rig.client.prepare(plan.id, controller, plan.context).id
    request = StartDeliveryRequest(request_id=f"start-{delivery_id}", delivery_id=delivery_id)
    return delivery_id, DeliveryServiceStub(rig.channel).StartDelivery(request).operation.id


def at_controller(controller, delivery_id):
    with Link(LinkSettings(address=controller.address)) as link:
        return link.read_page(delivery_id, 0).status


def stalled(controller, delivery_id):
    eventually(lambda: at_controller(controller, delivery_id).exposed_frames == STALL_AT)


def eventually(condition, timeout_s=240):
    """Poll until `condition` gives something true, and return that."""
    deadline = time.monotonic() + timeout_s
    while not (found := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.03)
    return found


@contextlib.contextmanager
def fails(reason, match=None):
    with pytest.raises(FfmError, match=match) as caught:
        yield caught
    assert caught.value.reason == reason, caught.value.message


def refusal(call, *arguments, **keywords):
    """The code and the reason with which a stub's call fails."""
    with pytest.raises(grpc.RpcError) as caught:
        answer = call(*arguments, **keywords)
        list(answer) if hasattr(answer, "__next__") else None
    return caught.value.code().name, dict(caught.value.trailing_metadata()).get("ffm-reason")
