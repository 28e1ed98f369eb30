"""Killing a server at random moments: nothing acknowledged is lost, nothing half-written served."""

import contextlib
import hashlib
import os
import random
import sys
import threading
import time
from collections.abc import Callable, Mapping
from pathlib import Path

import grpc
import psutil

from ffmservice import Client, FfmError, PlanOptions
from ffmservice.export.schedule import schedule_digest
from ffmservice.service.files import set_digest
from ffmservice.service.options import to_message
from ffmservice.v1.plan_service_pb2 import CreatePlanRequest
from ffmservice.v1.plan_service_pb2_grpc import PlanServiceStub

Serve = Callable[[Path], contextlib.AbstractContextManager[tuple[int, str]]]
"""Runs a server on a data folder for the length of a block, and gives its pid and address."""


def survive_kills(
    serve: Serve, inputs: Path, options: PlanOptions, scratch: Path, kills: Mapping[str, int]
) -> int:
    """Kill a server `kills[phase]` times in each of upload, planning, storing and deleting.

    Returns how many more kills came just after the work had ended. Any loss is an AssertionError.
    """
    chance, console = random.Random(8), _Console(serve, inputs, options, scratch)
    phases = {
        "upload": (console.upload, lambda stage, done: done > 0),
        "planning": (console.plan, lambda stage, done: done > 0),
        "storing": (console.plan, lambda stage, done: stage == "Storing the plan"),
        "deleting": (console.delete, lambda stage, done: stage == "Deleting"),
    }
    with console.connected():
        console.upload(lambda *_: None)
        console.plan(lambda *_: None)
        windows_s = {name: console.attempt(*phases[name], None) or 0.05 for name in kills}

    late, order = 0, chance.sample(list(kills), sum(kills.values()), counts=kills.values())
    for done, phase in enumerate(order):
        if done % 25 == 0:
            print(f"{done} of {len(order)} kills, and {late} late ones", file=sys.stderr)
        while True:
            with console.connected():
                console.check()
                took_s = console.attempt(*phases[phase], chance.uniform(0, windows_s[phase]))
            if took_s is None:
                windows_s[phase] *= 1.05  # so that the window keeps reaching the work's end
                break
            windows_s[phase], late = took_s or windows_s[phase], late + 1

    with console.connected():
        console.check_at_the_end()
    return late


class _Console:
    """Remembers what the servers have acknowledged."""

    def __init__(self, serve: Serve, inputs: Path, options: PlanOptions, scratch: Path) -> None:
        self._serve, self._inputs, self._options = serve, inputs, options
        self._data, self._fetched = scratch / "data", scratch / "fetched"
        self._cases, self._operations, self._plans = {}, [], set()
        self._being_deleted, self._deleted, self._digest = set(), set(), ""

    @contextlib.contextmanager
    def connected(self):
        with self._serve(self._data) as (pid, self._address):
            self._server = psutil.Process(pid)
            with Client(self._address, patience_s=0) as self._client:
                yield

    def attempt(self, work, trigger, delay_s):
        """Kill the server `delay_s` after `trigger(stage, done)`, or else when `work` has ended.

        Returns None if that cut the work short, and else how long it ran after the trigger.
        """
        timer, began, workers = threading.Timer(delay_s, self._kill), [], []

        def progress(stage, done):
            if not began and trigger(stage, done):
                workers.extend(self._server.children())
                began.append(time.monotonic())
                if delay_s is not None:
                    timer.start()

        try:
            work(progress)
            return time.monotonic() - began[0] if began else 0.0
        except FfmError as error:
            assert error.reason == "SERVER_UNREACHABLE" and began, error.message
            return None
        finally:
            timer.cancel()
            if delay_s is not None:
                self._kill()
                _await_the_end_of(workers)

    def upload(self, progress):
        case = self._client.upload(self._inputs, progress=progress)
        self._cases[case.id] = case

    def delete(self, progress):
        if len(self._cases) < 2:
            self.upload(lambda *_: None)
        case_id, _ = self._cases.popitem()
        self._being_deleted.add(case_id)
        progress("Deleting", 0.0)
        self._client.delete(case_id)
        self._deleted.add(case_id)

    def plan(self, progress):
        """Wait for the last request if it is unfinished, and else for a new one."""
        if not self._operations or self._client.get_operation(self._operations[-1]).done:
            self._operations.append(self._request_plan(len(self._operations)))
        self._plans.add(plan_id := self._client.wait(self._operations[-1], progress).plan_id)
        self._digest = self._digest or self._client.get_plan(plan_id).schedule_digest

    def check(self):
        client = self._client
        cases = {case.id: case for case in client.list_cases()}
        assert self._cases.items() <= cases.items() and not self._deleted & cases.keys()
        for case in cases.values():
            files = (self._data / "cases" / case.id / "files").rglob("*.dcm")
            digests = [hashlib.sha256(path.read_bytes()).hexdigest() for path in files]
            assert set_digest(digests) == case.digest
        assert set(os.listdir(self._data / "cases")) == set(cases)
        operations = {operation.id: operation for operation in client.list_operations()}
        assert set(operations) == set(self._operations)
        assert not any(operation.HasField("error") for operation in operations.values())
        plans = [plan.id for plan in client.list_plans()]
        assert self._plans | {it.plan_id for it in operations.values() if it.done} <= set(plans)
        self._check_plan(plans[0])

    def check_at_the_end(self):
        client = self._client
        self._plans |= {client.wait(name).plan_id for name in self._operations}
        self.check()
        assert {plan.id for plan in client.list_plans()} == self._plans
        for plan_id in self._plans:
            self._check_plan(plan_id)
        assert self._request_plan(0) == self._operations[0]
        kept = {*self._plans, *(case.id for case in client.list_cases())}
        events = list(client.list_audit())
        assert {event.resource_id for event in events} == kept | self._being_deleted
        deleted = {event.resource_id for event in events if event.action == "case.deleted"}
        assert deleted == self._being_deleted - kept
        assert {path.name for path in self._data.glob("*/*")} == kept

    def _check_plan(self, plan_id):
        assert schedule_digest(self._client.schedule(plan_id)) == self._digest
        self._client.download(plan_id, self._fetched, report=False)

    def _request_plan(self, number):
        request = CreatePlanRequest(
            request_id=f"plan-{number}",
            inputs={"case_ids": [next(iter(self._cases))]},
            options=to_message(self._options),
        )
        with grpc.insecure_channel(self._address, [("grpc.enable_http_proxy", 0)]) as channel:
            return PlanServiceStub(channel).CreatePlan(request).operation.id

    def _kill(self):
        with contextlib.suppress(psutil.NoSuchProcess):
            self._server.kill()


def _await_the_end_of(workers):
    deadline = time.monotonic() + 240
    for worker in workers:
        with contextlib.suppress(psutil.NoSuchProcess):
            while worker.status() != psutil.STATUS_ZOMBIE:
                assert time.monotonic() < deadline, "a worker outlived its server"
                time.sleep(0.02)
