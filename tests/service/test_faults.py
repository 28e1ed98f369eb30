"""Fifty SIGKILLs: nothing acknowledged is lost, and nothing half-written is served."""

import contextlib
import hashlib
import random
import threading
import time

import psutil
import pytest

from ffmservice.core.errors import FfmError
from ffmservice.export.schedule import schedule_digest
from ffmservice.service.files import set_digest
from tests.service.rig import eventually, serving, start_plan

KILLS = {"upload": 32, "planning": 10, "storing": 8}
STORING = "Storing the plan"


class Console:
    """Remembers what the servers have acknowledged."""

    def __init__(self, thorax, expected_digest):
        self.thorax, self.expected_digest = thorax, expected_digest
        self.cases, self.operations, self.plans = {}, [], set()

    def upload(self, rig, progress):
        case = rig.client.upload(self.thorax, progress=progress)
        self.cases[case.id] = case

    def plan(self, rig, progress):
        """Wait for the last request if it is unfinished, and else for a new one."""
        if not self.operations or rig.client.get_operation(self.operations[-1]).done:
            case = next(iter(self.cases.values()))
            self.operations.append(start_plan(rig, case, f"plan-{len(self.operations)}"))
        self.plans.add(rig.client.wait(self.operations[-1], progress).plan_id)

    def check(self, rig, scratch):
        cases = {case.id: case for case in rig.client.list_cases()}
        assert self.cases.items() <= cases.items()
        for case in cases.values():
            files = (rig.data_dir / "cases" / case.id / "files").rglob("*.dcm")
            digests = [hashlib.sha256(path.read_bytes()).hexdigest() for path in files]
            assert set_digest(digests) == case.digest
        operations = {operation.id: operation for operation in rig.client.list_operations()}
        assert set(operations) == set(self.operations)
        assert not any(operation.HasField("error") for operation in operations.values())
        plans = [plan.id for plan in rig.client.list_plans()]
        assert self.plans | {it.plan_id for it in operations.values() if it.done} <= set(plans)
        for plan_id in plans[:1]:
            assert schedule_digest(rig.client.schedule(plan_id)) == self.expected_digest
            rig.client.download(plan_id, scratch, report=False)


def killed_during(rig, work, trigger, delay_s):
    """Kill the server `delay_s` after `trigger(stage, done)`. Returns whether that cut `work`."""
    timer, workers = threading.Timer(delay_s, rig.server.process.kill), []

    def progress(stage, done):
        if not timer.ident and trigger(stage, done):
            workers.extend(psutil.Process(rig.server.process.pid).children())
            timer.start()

    try:
        work(rig, progress)
    except FfmError as error:
        assert error.reason == "SERVER_UNREACHABLE"
        return True
    finally:
        timer.cancel()
        rig.kill()
        eventually(lambda: not any(map(is_at_work, workers)))
    return False


def is_at_work(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE


def seconds_from(trigger, rig, work):
    """How long `work` goes on after `trigger`, on this machine as it is now."""
    times = []
    work(rig, lambda *at: trigger(*at) and times.append(time.monotonic()))
    return time.monotonic() - times[0] if times else 0.0


@pytest.mark.timeout(1500)
def test_fifty_kills_lose_nothing(tmp_path, thorax, planned):
    chance, console = random.Random(8), Console(thorax, planned.plan.schedule_digest)
    phases = {
        "upload": (console.upload, lambda stage, done: done > 0),
        "planning": (console.plan, lambda stage, done: stage == "Reading the files" or done > 0),
        "storing": (console.plan, lambda stage, done: stage == STORING),
    }
    with serving(tmp_path / "data") as rig:
        console.upload(rig, lambda *_: None)
        console.plan(rig, lambda *_: None)
        lengths_s = {name: seconds_from(at, rig, work) for name, (work, at) in phases.items()}

    for phase in chance.sample(list(KILLS), 50, counts=KILLS.values()):
        while True:
            with serving(tmp_path / "data") as rig:
                console.check(rig, tmp_path / "fetched")
                delay_s = chance.uniform(0, lengths_s[phase])
                if killed_during(rig, *phases[phase], delay_s):
                    break
            # The work ended first, so this kill does not count.
            lengths_s[phase] = delay_s

    with serving(tmp_path / "data") as rig:
        console.plans |= {rig.client.wait(name).plan_id for name in console.operations}
        console.check(rig, tmp_path / "fetched")
        assert {plan.id for plan in rig.client.list_plans()} == console.plans
        for plan_id in console.plans:
            assert rig.client.get_plan(plan_id).schedule_digest == console.expected_digest
            rig.client.download(plan_id, tmp_path / "fetched", report=False)
        case = next(iter(console.cases.values()))
        assert start_plan(rig, case, "plan-0") == console.operations[0]
        kept = {*console.plans, *(case.id for case in rig.client.list_cases())}
        assert {event.resource_id for event in rig.client.list_audit()} == kept
    assert {path.name for path in (tmp_path / "data").glob("*/*")} == kept
