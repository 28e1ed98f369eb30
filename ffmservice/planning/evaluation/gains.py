"""A scan against the baselines. A gain is a baseline's dose over the scan's, at equal noise."""

import contextlib
from dataclasses import dataclass, replace

from ffmservice.core.errors import InfeasibleError
from ffmservice.core.progress import Progress, part, silent
from ffmservice.core.simd import LANES
from ffmservice.design.losses.fast import FastLoss
from ffmservice.design.losses.matrix_free import loss_ratio
from ffmservice.planning.evaluation.bound import least_loss, least_stock_loss
from ffmservice.planning.model.noise import dose_factor
from ffmservice.planning.model.response import Beamlets
from ffmservice.planning.model.scan_model import ScanModel
from ffmservice.planning.optimise.design import Design, RoundedScan
from ffmservice.planning.optimise.engines import Engine, fast_engine, matrix_free_engine
from ffmservice.planning.optimise.goals import Optimisation, baseline_optimisation, optimise
from ffmservice.planning.optimise.peak import PeakWeights
from ffmservice.planning.options import Reconstruction
from ffmservice.planning.refine import Refinement, relayed

_POOLED_BOUND_STEPS = 12
_PROBED_BOUND_STEPS = 4


@dataclass(frozen=True, eq=False)
class Gains:
    """Each baseline's dose over the scan's, at the scan's loss."""

    over: dict[str, float]
    conventional: RoundedScan
    loss: float
    standard_errors: dict[str, float] | None = None
    """Of `loss` and of each gain, where they come from random probes."""


def fast_gains(
    model: ScanModel, scan: RoundedScan, kind: Reconstruction, progress: Progress
) -> Gains:
    conventional = conventional_scan(model, scan.beamlets, fast_engine(model, kind), None, progress)
    engine_loss = model.image.fast_loss(kind)
    loss = engine_loss.value(scan.beamlets.information)
    over = {}
    for name, baseline in _at_equal_dose(model, scan.beamlets, conventional).items():
        progress(f"Scoring the {name} baseline", 1)
        over[name] = baseline.factor_to_reach(engine_loss, loss)
    return Gains(over, conventional, loss)


def probed_gains(
    model: ScanModel, refinement: Refinement, fast: Gains, progress: Progress
) -> Gains:
    """The conventional scan is refined too, and all are scored by probes that none has seen."""
    beamlets, score, holdout = refinement.scan.beamlets, refinement.score, refinement.holdout
    loss = refinement.loss.fresh(LANES)  # a current for each view cannot overfit them
    progress = relayed(progress, loss, holdout)
    engine = replace(matrix_free_engine(loss), rounds=2)
    start = fast.conventional.as_start(model.binning)
    conventional = conventional_scan(model, beamlets, engine, start, part(progress, 0, 0.4))
    over: dict[str, float] = {}
    errors = {"loss": score.standard_error}
    for name, baseline in _at_equal_dose(model, beamlets, conventional).items():
        progress(f"Scoring the {name} baseline", 0.4 + len(over) / 5)
        theirs = holdout.score(baseline.information, warm=False)
        share = baseline.electronic_share(theirs.slope * baseline.information)
        over[name] = dose_factor(theirs.loss, share, score.loss)
        errors[name] = loss_ratio(theirs, score)[1]
    return Gains(over, conventional, score.loss, errors)


def conventional_scan(
    model: ScanModel,
    like: Beamlets,
    engine: Engine,
    start: Design | None,
    progress: Progress,
    least_peak: bool = False,
) -> RoundedScan:
    """The bowtie with the best tube current, at the dose of `like`."""

    def request(dose_msv: float) -> Optimisation:
        return replace(
            baseline_optimisation(model, model.beam.bowtie, engine, dose_msv), least_peak=least_peak
        )

    # Behind the bowtie, the tube or the floor may not allow so low a dose. It is then scaled down
    # from the protocol's dose, or just above it if the floor asks for all that the protocol gives.
    with contextlib.suppress(InfeasibleError):
        return optimise(request(model.dose.spent_msv(like)), start, progress)
    return optimise(request(1.01 * model.dose.spent_msv(model.beam.protocol)), start, progress)


def ideal_gain(
    model: ScanModel, conventional: Beamlets, dose_msv: float, engine: Engine, progress: Progress
) -> float | None:
    """What free bins gain over the conventional scan, under the floor and the dose alone."""
    try:
        ideal = optimise(
            baseline_optimisation(model, model.beam.open_beam, engine, dose_msv), None, progress
        )
    except InfeasibleError:
        return None
    theirs, ours = (model.dose.scaled_to(each, dose_msv) for each in (conventional, ideal.beamlets))
    return theirs.factor_to_reach(engine.loss, engine.loss.score(ours.information).loss)


def bound_gain(
    model: ScanModel, ours: Beamlets, theirs: Beamlets, refinement: Refinement | None
) -> float:
    """What no device of the material of `ours` could gain over `theirs`, which has its dose."""
    kind = model.options.planned_reconstruction
    loss = refinement.holdout if refinement else model.image.fast_loss(kind)
    if kind == "stock":
        return theirs.factor_to_reach(loss, least_stock_loss(model, ours))
    steps = _PROBED_BOUND_STEPS if refinement else _POOLED_BOUND_STEPS
    return theirs.factor_to_reach(loss, least_loss(model, ours, loss, steps))


def peak_gain(model: ScanModel, scan: RoundedScan, engine: Engine) -> float:
    """Over a conventional scan that aims at the least peak noise too."""
    rival = conventional_scan(model, scan.beamlets, engine, None, silent, least_peak=True)
    both = model.dose.scaled_to(rival.beamlets, model.dose.spent_msv(scan.beamlets)), scan.beamlets
    theirs, ours = (PeakWeights(model).objective(engine.variances(b.information)) for b in both)
    parts = engine.loss.score(both[0].information).slope * both[0].information
    return dose_factor(theirs, both[0].electronic_share(parts), ours)


def bone_gain(ours: Beamlets, theirs: Beamlets, loss: FastLoss) -> float:
    """Of two scans at one dose, for the contrast of bone, which a harder beam loses faster."""
    return theirs.factor_to_reach(loss, loss.value(ours.information_for("bone")), "bone")


def _at_equal_dose(
    model: ScanModel, like: Beamlets, conventional: RoundedScan
) -> dict[str, Beamlets]:
    baselines = {
        "uniform": model.beam.uniform,
        "protocol": model.beam.protocol,
        "conventional": conventional.beamlets,
    }
    dose_msv = model.dose.spent_msv(like)
    return {name: model.dose.scaled_to(beamlets, dose_msv) for name, beamlets in baselines.items()}
