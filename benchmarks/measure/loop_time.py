"""Wall time of the demo, and of `ffm verify` with its defaults, from the start of the process."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.cases import scene
from benchmarks.figures import FFM, Figure, run_process
from ffmservice import save_plan
from ffmservice.planning.workbench import plan_model


def run() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        seconds, _ = run_process(FFM, "demo", "--out", Path(folder, "demo"))
        yield Figure("ffm demo", seconds, "s", at_most=120)
        for name in ("lung", "abdomen"):
            # The fluid's thickness varies along the rows too, which makes it the slowest device.
            save_plan(plan_model(scene(name, device="fluid")), Path(folder, name))
            seconds, gib = run_process(FFM, "verify", Path(folder, name))
            yield Figure(f"ffm verify, {name}", seconds, "s", at_most=120)
            yield Figure(f"ffm verify, {name}: memory", gib, "GiB")
