"""From the user's goal and limits to a scan that keeps them."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from ffmservice.core.errors import InfeasibleError, InputError
from ffmservice.core.progress import Progress, part, silent
from ffmservice.design.controls.solver import HARDWARE
from ffmservice.devices.base import Device
from ffmservice.devices.ideal import Ideal
from ffmservice.planning.optimise.brief import NOISE, Brief, baseline_brief, shortfalls, with_limits
from ffmservice.planning.optimise.controlled import ControlDesigner
from ffmservice.planning.optimise.design import Design, Designer, Scan
from ffmservice.planning.optimise.engines import Engine
from ffmservice.planning.optimise.free import FreeDesigner
from ffmservice.planning.optimise.hot_spots import HotSpots
from ffmservice.planning.optimise.peak import PeakWeights
from ffmservice.planning.scene.response import Beamlets
from ffmservice.planning.scene.scene import Scene

_MOST_PASSES = 10
_CLOSE_ENOUGH = 1.01
_LARGEST_RISE = 1.01
_ROUNDING = 1e-4
_EFFECTIVE = "the effective dose"


@dataclass(frozen=True, eq=False)
class Task:
    """One device's scan of one scene, by one engine."""

    scene: Scene
    device: Device[Any]
    engine: Engine
    brief: Brief
    voxel_max_mgy: Mapping[str, float]
    least_peak: bool = False
    effective_msv: float | None = None
    """Where a user's weights steer, the effective dose has this limit beside the budget."""


def planned_task(scene: Scene, device: Device[Any], engine: Engine) -> Task:
    """What the options ask for."""
    options = scene.options
    budget_msv: float | None = budget_after_pilot_msv(scene)
    max_loss = None
    if options.goal == "least-dose":
        budget_msv = budget_msv if options.dose_msv else None
        protocol_loss = engine.loss.score(scene.protocol.information).loss
        max_loss = (options.noise_ratio or 1.0) ** 2 * protocol_loss
    brief = baseline_brief(scene, engine.loss, engine.rounds, budget_msv)
    brief = with_limits(replace(brief, max_loss=max_loss), scene, options.limits)
    peak = options.goal == "least-peak-noise"
    effective_msv = None if scene.anatomy.steering is None else budget_msv
    return Task(scene, device, engine, brief, options.limits.voxel_max_mgy, peak, effective_msv)


def baseline_task(scene: Scene, device: Device[Any], engine: Engine, dose_msv: float) -> Task:
    """The least noise at a dose, under the hardware's limits and the floor alone."""
    return Task(
        scene, device, engine, baseline_brief(scene, engine.loss, engine.rounds, dose_msv), {}
    )


def budget_after_pilot_msv(scene: Scene) -> float:
    protocol_msv = scene.protocol.total(scene.cost_msv)
    if protocol_msv <= 0:
        raise InputError("BEAM_MISSES_PATIENT", "The beam misses the patient. Check the isocentre.")
    whole_msv = scene.options.dose_msv or protocol_msv
    pilot_msv = scene.anatomy.facts["pilot_dose_msv"]
    if pilot_msv >= whole_msv:
        raise InfeasibleError(
            "PILOT_OVER_BUDGET",
            f"The pilot took {pilot_msv:.3g} mSv, which leaves nothing of {whole_msv:.3g} mSv. "
            "Raise the budget with --dose-msv.",
        )
    return float(whole_msv - pilot_msv)


def pursue(task: Task, start: Design | None, progress: Progress) -> Scan:
    designer: Designer = (
        FreeDesigner(task.scene)
        if isinstance(task.device, Ideal)
        else ControlDesigner(task.scene, task.device)
    )
    in_passes = task.least_peak or bool(task.voxel_max_mgy)
    brief = task.brief
    design = designer.design(brief, start, part(progress, 0, 0.2 if in_passes else 0.9))
    if (excess := _effective_share(task, design.beamlets)) > 1 and not brief.max_loss:
        # Shrinking the budget keeps the steering, which a second limit would undo.
        brief = replace(brief, budget_msv=design.beamlets.total(task.scene.cost_msv) / excess)
        task, design = replace(task, brief=brief), designer.design(brief, design, silent)
    if in_passes:
        design, brief = _in_passes(task, designer, design, part(progress, 0.2, 0.9))
    progress("Rounding to the hardware's steps", 0.9)
    scan = _settled(task, designer, designer.deliver(design, brief))
    if missed := shortfalls(task.brief.bin_bounds, scan.beamlets):
        # Rounding or settling has sunk a bin below a lower bound, so aim higher by as much.
        bounds = [
            replace(bound, photons=bound.photons * missed.get(bound.name, 1))
            for bound in brief.bin_bounds
        ]
        brief = replace(brief, bin_bounds=tuple(bounds), rounds=1)
        with contextlib.suppress(InfeasibleError):  # the summary then warns
            design = designer.design(brief, design, lambda stage, _: progress(stage, 0.95))
            scan = _settled(task, designer, designer.deliver(design, brief))
    return scan


def _effective_share(task: Task, beamlets: Beamlets) -> float:
    limit_msv = task.effective_msv
    return beamlets.total(task.scene.effective_msv) / limit_msv if limit_msv else 0.0


def _in_passes(
    task: Task, designer: Designer, design: Design, progress: Progress
) -> tuple[Design, Brief]:
    """Change the brief and design again, for peak noise and for hot voxels."""
    scene, engine, brief = task.scene, task.engine, task.brief
    peak, tried = PeakWeights(scene), []
    for index in range(_MOST_PASSES + 1):
        spots = HotSpots(scene, design.beamlets, task.voxel_max_mgy)
        # What is still too hot in the end is cured by less exposure, which costs as much in noise.
        excess = max([1.0, *spots.usage.values()])
        variances = engine.variances(design.beamlets.information) if task.least_peak else None
        value = 1.0 if variances is None else peak.objective(variances)
        tried.append((value * excess, design, brief))
        if index == _MOST_PASSES or (variances is None and excess < _CLOSE_ENOUGH):
            break
        if variances is not None:
            brief = replace(brief, loss=engine.reweighted(peak.next(variances)))
        kept = [
            limit
            for limit in brief.dose_limits
            if limit in task.brief.dose_limits
            or design.beamlets.total(limit.per_photon) > 0.95 * limit.at_most
        ]
        brief = replace(brief, dose_limits=(*kept, *spots.cuts()), rounds=min(2, brief.rounds))
        report = part(progress, index / _MOST_PASSES, (index + 1) / _MOST_PASSES)
        design = designer.design(brief, design, report)
    return min(tried, key=lambda attempt: attempt[0])[1:]


def _settled(task: Task, designer: Designer, scan: Scan) -> Scan:
    """Scale the exposure until what is really delivered keeps every upper limit."""
    scene, brief = task.scene, task.brief
    for attempt in range(6):
        usage = brief.usage(scene, scan.beamlets, float(scan.program.exposure_mas.sum()))
        usage |= HotSpots(scene, scan.beamlets, task.voxel_max_mgy).usage
        usage[_EFFECTIVE] = _effective_share(task, scan.beamlets)
        room = 1 / max([1e-9, *usage.values()])
        wanted = room if room < _LARGEST_RISE else 1.0
        if brief.max_loss:
            wanted = usage[NOISE] = (
                brief.loss.score(scan.beamlets.information).loss / brief.max_loss
            )
        broken = [name for name, share in usage.items() if share > 1]
        if not broken and (
            attempt or abs(wanted - 1) < 3 * _ROUNDING or wanted < 1 / _LARGEST_RISE
        ):
            return scan
        # Rounding, and frames at the end of the tube's range, can swallow a small change.
        spare = _ROUNDING * 3**attempt
        factor = wanted * (1 + spare) if brief.max_loss else wanted
        scan = designer.scaled(scan, min(factor, room * (1 - spare)))
    names = "; ".join([*broken, HARDWARE])
    raise InfeasibleError(
        "CONSTRAINTS_INFEASIBLE",
        f"No schedule on the hardware's steps meets these together: {names}. Relax one of them.",
        constraints=names,
    )
