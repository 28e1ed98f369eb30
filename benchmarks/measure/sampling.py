"""What the default sampling of a scan changes, against the fine one that `--voxel-mm` takes."""

from collections.abc import Iterator

from benchmarks import cases
from benchmarks.figures import Figure
from ffmservice import plan
from ffmservice.planning.workbench import fine_voxel_mm

SCANS = [
    *((case, scanner) for case, (_, _, scanner) in cases.CASES.items()),
    ("lung", "truebeam-spotlight"),
    ("abdomen", "truebeam-spotlight"),
    ("lung", "diagnostic-ct"),
]


def run() -> Iterator[Figure]:
    for case, scanner in SCANS:
        options = cases.options(case, scanner=scanner)
        fine = options.changed(voxel_mm=fine_voxel_mm(options))
        ours, theirs = (plan(cases.case(case), each).summary for each in (options, fine))
        pairs = {f"gain over {k}": (ours["gain"][k], gain, 1) for k, gain in theirs["gain"].items()}
        pairs["effective dose"] = ours["effective_dose_msv"], theirs["effective_dose_msv"], 2
        quick_mgy, slow_mgy = (each["scans"]["plan"]["organ_doses_mgy"] for each in (ours, theirs))
        least_mgy = max(slow_mgy.values()) / 10
        organs = [name for name, mgy in slow_mgy.items() if mgy > least_mgy and name in quick_mgy]
        moves = {name: abs(quick_mgy[name] / slow_mgy[name] - 1) for name in organs}
        organs.sort(key=moves.__getitem__)
        for rank, name in (("median", organs[len(organs) // 2]), ("worst", organs[-1])):
            pairs[f"{rank} organ, {name},"] = quick_mgy[name], slow_mgy[name], 2
        pairs["bound_gain"] = ours["bound_gain"], theirs["bound_gain"], None
        for name, (quick, slow, most) in pairs.items():
            moved = 100 * (quick / slow - 1)
            yield Figure(f"{case}, {scanner}: {name} moves by", moved, "%", most and -most, most)
