"""From the user's goal and limits to a scan that keeps them."""

import contextlib
import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from ffmservice.core.errors import InfeasibleError, InputError
from ffmservice.core.progress import Progress, part, silent
from ffmservice.design.controls.solver import HARDWARE
from ffmservice.devices.base import Device
from ffmservice.devices.ideal import Ideal
from ffmservice.devices.unmodified import Unmodified
from ffmservice.planning.model.response import Beamlets
from ffmservice.planning.model.scan_model import ScanModel
from ffmservice.planning.optimise.controlled import ControlDesigner
from ffmservice.planning.optimise.design import Design, Designer, RoundedScan
from ffmservice.planning.optimise.engines import Engine
from ffmservice.planning.optimise.free import FreeDesigner
from ffmservice.planning.optimise.hot_spots import HotSpots
from ffmservice.planning.optimise.peak import PeakWeights
from ffmservice.planning.optimise.problem import (
    NOISE,
    DesignProblem,
    baseline_problem,
    own_limits,
    shortfalls,
    with_limits,
)
from ffmservice.planning.optimise.steady import steady_scan

_MOST_PASSES = 10
_CLOSE_ENOUGH = 1.01
_LARGEST_RISE = 1.01
_ROUNDING = 1e-4
_EFFECTIVE = "the effective dose"


@dataclass(frozen=True, eq=False)
class Optimisation:
    """One device's scan of one model, by one engine."""

    model: ScanModel
    device: Device[Any]
    engine: Engine
    problem: DesignProblem
    voxel_max_mgy: Mapping[str, float]
    least_peak: bool = False
    effective_msv: float | None = None
    """Where a user's weights steer, the effective dose has this limit beside the budget."""


def planned_optimisation(model: ScanModel, device: Device[Any], engine: Engine) -> Optimisation:
    """What the options ask for."""
    options = model.options
    # A saved mode's exposure is given. The search has weighed it against the goal.
    budget_msv = None if options.modes else budget_after_pilot_msv(model)
    max_loss = None
    if options.goal == "least-dose" and not options.modes:
        budget_msv = budget_msv if options.dose_msv else None
        protocol_loss = engine.loss.score(model.beam.protocol.information).loss
        max_loss = (options.noise_ratio or 1.0) ** 2 * protocol_loss
    problem = baseline_problem(model, engine.loss, engine.rounds, budget_msv)
    problem = with_limits(replace(problem, max_loss=max_loss), model, own_limits(options))
    peak = options.goal == "least-peak-noise"
    effective_msv = None if model.anatomy.user_sensitivity is None else budget_msv
    return Optimisation(
        model, device, engine, problem, options.limits.voxel_max_mgy, peak, effective_msv
    )


def baseline_optimisation(
    model: ScanModel, device: Device[Any], engine: Engine, dose_msv: float
) -> Optimisation:
    """The least noise at a dose, under the hardware's limits and the floor alone."""
    return Optimisation(
        model, device, engine, baseline_problem(model, engine.loss, engine.rounds, dose_msv), {}
    )


def budget_after_pilot_msv(model: ScanModel) -> float:
    protocol_msv = model.dose.spent_msv(model.beam.protocol)
    if protocol_msv <= 0:
        raise InputError("BEAM_MISSES_PATIENT", "The beam misses the patient. Check the isocentre.")
    whole_msv = model.options.dose_msv or protocol_msv
    pilot_msv = model.anatomy.facts.pilot_dose_msv
    if pilot_msv >= whole_msv:
        raise InfeasibleError(
            "PILOT_OVER_BUDGET",
            f"The pilot took {pilot_msv:.3g} mSv, which leaves nothing of {whole_msv:.3g} mSv. "
            "Raise the budget with --dose-msv.",
        )
    return float(whole_msv - pilot_msv)


def optimise(request: Optimisation, start: Design | None, progress: Progress) -> RoundedScan:
    if isinstance(request.device, Unmodified):
        usage = functools.partial(_other_usage, request)
        return steady_scan(request.model, request.device, request.problem, usage)
    designer: Designer = (
        FreeDesigner(request.model)
        if isinstance(request.device, Ideal)
        else ControlDesigner(request.model, request.device)
    )
    in_passes = request.least_peak or bool(request.voxel_max_mgy)
    problem = request.problem
    design = designer.design(problem, start, part(progress, 0, 0.2 if in_passes else 0.9))
    if (excess := _effective_share(request, design.beamlets)) > 1 and not problem.max_loss:
        # Shrinking the budget keeps the user's weights, which a second limit would undo.
        problem = replace(
            problem, budget_msv=request.model.dose.spent_msv(design.beamlets) / excess
        )
        request, design = (
            replace(request, problem=problem),
            designer.design(problem, design, silent),
        )
    if in_passes:
        design, problem = _in_passes(request, designer, design, part(progress, 0.2, 0.9))
    progress("Rounding to the hardware's steps", 0.9)
    scan = _settled(request, designer, designer.deliver(design, problem))
    if missed := shortfalls(request.problem.bin_bounds, scan.beamlets):
        # Rounding or settling has sunk a bin below a lower bound, so aim higher by as much.
        bounds = [
            replace(bound, photons=bound.photons * missed.get(bound.name, 1))
            for bound in problem.bin_bounds
        ]
        problem = replace(problem, bin_bounds=tuple(bounds), rounds=1)
        with contextlib.suppress(InfeasibleError):  # the summary then warns
            design = designer.design(problem, design, lambda stage, _: progress(stage, 0.95))
            scan = _settled(request, designer, designer.deliver(design, problem))
    return scan


def _effective_share(request: Optimisation, beamlets: Beamlets) -> float:
    limit_msv = request.effective_msv
    return beamlets.total(request.model.dose.effective_msv) / limit_msv if limit_msv else 0.0


def _other_usage(request: Optimisation, beamlets: Beamlets) -> dict[str, float]:
    """The share that a scan takes of each limit that is not part of the `DesignProblem`."""
    usage = HotSpots(request.model, beamlets, request.voxel_max_mgy).usage
    return usage | {_EFFECTIVE: _effective_share(request, beamlets)}


def _in_passes(
    request: Optimisation, designer: Designer, design: Design, progress: Progress
) -> tuple[Design, DesignProblem]:
    """Change the problem and design again, for peak noise and for hot voxels."""
    model, engine, problem = request.model, request.engine, request.problem
    peak, tried = PeakWeights(model), []
    for index in range(_MOST_PASSES + 1):
        spots = HotSpots(model, design.beamlets, request.voxel_max_mgy)
        # What is still too hot in the end is cured by less exposure, which costs as much in noise.
        excess = max([1.0, *spots.usage.values()])
        variances = engine.variances(design.beamlets.information) if request.least_peak else None
        value = 1.0 if variances is None else peak.objective(variances)
        tried.append((value * excess, design, problem))
        if index == _MOST_PASSES or (variances is None and excess < _CLOSE_ENOUGH):
            break
        if variances is not None:
            problem = replace(problem, loss=engine.reweighted(peak.next(variances)))
        kept = [
            limit
            for limit in problem.dose_limits
            if limit in request.problem.dose_limits
            or design.beamlets.total(limit.per_photon) > 0.95 * limit.at_most
        ]
        problem = replace(
            problem, dose_limits=(*kept, *spots.cuts()), rounds=min(2, problem.rounds)
        )
        report = part(progress, index / _MOST_PASSES, (index + 1) / _MOST_PASSES)
        design = designer.design(problem, design, report)
    return min(tried, key=lambda attempt: attempt[0])[1:]


def _settled(request: Optimisation, designer: Designer, scan: RoundedScan) -> RoundedScan:
    """Scale the exposure until what is really delivered keeps every upper limit."""
    model, problem = request.model, request.problem
    for attempt in range(6):
        usage = problem.usage(model, scan.beamlets, float(scan.program.exposure_mas.sum()))
        usage |= _other_usage(request, scan.beamlets)
        room = 1 / max([1e-9, *usage.values()])
        wanted = room if room < _LARGEST_RISE else 1.0
        if problem.max_loss:
            wanted = usage[NOISE] = scan.beamlets.factor_to_reach(problem.loss, problem.max_loss)
        broken = [name for name, share in usage.items() if share > 1]
        if not broken and (
            attempt or abs(wanted - 1) < 3 * _ROUNDING or wanted < 1 / _LARGEST_RISE
        ):
            return scan
        # Rounding, and frames at the end of the tube's range, can swallow a small change.
        spare = _ROUNDING * 3**attempt
        factor = wanted * (1 + spare) if problem.max_loss else wanted
        scan = designer.scaled(scan, min(factor, room * (1 - spare)))
    names = "; ".join([*broken, HARDWARE])
    raise InfeasibleError(
        "CONSTRAINTS_INFEASIBLE",
        f"No schedule on the hardware's steps meets these together: {names}. Relax one of them.",
        constraints=names,
    )
