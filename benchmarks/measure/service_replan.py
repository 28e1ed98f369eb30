"""How long a console waits: from a replan's request until it holds the whole schedule."""

import contextlib
import statistics
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.figures import SHARED, Figure
from ffmservice import PlanOptions
from ffmservice.core.errors import CancelledError
from ffmservice.geometry.couch import CouchPose
from ffmservice.service.client import Client
from ffmservice.service.launch import launch

LUNG = SHARED / "dicom" / "lung-xio-002.zip"
OPTIONS = PlanOptions.parse({"roi": "PTV-1", "scanner": "truebeam-thorax", "device": "wedge"})
SHIFTS_MM = ((3, 0, -2), (-5, 4, 1), (0, -8, 6), (10, 2, -7), (-2, -3, -4))


def run() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        data_dir = Path(folder)
        with _warm_server(data_dir) as client:
            start = time.perf_counter()
            case = client.upload(LUNG)
            plan = client.plan(case.id, OPTIONS)
            client.schedule(plan.id)
            yield Figure(
                "Lung plan on a warm server, with upload", time.perf_counter() - start, "s"
            )
            schedules_s, files_s = zip(
                *(_replan_s(client, plan.id, shift) for shift in SHIFTS_MM), strict=True
            )
            yield Figure("Replan to schedule, median", statistics.median(schedules_s), "s")
            yield Figure("Replan to schedule, slowest", max(schedules_s), "s", at_most=1)
            yield Figure("Replan to summary and files, median", statistics.median(files_s), "s")
            slowest_s = max(_cancel_s(client, case.id, data_dir, at) for at in (0.1, 0.35, 0.6))
            yield Figure("Cancel until the worker is free, slowest", slowest_s, "s", at_most=1)
        with _warm_server(data_dir) as client:
            stored_s, _ = _replan_s(client, plan.id, SHIFTS_MM[0])
            yield Figure("Replan to schedule, from a plan on disk", stored_s, "s", at_most=1)
            again_s, _ = _replan_s(client, plan.id, SHIFTS_MM[1])
            yield Figure("Replan to schedule, the next from that plan", again_s, "s", at_most=1)


@contextlib.contextmanager
def _warm_server(data_dir: Path) -> Iterator[Client]:
    """With the default settings, once its two planning workers and the report's are at rest."""
    with launch(data_dir) as server, Client(server.address) as client:
        client.wait_until_ready()
        deadline = time.monotonic() + 300
        while server.log.read_text().count('"worker.ready"') < 3 and time.monotonic() < deadline:
            time.sleep(0.2)
        yield client


def _replan_s(client: Client, plan_id: str, shift_mm: tuple[int, ...]) -> tuple[float, float]:
    couch = CouchPose.parse(dict(zip(CouchPose.model_fields, shift_mm, strict=False)))
    start = time.perf_counter()
    today = client.replan(plan_id, couch, schedule_only=True)
    client.schedule(today.id)
    schedule_s = time.perf_counter() - start
    client.wait(today.operation_id)
    return schedule_s, time.perf_counter() - start


def _cancel_s(client: Client, case_id: str, data_dir: Path, share_done: float) -> float:
    asked = []

    def cancel(stage: str, done: float) -> None:
        if done >= share_done:
            asked.append(time.perf_counter())
            raise CancelledError("CANCELLED", "Cancelled.")

    client.wait_until_ready()
    with contextlib.suppress(CancelledError):
        client.plan(case_id, OPTIONS, progress=cancel)
    # A job's folder goes when its worker has let go of it.
    while any((data_dir / "staging").iterdir()):
        time.sleep(0.005)
    return time.perf_counter() - asked[0]
