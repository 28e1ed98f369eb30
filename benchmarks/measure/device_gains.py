"""What each device gains over the conventional scan, on a real thorax and a real abdomen."""

from collections.abc import Iterator
from typing import Any

from benchmarks.figures import SHARED, Figure
from ffmservice.geometry.scanner import Scanner, scanner_preset
from ffmservice.intake.reader import read_case
from ffmservice.planning.options import PlanOptions
from ffmservice.planning.planner import plan_scene, set_scene
from ffmservice.planning.scene.scene import Scene

CASES = {"lung": ("lung-xio-002.zip", "PTV-1"), "abdomen": ("abdomen-mim-planct.zip", "ROI")}
SCANNERS = ("truebeam-thorax", "truebeam-spotlight", "diagnostic-ct")
DEVICES = {
    "wedge": ("wedge", {}),
    "stepped wedge": ("wedge", {"variant": "stepped"}),
    "fluid": ("fluid", {}),
    "binary fluid": ("fluid", {"variant": "binary"}),
    "aperture": ("aperture", {}),
}
_TIE = 0.01


def single_row_fan() -> Scanner:
    scanner = scanner_preset("diagnostic-ct").with_protocol(pitch=0)
    return scanner.changed(name="single-row", detector=scanner.detector.changed(rows=1))


def gain(scene: Scene, device: str, settings: dict[str, Any]) -> float:
    options = scene.options.changed(device=device, device_settings=settings)
    plan = plan_scene(Scene(scene.physics, scene.acquisition, options))
    return plan.summary["gain"]["conventional"]


def figures_of(scene: Scene, title: str) -> Iterator[Figure]:
    scanner, ideal = scene.acquisition.scanner, gain(scene, "ideal", {})
    yield Figure(f"{title}, ideal", ideal, at_least=1)
    yield Figure(f"{title}, bowtie", gain(scene, "bowtie", {}), at_least=0.999, at_most=1.001)
    gains = {label: gain(scene, *device) for label, device in DEVICES.items()}
    for label, found in gains.items():
        may_tie = label == "aperture" and scanner.detector.half_fan
        yield Figure(f"{title}, {label}", found, at_least=1 - _TIE if may_tie else 1)
    neutral = {name: gain(scene, name, {"hardening": False}) for name in ("wedge", "fluid")}
    for name, found in {**neutral, "aperture": gains["aperture"]}.items():
        yield Figure(f"{title}, {name} without hardening", found, at_most=ideal)
    if scanner.detector.rows == 1:
        for label, found in (("", gains["wedge"]), (" without hardening", neutral["wedge"])):
            kept = (1 - 1 / found) / (1 - 1 / ideal)
            yield Figure(f"{title}, wedge's share of the ideal's saving{label}", kept, at_least=0.8)


def run() -> Iterator[Figure]:
    for name, (file, roi) in CASES.items():
        case = read_case([SHARED / "dicom" / file])
        for scanner in (*map(scanner_preset, SCANNERS), single_row_fan()):
            scene = set_scene(case, PlanOptions(roi=roi, scanner=scanner))
            yield from figures_of(scene, f"Gain, {name}, {scanner.name}")
