"""Servers that start in milliseconds: forks of a process that has planned once, by importing this.

Their jobs run on a thread, since a worker process would take seconds to start. The rest is real.
"""

import contextlib
import gc
import multiprocessing
import tempfile
import threading
from pathlib import Path

from ffmservice import PlanOptions, Selection
from ffmservice.geometry.scanner import scanner_preset
from ffmservice.service import server
from ffmservice.service.jobs import kinds, work
from ffmservice.service.settings import ServerSettings
from ffmsim.files.patient import write_case
from ffmsim.phantoms import phantom

_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload([__name__])
_SCANNER = scanner_preset("truebeam-thorax").with_protocol(frames=60, frame_rate_hz=1)
OPTIONS = PlanOptions(roi="PTV", scanner=_SCANNER, voxel_mm=40, scatter=False)


def write_patient(folder):
    """A small phantom as DICOM, in a new folder."""
    folder.mkdir()
    return write_case(phantom("thorax", voxel_mm=15), folder)


@contextlib.contextmanager
def serve(data_dir):
    """Run a server for the length of a block, and give its pid and address."""
    ours, theirs = _FORKS.Pipe()
    process = _FORKS.Process(target=_serve, args=[data_dir, theirs], daemon=True)
    process.start()
    theirs.close()
    try:
        yield process.pid, ours.recv()
    finally:
        process.kill()
        process.join()


def _serve(data_dir, parent):
    server.planning_runners = lambda *_: [_ThreadRunner()]
    settings = ServerSettings(data_dir=data_dir, listen="127.0.0.1:0", warm_up=False)
    with server.Server(settings) as running:
        parent.send(running.addresses["grpc"])
        threading.Event().wait()


class _ThreadRunner:
    alive = True

    def holds(self, warm_key):
        return False

    def run(self, ticket):
        return work.attempt(ticket.job, ticket.out, ticket.progress, ticket.early).unwrap()


with tempfile.TemporaryDirectory() as _scratch:
    _sources = kinds.Sources((write_patient(Path(_scratch, "inputs")),), Selection())
    work.attempt(
        kinds.PlanJob("", _sources, OPTIONS), Path(_scratch, "plan"), lambda *_: None
    ).unwrap()
gc.freeze()
