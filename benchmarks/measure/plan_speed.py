"""The commands from process start to exit, report included, once kernels are cached."""

import tempfile

from benchmarks import cases
from benchmarks.figures import FFM, Figure, run_process


def _plan(*flags):
    _, roi, scanner = cases.CASES["lung"]
    with tempfile.TemporaryDirectory() as out:
        return run_process(
            FFM, "plan", cases.case_path("lung"), "--roi", roi, "--scanner", scanner,
            "--out", out, *flags,
        )  # fmt: skip


def run():
    seconds = min(run_process(FFM, "--help")[0] for _ in range(5))
    yield Figure("ffm --help", seconds, "s", at_most=0.5)
    for flags, repeats, most_seconds, most_gib in (
        ((), 3, 10, 2),
        (("--device", "fluid"), 1, None, None),
        (("--device", "aperture"), 1, None, None),
        (("--reconstruction", "statistical"), 1, None, None),
        (("--refine",), 1, 90, 4),
    ):
        if not flags:
            _plan()  # compiles the kernels
        seconds, gib = min(_plan(*flags) for _ in range(repeats))
        name = " ".join(("lung plan", *flags))
        yield Figure(name, seconds, "s", at_most=most_seconds)
        yield Figure(name, gib, "GiB", at_most=most_gib)
