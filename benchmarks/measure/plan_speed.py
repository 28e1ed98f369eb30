"""The commands from the start of their process, once kernels are cached."""

import tempfile
import time
from pathlib import Path

from benchmarks import cases
from benchmarks.figures import FFM, Figure, run_process

_PLANS = (
    ((), 5, 10, 2),
    (("--device", "fluid"), 1, None, None),
    (("--device", "aperture"), 1, None, None),
    (("--reconstruction", "statistical"), 1, None, None),
    (("--refine",), 1, 90, 4),
)


def _plan(*flags):
    """The seconds until the plan's files are in place and until the exit, and the peak GiB."""
    _, roi, scanner = cases.CASES["lung"]
    with tempfile.TemporaryDirectory() as out:
        start = time.time()
        seconds, gib = run_process(
            FFM, "plan", cases.case_path("lung"), "--roi", roi, "--scanner", scanner,
            "--out", out, *flags,
        )  # fmt: skip
        return Path(out, "schedule.json").stat().st_ctime - start, seconds, gib


def run():
    seconds = min(run_process(FFM, "--help")[0] for _ in range(5))
    yield Figure("ffm --help", seconds, "s", at_most=0.5)
    for flags, repeats, most_seconds, most_gib in _PLANS:
        planned, seconds, gib = min(_plan(*flags) for _ in range(repeats))
        name = " ".join(("lung plan", *flags))
        yield Figure(f"{name}, until its files", planned, "s", at_most=most_seconds)
        yield Figure(f"{name}, until its report", seconds, "s")
        yield Figure(name, gib, "GiB", at_most=most_gib)
