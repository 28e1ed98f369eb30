"""Twenty consoles at once make 200 plans of a small phantom, and poll for their status."""

import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil

from benchmarks.figures import Figure
from ffmservice import PlanOptions
from ffmservice.export.schedule import schedule_digest
from ffmservice.geometry.couch import CouchPose
from ffmservice.service.client import Client
from ffmservice.service.launch import launch
from ffmservice.v1.schedule_pb2 import Schedule
from ffmsim.files.patient import write_case
from ffmsim.phantoms import phantom

CONSOLES = 20
PLANS_EACH = 10
POLL_S = 0.2
OPTIONS = {"roi": "PTV", "scanner": "truebeam-thorax", "voxel_mm": 30, "scatter": False}


def run() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder, launch(Path(folder, "data")) as server:
        (inputs := Path(folder, "inputs")).mkdir()
        write_case(phantom("thorax", voxel_mm=10), inputs)
        with Client(server.address) as client:
            client.wait_until_ready()
            load, start = (
                _Load(server.address, psutil.Process(server.process.pid)),
                time.monotonic(),
            )
            with ThreadPoolExecutor(CONSOLES) as threads:
                list(threads.map(load.console, [inputs] * CONSOLES))
            seconds = time.monotonic() - start
            # Only now: all consoles share one interpreter, so this would add to their waits.
            digests = {name: schedule_digest(it) for name, it in load.schedules.items()}
            whole = sum(
                bool(plan.files) and digests.get(plan.id) == plan.schedule_digest
                for plan in client.list_plans()
            )
    total = CONSOLES * PLANS_EACH
    yield Figure(f"Plans lost or damaged, of {total}", total - whole, at_most=0)
    yield Figure("Plans a minute", 60 * total / seconds)
    yield Figure("Status calls", len(load.status_ms))
    yield Figure("Status call, median", np.median(load.status_ms), "ms")
    yield Figure(
        "Status call, 99th percentile", np.percentile(load.status_ms, 99), "ms", at_most=100
    )
    # Medians, for a worker's memory swings within each plan.
    _, early, _, late = (np.median(it, axis=0) for it in np.array_split(load.memory_mib, 4))
    for index, name in enumerate(("server", "workers")):
        yield Figure(f"Memory of the {name}", late[index], "MiB")
        growth = late[index] / early[index]
        yield Figure(f"Memory of the {name}, last quarter over second", growth, "×", at_most=1.1)


class _Load:
    def __init__(self, address: str, server: psutil.Process) -> None:
        self._address, self._server = address, server
        self.schedules: dict[str, Schedule] = {}
        self.status_ms: list[float] = []
        self.memory_mib: list[tuple[float, float]] = []

    def console(self, inputs: Path) -> None:
        """Every other plan is a replan, with the patient on the couch."""
        finished = threading.Event()
        with Client(self._address) as client, ThreadPoolExecutor(1) as beside:
            case = client.upload(inputs)
            polling = beside.submit(self._poll, client, finished)
            try:
                for day in range(PLANS_EACH // 2):
                    plan = client.plan(case.id, PlanOptions.parse({**OPTIONS, "seed": day}))
                    self._note(client, plan.id)
                    self._note(client, client.replan(plan.id, CouchPose(lateral_mm=day + 1)).id)
            finally:
                finished.set()
            polling.result()

    def _poll(self, client: Client, finished: threading.Event) -> None:
        operation = None
        while not finished.wait(POLL_S):
            if operation is None or operation.done:
                operation = next(client.list_operations(unfinished_only=True), None)
            else:
                start = time.perf_counter()
                operation = client.get_operation(operation.id)
                self.status_ms.append(1000 * (time.perf_counter() - start))

    def _note(self, client: Client, plan_id: str) -> None:
        self.schedules[plan_id] = client.schedule(plan_id)
        workers = sum(child.memory_info().rss for child in self._server.children())
        self.memory_mib.append((self._server.memory_info().rss / 2**20, workers / 2**20))
