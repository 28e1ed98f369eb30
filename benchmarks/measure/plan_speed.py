"""`ffm plan` from the start of its process to its report, once kernels are cached."""

import functools
import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks import cases
from benchmarks.decoding import GROWTH, LUNG, Yardstick, lung_slices, over_decoding, subdivide
from benchmarks.figures import FFM, Figure, run_process

_PLANS = {
    "half-fan wedge": ((), 22),
    "fluid": (("--device", "fluid"), 30),
    "Spotlight": (("--scanner", "truebeam-spotlight"), 30),
    "helix": (("--scanner", "diagnostic-ct"), 45),
}
_RUNS = 5
_MOST_MB = 30
_SPHERE = "--roi", "sphere:-60,2,-4,40"


def run() -> Iterator[Figure]:
    run_process(FFM, "warm")
    yield Figure("ffm --help", min(run_process(FFM, "--help")[0] for _ in range(3)), "s", None, 0.5)
    seconds = {}
    with lung_slices() as slices:
        yardstick = Yardstick(slices)
        for name, (flags, most) in _PLANS.items():
            once = functools.partial(_plan, LUNG, "--roi", "PTV-1", *flags)
            runs = [yardstick.beside(once) for _ in range(_RUNS)]
            seconds[name], gib, mb = map(
                statistics.median, zip(*(it for it, _ in runs), strict=True)
            )
            yield from over_decoding(f"Lung, {name}", [(it[0], unit) for it, unit in runs], most)
            yield Figure(f"Lung, {name}, memory", gib, "GiB", at_most=2)
            yield Figure(f"Lung, {name}, folder", mb, "MB", at_most=_MOST_MB)
        yield from yardstick.figures()
    mb = _plan(cases.case_path("abdomen"), "--roi", "ROI", "--scanner", "truebeam-pelvis")[2]
    yield Figure("Abdomen under truebeam-pelvis, folder", mb, "MB", at_most=_MOST_MB)

    seconds["none"] = _plan(LUNG, "--roi", "PTV-1", "--device", "none")[0]
    for device, plain, most in (("none", "none", 3), ("wedge", "half-fan wedge", 5)):
        searched = _plan(LUNG, "--roi", "PTV-1", "--device", device, "--search-protocol")[0]
        yield Figure(
            f"Search over a plain plan, {device}", searched / seconds[plain], "×", None, most
        )

    with lung_slices() as slices, tempfile.TemporaryDirectory() as folder:
        subdivide(slices, Path(folder))
        few, many = (_plan(path, *_SPHERE) for path in (slices[0].parent, Path(folder)))
    for index, name in enumerate(("Time", "Memory")):
        growth = many[index] / few[index]
        yield Figure(f"{name} for {GROWTH} times the slices", growth, "×", at_most=GROWTH)


def _plan(inputs: Path, *flags: str) -> tuple[float, float, float]:
    """The seconds, the peak GiB and the folder's MB. A later --scanner overrides the thorax's."""
    with tempfile.TemporaryDirectory() as out:
        command = FFM, "plan", inputs, "--scanner", "truebeam-thorax", "--out", out, *flags
        seconds, gib = run_process(*command)
        return seconds, gib, sum(path.stat().st_size for path in Path(out).iterdir()) / 1e6
