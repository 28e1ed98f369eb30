"""What each device gains over the conventional scan, on a real thorax and a real abdomen."""

from collections.abc import Iterator
from typing import Any

from benchmarks import cases
from benchmarks.figures import Figure
from ffmservice.core.progress import silent
from ffmservice.devices.registry import create_device
from ffmservice.geometry.scanner import Scanner, scanner_names, scanner_preset
from ffmservice.planning.workbench import (
    ScanModel,
    build_model,
    fast_engine,
    fast_gains,
    optimise,
    planned_optimisation,
)

DEVICES = ("wedge", "fluid", "aperture")
VARIANTS = {"wedge": "stepped", "fluid": "binary"}
TABULATED = ("truebeam-thorax", "truebeam-spotlight", "diagnostic-ct")
"""On the other presets, only the bounds are checked."""
_TIE = 0.01


def single_row_fan() -> Scanner:
    scanner = scanner_preset("diagnostic-ct").with_protocol(pitch=0)
    return scanner.changed(name="single-row", detector=scanner.detector.changed(rows=1))


def gain(scene: ScanModel, name: str, settings: dict[str, Any]) -> float:
    """The summary's headline, without the work on the rest of the summary."""
    device, engine = (
        create_device(name, scene.acquisition.scanner, settings),
        fast_engine(scene, "stock"),
    )
    scan = optimise(planned_optimisation(scene, device, engine), None, silent)
    return fast_gains(scene, scan, "stock", silent).over["conventional"]


def figures_of(scene: ScanModel, title: str, tabulated: bool) -> Iterator[Figure]:
    scanner, ideal = scene.acquisition.scanner, gain(scene, "ideal", {})
    yield Figure(f"{title}, ideal", ideal, at_least=1)
    yield Figure(f"{title}, bowtie", gain(scene, "bowtie", {}), at_least=0.999, at_most=1.001)
    neutral = {name: gain(scene, name, {"hardening": False}) for name in DEVICES}
    for name, found in neutral.items():
        yield Figure(f"{title}, {name} without hardening", found, at_most=ideal)
    if not tabulated:
        return
    # The aperture leaves the spectrum alone anyway.
    gains = neutral | {name: gain(scene, name, {}) for name in VARIANTS}
    for name, found in gains.items():
        may_tie = name == "aperture" and scanner.detector.half_fan
        yield Figure(f"{title}, {name}", found, at_least=1 - _TIE if may_tie else 1)
    if scanner.name == TABULATED[0]:
        for name, variant in VARIANTS.items():
            found = gain(scene, name, {"variant": variant})
            yield Figure(f"{title}, {variant} {name}", found, at_least=1)
    if scanner.detector.rows == 1:
        for label, found in (("", gains["wedge"]), (" without hardening", neutral["wedge"])):
            kept = (1 - 1 / found) / (1 - 1 / ideal)
            yield Figure(f"{title}, wedge's share of the ideal's saving{label}", kept, at_least=0.8)


def run() -> Iterator[Figure]:
    tabulated = (single_row_fan(), *map(scanner_preset, TABULATED))
    others = [scanner_preset(name) for name in scanner_names() if name not in TABULATED]
    for scanner in (*tabulated, *others):
        for name in ("lung", "abdomen") if scanner in tabulated else ("lung",):
            scene = build_model(cases.case(name), cases.quantum_options(name, scanner=scanner))
            yield from figures_of(scene, f"Gain, {name}, {scanner.name}", scanner in tabulated)
