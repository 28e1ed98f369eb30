"""The same jobs on a Dask cluster. Files travel with the job, so no disk need be shared."""

import contextlib
import tempfile
import threading
import time
import uuid
import warnings
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import distributed

from ffmservice.core.addresses import is_loopback
from ffmservice.core.errors import CancelledError, FfmError, InputError
from ffmservice.core.progress import Progress
from ffmservice.service.files import bundle, check_name
from ffmservice.service.jobs.kinds import Job, paths_of, stored_files_of, with_paths
from ffmservice.service.jobs.outcome import Outcome
from ffmservice.service.jobs.pool import Ticket, WorkerLostError
from ffmservice.service.stored_files import reading

_TOPIC = "ffmservice-progress"
_CONNECT_S = 10.0
_POLL_S = 0.2
_COUNT_INTERVAL_S = 0.5
_WORKERS_WAIT_S = 5.0

Files = dict[str, bytes]


class Cluster:
    """One connection to a scheduler. Dask's own configuration names the files of TLS."""

    def __init__(self, address: str) -> None:
        scheme, _, host_port = address.rpartition("://")
        if not is_loopback(host_port) and scheme != "tls":
            raise InputError(
                "SETTINGS_INVALID",
                f"The Dask scheduler {address} is not on loopback, so it needs tls:// and "
                "certificates in Dask's configuration.",
            )
        self._address = address
        self._lock = threading.Lock()
        self.client: distributed.Client | None = None
        self.listeners: dict[str, Progress] = {}
        self.threads = 0
        """Of all the scheduler's workers. Without any, Dask would queue a task for ever."""

    @property
    def connected(self) -> bool:
        return self.client is not None and self.client.status == "running"

    def connect(self) -> None:
        with self._lock:
            if self.connected:
                return
            self.close()
            try:
                security = distributed.Security(require_encryption=self._address.startswith("tls"))
                self.client = distributed.Client(
                    self._address, timeout=_CONNECT_S, security=security, set_as_default=False
                )
                self.client.subscribe_topic(_TOPIC, self._relay)
            except Exception as error:
                raise WorkerLostError(f"the Dask scheduler does not answer ({error})") from error
            threading.Thread(target=self._count_threads, args=[self.client], daemon=True).start()

    def close(self) -> None:
        client, self.client = self.client, None
        if client:
            with contextlib.suppress(OSError):
                client.close(timeout=2)

    def _count_threads(self, client: distributed.Client) -> None:
        while self.client is client:
            try:
                self.threads = sum(client.nthreads().values())
            except Exception:
                self.threads = 0
            time.sleep(_COUNT_INTERVAL_S)

    def _relay(self, event: Any) -> None:
        _, (key, stage, done) = event
        if listener := self.listeners.get(key):
            listener(stage, done)


class ClusterRunner:
    """Room for one job. Dask chooses its worker, and another one if that dies."""

    def __init__(self, cluster: Cluster, index: int) -> None:
        self._cluster, self._index = cluster, index
        self._closed = threading.Event()

    @property
    def alive(self) -> bool:
        return self._cluster.connected and self._index < self._cluster.threads

    def start(self, compiling: Callable[[], None]) -> None:
        """Room that the cluster lacks waits until it has grown, unless it has no worker at all."""
        self._cluster.connect()
        deadline = time.monotonic() + _WORKERS_WAIT_S
        while not self.alive:
            if self._cluster.connected and self._cluster.threads:
                deadline = time.monotonic() + _WORKERS_WAIT_S
            if self._closed.wait(_POLL_S) or time.monotonic() > deadline:
                raise WorkerLostError("the Dask scheduler has no worker")

    def holds(self, warm_key: str) -> bool:
        return False

    def close(self) -> None:
        self._closed.set()
        self._cluster.close()

    def run(self, ticket: Ticket) -> Any:
        job = ticket.job
        with reading(stored_files_of(job)):
            packed = bundle(paths_of(job))
            files = {name: path.read_bytes() for name, path in packed.files.items()}
        portable = with_paths(job, lambda path: Path(packed.names[path]))
        key = f"ffmservice-{uuid.uuid4().hex}"
        self._cluster.listeners[key] = ticket.progress
        try:
            outcome, written = self._await(key, _Parcel(portable, files), ticket.stop)
        finally:
            del self._cluster.listeners[key]
        _unpack(written, ticket.out)
        return outcome.unwrap()

    def _await(self, key: str, parcel: "_Parcel", stop: threading.Event) -> tuple[Outcome, Files]:
        client = self._cluster.client
        try:
            assert client is not None
            with warnings.catch_warnings(action="ignore"):  # of a large graph
                future = client.submit(_run_on_worker, key, parcel, key=key)
            staffed = time.monotonic()
            while not stop.wait(_POLL_S / 4) and time.monotonic() - staffed < _WORKERS_WAIT_S:
                if future.done():
                    return future.result()
                staffed = time.monotonic() if self._cluster.threads else staffed
            distributed.Event(f"{key}-stop", client).set()
            future.cancel()
        except Exception as error:
            raise WorkerLostError(f"Dask reports {type(error).__name__}") from error
        if not stop.is_set():
            raise WorkerLostError("the Dask scheduler has no worker")
        raise CancelledError("CANCELLED", "The job was stopped.")


class _Parcel:
    """Dask looks inside dicts and dataclasses for tasks, but leaves other objects alone."""

    def __init__(self, job: Job, files: Files) -> None:
        self.job, self.files, self.version = job, files, version("ffmservice")


def _run_on_worker(key: str, parcel: _Parcel) -> tuple[Outcome, Files]:
    from ffmservice.service.jobs import work

    if parcel.version != version("ffmservice"):
        message = f"A Dask worker has ffmservice {version('ffmservice')}, not {parcel.version}."
        return Outcome(error=FfmError("WORKERS_UNAVAILABLE", message)), {}
    worker, stop, told = distributed.get_worker(), distributed.Event(f"{key}-stop"), 0.0

    def progress(stage: str, done: float) -> None:
        nonlocal told
        if time.monotonic() - told >= _POLL_S:
            told = time.monotonic()
            if stop.is_set():
                stop.clear()
                raise CancelledError("CANCELLED", "The job was stopped.")
            worker.log_event(_TOPIC, (key, stage, float(done)))

    with tempfile.TemporaryDirectory(dir=worker.local_directory) as folder:
        inputs, out = Path(folder, "in"), Path(folder, "out")
        _unpack(parcel.files, inputs)
        outcome = work.attempt(with_paths(parcel.job, inputs.joinpath), out, progress)
        paths = [] if outcome.error else filter(Path.is_file, out.rglob("*"))
        return outcome, {path.relative_to(out).as_posix(): path.read_bytes() for path in paths}


def _unpack(files: Files, folder: Path) -> None:
    for name, data in files.items():
        check_name(name)
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data)
