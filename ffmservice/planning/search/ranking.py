"""The best protocol: rank many on a coarse grid, then plan the best few in full.

One simulation of the patient serves all. Orbits are ranked at the named spectrum, the best of them
at every spectrum, and the leader's start is then refined. Every candidate gets the named protocol's
budget or noise level, and is scored on the same voxel weights.
"""

import contextlib
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ffmservice.core.errors import InfeasibleError, InputError
from ffmservice.core.progress import Progress, part, silent
from ffmservice.design.losses.fast import FastLoss
from ffmservice.geometry.scanner import Scanner
from ffmservice.planning.model.placement import aim
from ffmservice.planning.model.scan_model import ScanModel
from ffmservice.planning.model.sight import required_shares
from ffmservice.planning.optimise.design import RoundedScan
from ffmservice.planning.options import Limits, PlanOptions
from ffmservice.planning.search.candidates import (
    ARC_STEP_DEG,
    orbits,
    spectra,
    titled,
    within_stops,
)

_Planner = Callable[[ScanModel, Progress], RoundedScan]

_COARSER = 2.0
_COARSEST_MM = 40.0
_CLOSE_ORBIT = 1.12
"""An orbit within this factor of the best is tried at every spectrum too."""
_CLOSE_FINALIST = 1.02
_MOST_FINALISTS = 2
_MOST_ATTEMPTS = 5
_LARGEST_STEP = 0.75
"""Of a console's exposures. A scan that spends less of its budget is held back by a limit."""
_TOLERANCE = 1.002


@dataclass(frozen=True, eq=False)
class Trial:
    price: float
    """Lower is better, by the plan's goal."""
    model: ScanModel
    scan: RoundedScan

    @property
    def scanner(self) -> Scanner:
        return self.model.acquisition.scanner


def search_protocol(
    model: ScanModel, design: _Planner, progress: Progress
) -> tuple[ScanModel, RoundedScan, dict[str, Any]]:
    """The best model and its scan, never worse than the protocol's own, and what that gained."""
    search = Search(model, design)
    named = model.acquisition.scanner
    listed = orbits(named, model.options)
    named_sees, *sees = search.seeing_most([named, *listed])
    ranked = _ranked(model, design, list(itertools.compress(listed, sees)), part(progress, 0, 0.7))
    progress("Planning the named protocol", 0.7)
    own = search.attempt(named)
    finalists: list[Trial] = []
    for rough in ranked[:_MOST_ATTEMPTS]:
        far_behind = finalists and rough.price > _CLOSE_FINALIST * ranked[0].price
        if far_behind or len(finalists) == _MOST_FINALISTS:
            break
        progress("Planning the best protocols", 0.8 + 0.1 * len(finalists))
        same = search.is_named(rough.scanner)
        finalists += filter(None, [own if same else search.attempt(rough.scanner)])
    eligible = own and (named_sees or not finalists)
    tried = list(dict.fromkeys(filter(None, [own if eligible else None, *finalists])))
    if not tried:
        design(model, silent)  # for the error that names what clashes
        raise InfeasibleError(
            "CONSTRAINTS_INFEASIBLE",
            "None of the modes keeps the dose budget or the noise level. Raise --dose-msv or "
            "--noise-ratio, or list more modes.",
        )
    best = min(tried, key=lambda each: each.price)

    def outcome(trial: Trial) -> dict[str, Any]:
        scanner, protocol = trial.scanner, trial.scanner.protocol
        return {
            "scanner": scanner.name,
            "fan": "half" if scanner.detector.half_fan else "full",
            "arc_deg": protocol.arc_deg,
            "start_angle_deg": protocol.start_angle_deg % 360,
            "kvp": protocol.kvp,
            "filters_mm": dict(sorted(scanner.tube.filters_mm.items())),
            "gain": own and own.price / trial.price,
        }

    record = {**outcome(best), "ranked": len(ranked), "tried": list(map(outcome, tried))}
    return best.model, best.scan, record


def _ranked(
    model: ScanModel, design: _Planner, scanners: list[Scanner], progress: Progress
) -> list[Trial]:
    """Coarse plans, best first. They leave out what needs many passes; the full ones do not."""
    options = model.options
    rough = options.changed(
        voxel_mm=min(_COARSEST_MM, _COARSER * options.design_voxel_mm),
        goal="least-noise" if options.goal == "least-peak-noise" else options.goal,
    )
    if options.device != "none":
        rough = rough.changed(limits=options.limits.changed(voxel_max_mgy={}))
    search, trials = (
        Search(model.rescanned(model.acquisition, rough, few_views=True), design, True),
        [],
    )

    def attempt(candidates: list[Scanner], start: float, end: float) -> None:
        for index, scanner in enumerate(candidates):
            progress("Ranking the protocols", start + (end - start) * index / len(candidates))
            if trial := search.attempt(scanner):
                trials.append(trial)
        trials.sort(key=lambda each: each.price)

    attempt(scanners, 0, 0.6)
    leaders: dict[tuple[float, float], Scanner] = {}
    for trial in trials:
        if trial.price <= _CLOSE_ORBIT * trials[0].price:
            kind = trial.scanner.detector.offset_mm, trial.scanner.protocol.arc_deg
            leaders.setdefault(kind, search.as_listed[trial])
    # If the named spectrum can keep the limits nowhere, another still may.
    orbit_list = list(leaders.values()) or scanners
    attempt([s for each in orbit_list for s in spectra(each, options) if s != each], 0.6, 0.9)
    turned = options.search_protocol or options.search_arc_start
    if trials and turned and not options.modes and abs(trials[0].scanner.protocol.arc_deg) < 360:
        leader = search.as_listed[trials[0]]
        start_deg = leader.protocol.start_angle_deg
        near = [
            within_stops(leader.with_protocol(start_angle_deg=(start_deg + turn) % 360))
            for turn in (-round(ARC_STEP_DEG / 2.5), round(ARC_STEP_DEG / 2.5))
        ]
        attempt([each for each in near if each != leader], 0.9, 1)
    return trials


class Search:
    """Plans any candidate on the terms of the named protocol, which `named` models."""

    def __init__(self, named: ScanModel, design: _Planner, rough: bool = False) -> None:
        self._rough = rough
        self._named, self._design, self._options = named, design, named.options
        self._dose_msv = named.dose.spent_msv(named.beam.protocol)
        self._by_orbit = {_orbit(named.acquisition.scanner): named}
        self.as_listed: dict[Trial, Scanner] = {}

    def is_named(self, scanner: Scanner) -> bool:
        named = self._named.acquisition.scanner
        level = {"current_ma": named.protocol.current_ma} if not self._options.modes else {}
        return scanner.with_protocol(**level) == named

    def seeing_most(self, scanners: list[Scanner]) -> list[bool]:
        """Whether each cuts off no more of what must be seen than any other does."""
        named, shares = self._named, []
        for scanner in scanners:
            acquisition = replace(named.acquisition, scanner=scanner)
            shares.append(required_shares(acquisition, named.anatomy, self._options))
        most = np.max(shares, axis=0)
        return [bool(np.all(seen >= most)) for seen in shares]

    def attempt(self, scanner: Scanner) -> Trial | None:
        with contextlib.suppress(InfeasibleError):
            model = self._named if self.is_named(scanner) else self._on_same_terms(scanner)
            if self._options.modes:
                # A listed mode keeps its exposure, so the goal only chooses between the modes.
                own = model.options.scanner
                model = model.under(
                    model.options.changed(modes=(own,), dose_msv=None, noise_ratio=None)
                )
            scan = self._design(model, silent)
            trial = Trial(self._price(model, scan), model, scan)
            self.as_listed[trial] = scanner
            return trial if math.isfinite(trial.price) else None
        return None

    def _on_same_terms(self, scanner: Scanner) -> ScanModel:
        """The model under `scanner`, with the named protocol's dose, budget and noise level."""
        named, options = self._named, self._options
        options = options.changed(
            scanner=titled(scanner, named.acquisition.scanner),
            shipped=options.shipped or named.acquisition.scanner,
            search_arc_start=False,
        )
        if _orbit(scanner) not in self._by_orbit:
            acquisition = replace(named.acquisition, scanner=options.scanner)
            try:
                acquisition = aim(acquisition, named.anatomy, options)
            except InputError as error:
                raise InfeasibleError(error.reason, error.message) from error
            self._by_orbit[_orbit(scanner)] = named.rescanned(acquisition, options, self._rough)
        first = self._by_orbit[_orbit(scanner)].under(options)
        if options.modes:
            return first
        like = _exposed(
            scanner, self._dose_msv / first.dose.spent_msv(first.beam.protocol), options
        )
        options = options.changed(scanner=titled(like, named.acquisition.scanner))
        if options.goal != "least-dose":
            return first.under(options.changed(dose_msv=options.dose_msv or self._dose_msv))
        scaled = first.beam.protocol.scaled(_frame_mas(like) / _frame_mas(scanner))
        ratio = math.sqrt(self._named_loss / self._loss(first).value(scaled.information))
        return first.under(options.changed(noise_ratio=(options.noise_ratio or 1.0) * ratio))

    def _price(self, model: ScanModel, scan: RoundedScan) -> float:
        options, loss = self._options, self._loss(model).value(scan.beamlets.information)
        # A user's own weights are scaled to each protocol's dose, so that scale is taken out.
        spent_msv = model.dose.spent_msv(scan.beamlets) + model.anatomy.facts.pilot_dose_msv
        share = spent_msv / self._budget_msv
        weighted = share * self._named.dose.user_scale / model.dose.user_scale
        if options.goal == "least-dose":
            too_noisy = loss > _TOLERANCE * (options.noise_ratio or 1) ** 2 * self._named_loss
            broken = too_noisy or (options.dose_msv and share > _TOLERANCE)
            return (math.inf if broken else weighted) if options.modes else loss * weighted
        if options.modes:
            return math.inf if share > _TOLERANCE else loss
        # Where the console's next step would pass the budget, that says nothing of the protocol.
        stepped = options.device == "none" and share > _LARGEST_STEP
        return loss * weighted / (1 if stepped and options.limits == Limits() else share)

    def _loss(self, model: ScanModel) -> FastLoss:
        """Fans differ in how much of the body they show, so they are compared in the ROIs."""
        options = self._options
        if options.search_protocol or options.modes:
            return model.image.roi_loss
        return model.image.fast_loss(options.planned_reconstruction)

    @property
    def _named_loss(self) -> float:
        return self._loss(self._named).value(self._named.beam.protocol.information)

    @property
    def _budget_msv(self) -> float:
        return self._options.dose_msv or self._dose_msv


def _exposed(scanner: Scanner, factor: float, options: PlanOptions) -> Scanner:
    """With about `factor` times its exposure; without a modulator, one that the console offers."""
    protocol, tube = scanner.protocol, scanner.tube
    if options.device != "none" or not (offered := scanner.steady_exposures()[1:]):
        current_ma = round(factor * protocol.current_ma, 2)
        return scanner.with_protocol(
            current_ma=np.clip(current_ma, tube.min_current_ma, scanner.highest_current_ma)
        )
    wanted = factor * protocol.current_ma * protocol.pulse_ms
    current_ma, pulse_ms = min(
        offered, key=lambda pair: (math.prod(pair) > wanted, abs(math.prod(pair) - wanted))
    )
    return scanner.with_protocol(current_ma=current_ma, pulse_ms=pulse_ms)


def _frame_mas(scanner: Scanner) -> float:
    return scanner.protocol.current_ma * scanner.protocol.pulse_ms / 1000


def _orbit(scanner: Scanner) -> tuple[Any, ...]:
    """What decides the rays."""
    protocol = scanner.protocol
    return scanner.detector, protocol.start_angle_deg % 360, protocol.arc_deg, protocol.frames
