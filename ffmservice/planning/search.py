"""Choosing the start of a short arc, and the tube voltage."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ffmservice.core.errors import InfeasibleError
from ffmservice.core.progress import Progress, part, silent
from ffmservice.geometry.scanner import Scanner
from ffmservice.planning.optimise.design import Scan
from ffmservice.planning.options import Limits, PlanOptions
from ffmservice.planning.scene.physics import PatientPhysics
from ffmservice.planning.scene.scene import Scene

_Planner = Callable[[Scene, Progress], Scan]

_ARC_STEP_DEG = 30
_COARSER = 1.8


def search_protocol(
    scene: Scene, design: _Planner, progress: Progress
) -> tuple[Scene, Scan, dict[str, Any]]:
    """The best scene and its scan, never worse than the protocol's own, and what that gained."""
    options = scene.options
    tried: list[tuple[float, Scene, Scan]] = []

    def attempt(candidate: Scene) -> None:
        progress("Searching the protocol", 0.5 + len(tried) / (2 * len(options.search_kvp) + 4))
        with contextlib.suppress(InfeasibleError):
            scan = design(candidate, silent)
            tried.append((_price(candidate, scan), candidate, scan))

    for kvp in options.search_kvp:
        options.scanner.with_protocol(kvp=kvp)  # refuse a voltage outside the tube's range at once
    attempt(scene)
    if options.search_arc_start:
        start_deg = _best_start_deg(scene, design, part(progress, 0, 0.5))
        scanner = options.scanner.with_protocol(start_angle_deg=start_deg)
        acquisition = replace(scene.acquisition, scanner=scanner)
        physics = PatientPhysics.simulate(scene.anatomy, acquisition, options, silent)
        attempt(_like_protocol(scene, physics, scanner))
    leader = min(tried, key=lambda each: each[0])[1] if tried else scene
    for kvp in sorted(set(options.search_kvp) - {options.scanner.protocol.kvp}):
        scanner = leader.acquisition.scanner.with_protocol(kvp=kvp)
        attempt(_like_protocol(scene, leader.physics, scanner))
    if not tried:
        design(scene, silent)  # for the error that names what clashes
    price, best, scan = min(tried, key=lambda each: each[0])
    own = tried[0][0] if tried[0][1] is scene else None

    def outcome(price: float, candidate: Scene) -> dict[str, Any]:
        protocol = candidate.acquisition.scanner.protocol
        start_deg, gain = protocol.start_angle_deg % 360, own and own / price
        return {"start_angle_deg": start_deg, "kvp": protocol.kvp, "gain": gain}

    return best, scan, {**outcome(price, best), "tried": [outcome(*each[:2]) for each in tried]}


def _price(scene: Scene, scan: Scan) -> float:
    """Loss times dose; the dose counts as the whole budget if the goal is the least noise."""
    loss = scene.fast_loss(scene.options.planned_reconstruction).value(scan.beamlets.information)
    least_dose = scene.options.goal == "least-dose"
    return loss * (scan.beamlets.total(scene.cost_msv) if least_dose else 1.0)


def _like_protocol(original: Scene, physics: PatientPhysics, scanner: Scanner) -> Scene:
    """The scene under `scanner`, with the budget and the noise level of the original protocol."""
    options, tube = original.options, scanner.tube
    dose_msv = original.protocol.total(original.cost_msv)
    first = _rescanned(original, physics, options.changed(scanner=scanner))
    current_ma = scanner.protocol.current_ma * dose_msv / first.protocol.total(first.cost_msv)
    current_ma = float(np.clip(round(current_ma, 2), tube.min_current_ma, tube.max_current_ma))
    changes: dict[str, Any] = {"scanner": scanner.with_protocol(current_ma=current_ma)}
    if options.goal == "least-dose":
        old, new = (
            each.fast_loss(options.planned_reconstruction).value(each.protocol.information)
            for each in (original, first)
        )
        new *= scanner.protocol.current_ma / current_ma
        changes["noise_ratio"] = (options.noise_ratio or 1.0) * math.sqrt(old / new)
    else:
        changes["dose_msv"] = options.dose_msv or dose_msv
    return _rescanned(original, physics, options.changed(**changes))


def _rescanned(original: Scene, physics: PatientPhysics, options: PlanOptions) -> Scene:
    return Scene(physics, replace(original.acquisition, scanner=options.scanner), options)


def _best_start_deg(scene: Scene, design: _Planner, progress: Progress) -> float:
    """From coarse plans without scatter, which rank the arcs well enough."""
    options = scene.options.changed(
        voxel_mm=min(40, _COARSER * scene.options.design_voxel_mm),
        scatter=False,
        goal="least-noise",
        noise_ratio=None,
        dose_msv=None,
        limits=Limits(floor_photons_per_mm2=0),
    )
    anatomy = replace(scene.anatomy, facts={**scene.anatomy.facts, "pilot_dose_msv": 0.0})
    starts_deg, prices = np.arange(0.0, 360.0, _ARC_STEP_DEG), []
    for start_deg in starts_deg:
        progress("Searching the arc", start_deg / 360)
        scanner = options.scanner.with_protocol(start_angle_deg=start_deg)
        acquisition = replace(scene.acquisition, scanner=scanner)
        physics = PatientPhysics.simulate(anatomy, acquisition, options, silent)
        coarse = _rescanned(scene, physics, options.changed(scanner=scanner))
        scan = design(coarse, silent)
        prices.append(_price(coarse, scan) * scan.beamlets.total(coarse.cost_msv))
    best = int(np.argmin(prices))
    before, at, after = np.log(np.take(prices, [best - 1, best, best + 1], mode="wrap"))
    vertex = (before - after) / (2 * max(before + after - 2 * at, 1e-12))
    return float(round(starts_deg[best] + vertex * _ARC_STEP_DEG) % 360)
