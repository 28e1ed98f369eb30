"""How long a console waits: from its request until it holds the whole schedule."""

import contextlib
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from benchmarks.decoding import LUNG, Yardstick, lung_slices, over_decoding
from benchmarks.figures import Figure
from ffmservice import PlanOptions
from ffmservice.core.errors import CancelledError
from ffmservice.geometry.couch import CouchPose
from ffmservice.service.client import Client
from ffmservice.service.launch import launch
from ffmservice.v1.plan_service_pb2 import Plan

OPTIONS = PlanOptions.parse({"roi": "PTV-1", "scanner": "truebeam-thorax", "device": "wedge"})
COUCHES = [
    CouchPose(lateral_mm=x, longitudinal_mm=y, vertical_mm=z)
    for x, y, z in ((3, 0, -2), (-5, 4, 1), (0, -8, 6), (10, 2, -7), (-2, -3, -4))
]


class _Run(NamedTuple):
    """Each time stands beside that of a decoding."""

    plan: Plan
    schedule_s: tuple[float, float]
    files_s: tuple[float, float]


def run() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder, lung_slices() as slices:
        data_dir, yardstick = Path(folder), Yardstick(slices)

        def timed(client: Client, ask: Callable[..., Plan], *request: object) -> _Run:
            (plan, schedule_s, files_s), unit_s = yardstick.beside(
                lambda: _timed(client, ask, *request)
            )
            return _Run(plan, (schedule_s, unit_s), (files_s, unit_s))

        def to_schedule(name: str, runs: Sequence[_Run], at_most: float) -> Iterator[Figure]:
            return over_decoding(f"{name}, to schedule", [it.schedule_s for it in runs], at_most)

        with _warm_server(data_dir) as client:
            case = client.upload(LUNG)
            firsts, seconds = [], []
            for seed in range(5):  # with another seed, nothing can be reused
                options = OPTIONS.changed(seed=seed)
                firsts.append(timed(client, client.plan, case.id, options))
                other = options.changed(goal="least-dose")
                seconds.append(timed(client, client.plan, case.id, other))
            yield from to_schedule("Uploaded case", firsts, 10)
            yield from to_schedule("Second plan with another goal", seconds, 5)
            today = [timed(client, client.replan, firsts[-1].plan.id, couch) for couch in COUCHES]
            yield from to_schedule("Replan", today, 1.5)
            yield from over_decoding("Replan, to summary and files", [it.files_s for it in today])
            files = (data_dir / "plans" / today[0].plan.id).iterdir()
            own_bytes = sum(it.st_size for it in map(Path.stat, files) if it.st_nlink == 1)
            yield Figure("What a replan adds on disk", own_bytes / 1e6, "MB")
            slowest_s = max(_cancel_s(client, case.id, data_dir, at) for at in (0.1, 0.35, 0.7))
            yield Figure("Cancel until the worker is free, slowest", slowest_s, "s", at_most=1)
        with _warm_server(data_dir) as client:
            stored = [timed(client, client.replan, it.plan.id, COUCHES[0]) for it in firsts]
            yield from to_schedule("Replan of a plan on disk", stored, 3)
        yield from yardstick.figures()


@contextlib.contextmanager
def _warm_server(data_dir: Path) -> Iterator[Client]:
    """With the default settings, once its two planning workers and the report's are at rest."""
    with launch(data_dir) as server, Client(server.address) as client:
        client.wait_until_ready()
        deadline = time.monotonic() + 300
        while server.log.read_text().count('"worker.ready"') < 3 and time.monotonic() < deadline:
            time.sleep(0.2)
        yield client


def _timed(client: Client, ask: Callable[..., Plan], *request: object) -> tuple[Plan, float, float]:
    """A new plan, and the seconds until its schedule is fetched and until its files are stored."""
    start = time.perf_counter()
    plan = ask(*request, schedule_only=True)
    client.schedule(plan.id)
    schedule_s = time.perf_counter() - start
    client.wait(plan.operation_id)
    return plan, schedule_s, time.perf_counter() - start


def _cancel_s(client: Client, case_id: str, data_dir: Path, share_done: float) -> float:
    asked = []

    def cancel(stage: str, done: float) -> None:
        if done >= share_done:
            asked.append(time.perf_counter())
            raise CancelledError("CANCELLED", "Cancelled.")

    client.wait_until_ready()
    with contextlib.suppress(CancelledError):
        client.plan(case_id, OPTIONS.changed(seed=9), progress=cancel)
    # A job's folder goes when its worker has let go of it.
    while any((data_dir / "staging").iterdir()):
        time.sleep(0.005)
    return time.perf_counter() - asked[0]
