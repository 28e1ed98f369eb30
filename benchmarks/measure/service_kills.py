"""500 SIGKILLs at random moments. After each, a new server must have all that was acknowledged."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.figures import Figure
from benchmarks.kills import survive_kills

KILLS = {"upload": 200, "planning": 100, "storing": 100, "deleting": 100}


def run() -> Iterator[Figure]:
    from benchmarks.warm_server import OPTIONS, serve, write_patient

    with tempfile.TemporaryDirectory() as folder:
        inputs = write_patient(Path(folder, "inputs"))
        late = survive_kills(serve, inputs, OPTIONS, Path(folder), KILLS)
    yield Figure("Kills within the work, with nothing lost or damaged", sum(KILLS.values()))
    yield Figure("Further kills just after the work, likewise", late)
