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
from ffmservice.planning.model.scan_model import ScanModel
from ffmservice.planning.model.transport import PatientTransport
from ffmservice.planning.optimise.design import RoundedScan
from ffmservice.planning.options import Limits, PlanOptions

_Planner = Callable[[ScanModel, Progress], RoundedScan]

_ARC_STEP_DEG = 30
_COARSER = 1.8


def search_protocol(
    model: ScanModel, design: _Planner, progress: Progress
) -> tuple[ScanModel, RoundedScan, dict[str, Any]]:
    """The best model and its scan, never worse than the protocol's own, and what that gained."""
    options = model.options
    tried: list[tuple[float, ScanModel, RoundedScan]] = []

    def attempt(candidate: ScanModel) -> None:
        progress("Searching the protocol", 0.5 + len(tried) / (2 * len(options.search_kvp) + 4))
        with contextlib.suppress(InfeasibleError):
            scan = design(candidate, silent)
            tried.append((_price(candidate, scan), candidate, scan))

    for kvp in options.search_kvp:
        options.scanner.with_protocol(kvp=kvp)  # refuse a voltage outside the tube's range at once
    attempt(model)
    if options.search_arc_start:
        start_deg = _best_start_deg(model, design, part(progress, 0, 0.5))
        scanner = options.scanner.with_protocol(start_angle_deg=start_deg)
        acquisition = replace(model.acquisition, scanner=scanner)
        transport = PatientTransport.simulate(model.anatomy, acquisition, options, silent)
        attempt(_like_protocol(model, transport, scanner))
    leader = min(tried, key=lambda each: each[0])[1] if tried else model
    for kvp in sorted(set(options.search_kvp) - {options.scanner.protocol.kvp}):
        scanner = leader.acquisition.scanner.with_protocol(kvp=kvp)
        attempt(_like_protocol(model, leader.transport, scanner))
    if not tried:
        design(model, silent)  # for the error that names what clashes
    price, best, scan = min(tried, key=lambda each: each[0])
    own = tried[0][0] if tried[0][1] is model else None

    def outcome(price: float, candidate: ScanModel) -> dict[str, Any]:
        protocol = candidate.acquisition.scanner.protocol
        start_deg, gain = protocol.start_angle_deg % 360, own and own / price
        return {"start_angle_deg": start_deg, "kvp": protocol.kvp, "gain": gain}

    return best, scan, {**outcome(price, best), "tried": [outcome(*each[:2]) for each in tried]}


def _price(model: ScanModel, scan: RoundedScan) -> float:
    """Loss times dose; the dose counts as the whole budget if the goal is the least noise."""
    loss = model.image.fast_loss(model.options.planned_reconstruction).value(
        scan.beamlets.information
    )
    least_dose = model.options.goal == "least-dose"
    return loss * (model.dose.spent_msv(scan.beamlets) if least_dose else 1.0)


def _like_protocol(original: ScanModel, transport: PatientTransport, scanner: Scanner) -> ScanModel:
    """The model under `scanner`, with the budget and the noise level of the original protocol."""
    options, tube = original.options, scanner.tube
    dose_msv = original.dose.spent_msv(original.beam.protocol)
    first = _rescanned(original, transport, options.changed(scanner=scanner))
    current_ma = scanner.protocol.current_ma * dose_msv / first.dose.spent_msv(first.beam.protocol)
    current_ma = float(np.clip(round(current_ma, 2), tube.min_current_ma, tube.max_current_ma))
    changes: dict[str, Any] = {"scanner": scanner.with_protocol(current_ma=current_ma)}
    if options.goal == "least-dose":
        old, new = (
            each.image.fast_loss(options.planned_reconstruction).value(
                each.beam.protocol.information
            )
            for each in (original, first)
        )
        new *= scanner.protocol.current_ma / current_ma
        changes["noise_ratio"] = (options.noise_ratio or 1.0) * math.sqrt(old / new)
    else:
        changes["dose_msv"] = options.dose_msv or dose_msv
    return _rescanned(original, transport, options.changed(**changes))


def _rescanned(original: ScanModel, transport: PatientTransport, options: PlanOptions) -> ScanModel:
    return ScanModel(transport, replace(original.acquisition, scanner=options.scanner), options)


def _best_start_deg(model: ScanModel, design: _Planner, progress: Progress) -> float:
    """From coarse plans without scatter, which rank the arcs well enough."""
    options = model.options.changed(
        voxel_mm=min(40, _COARSER * model.options.design_voxel_mm),
        scatter=False,
        goal="least-noise",
        noise_ratio=None,
        dose_msv=None,
        limits=Limits(floor_photons_per_mm2=0),
    )
    anatomy = replace(model.anatomy, facts=replace(model.anatomy.facts, pilot_dose_msv=0.0))
    starts_deg, prices = np.arange(0.0, 360.0, _ARC_STEP_DEG), []
    for start_deg in starts_deg:
        progress("Searching the arc", start_deg / 360)
        scanner = options.scanner.with_protocol(start_angle_deg=start_deg)
        acquisition = replace(model.acquisition, scanner=scanner)
        transport = PatientTransport.simulate(anatomy, acquisition, options, silent)
        coarse = _rescanned(model, transport, options.changed(scanner=scanner))
        scan = design(coarse, silent)
        prices.append(_price(coarse, scan) * coarse.dose.spent_msv(scan.beamlets))
    best = int(np.argmin(prices))
    before, at, after = np.log(np.take(prices, [best - 1, best, best + 1], mode="wrap"))
    vertex = (before - after) / (2 * max(before + after - 2 * at, 1e-12))
    return float(round(starts_deg[best] + vertex * _ARC_STEP_DEG) % 360)
