"""A scan against the baselines, at equal dose."""

import contextlib
from dataclasses import dataclass, replace

from ffmservice.core.errors import InfeasibleError
from ffmservice.core.progress import Progress, part, silent
from ffmservice.core.simd import LANES
from ffmservice.design.fast import FastLoss
from ffmservice.design.matrix_free import loss_ratio
from ffmservice.planning.optimise.design import Design, Scan
from ffmservice.planning.optimise.engines import Engine, fast_engine, matrix_free_engine
from ffmservice.planning.optimise.goals import Task, baseline_task, pursue
from ffmservice.planning.optimise.peak import PeakWeights
from ffmservice.planning.options import Reconstruction
from ffmservice.planning.refine import Refinement, relayed
from ffmservice.planning.scene.response import Beamlets
from ffmservice.planning.scene.scene import Scene


@dataclass(frozen=True, eq=False)
class Gains:
    """Each baseline's loss over the scan's."""

    over: dict[str, float]
    conventional: Scan
    loss: float
    standard_errors: dict[str, float] | None = None
    """Of `loss` and of each gain, where they come from random probes."""


def fast_gains(scene: Scene, scan: Scan, kind: Reconstruction, progress: Progress) -> Gains:
    conventional = conventional_scan(scene, scan.beamlets, fast_engine(scene, kind), None, progress)
    value = scene.fast_loss(kind).value
    loss = value(scan.beamlets.information)
    over = {}
    for name, baseline in _at_equal_dose(scene, scan.beamlets, conventional).items():
        progress(f"Scoring the {name} baseline", 1)
        over[name] = value(baseline.information) / loss
    return Gains(over, conventional, loss)


def probed_gains(scene: Scene, refinement: Refinement, fast: Gains, progress: Progress) -> Gains:
    """The conventional scan is refined too, and all are scored by probes that none has seen."""
    beamlets, score, judge = refinement.scan.beamlets, refinement.score, refinement.judge
    loss = refinement.loss.fresh(LANES)  # a current for each view cannot overfit them
    progress = relayed(progress, loss, judge)
    engine = replace(matrix_free_engine(loss), rounds=2)
    start = fast.conventional.as_start(scene.binning)
    conventional = conventional_scan(scene, beamlets, engine, start, part(progress, 0, 0.4))
    over: dict[str, float] = {}
    errors = {"loss": score.standard_error}
    for name, baseline in _at_equal_dose(scene, beamlets, conventional).items():
        progress(f"Scoring the {name} baseline", 0.4 + len(over) / 5)
        over[name], errors[name] = loss_ratio(judge.score(baseline.information, warm=False), score)
    return Gains(over, conventional, score.loss, errors)


def conventional_scan(
    scene: Scene,
    like: Beamlets,
    engine: Engine,
    start: Design | None,
    progress: Progress,
    least_peak: bool = False,
) -> Scan:
    """The bowtie with the best tube current, at the dose of `like`."""

    def task(dose_msv: float) -> Task:
        return replace(baseline_task(scene, scene.bowtie, engine, dose_msv), least_peak=least_peak)

    # Behind the bowtie, the tube or the floor may not allow so low a dose. It is then scaled down
    # from the protocol's dose, or just above it if the floor asks for all that the protocol gives.
    with contextlib.suppress(InfeasibleError):
        return pursue(task(like.total(scene.cost_msv)), start, progress)
    return pursue(task(1.01 * scene.protocol.total(scene.cost_msv)), start, progress)


def ideal_gain(
    scene: Scene, conventional: Beamlets, dose_msv: float, engine: Engine, progress: Progress
) -> float | None:
    """What free bins gain over the conventional scan, under the floor and the dose alone."""
    try:
        ideal = pursue(baseline_task(scene, scene.open_beam, engine, dose_msv), None, progress)
    except InfeasibleError:
        return None
    theirs, ours = (
        engine.loss.score(at_dose(scene, each, dose_msv).information).loss
        for each in (conventional, ideal.beamlets)
    )
    return theirs / ours


def peak_gain(scene: Scene, scan: Scan, engine: Engine) -> float:
    """Over a conventional scan that aims at the least peak noise too."""
    rival = conventional_scan(scene, scan.beamlets, engine, None, silent, least_peak=True)
    both = at_dose(scene, rival.beamlets, scan.beamlets.total(scene.cost_msv)), scan.beamlets
    theirs, ours = (PeakWeights(scene).objective(engine.variances(b.information)) for b in both)
    return theirs / ours


def bone_gain(ours: Beamlets, theirs: Beamlets, loss: FastLoss) -> float:
    """Of two scans at one dose, for the contrast of bone, which a harder beam loses faster."""
    return loss.value(theirs.bone_information) / loss.value(ours.bone_information)


def at_dose(scene: Scene, beamlets: Beamlets, dose_msv: float) -> Beamlets:
    return beamlets.scaled(dose_msv / beamlets.total(scene.cost_msv))


def _at_equal_dose(scene: Scene, like: Beamlets, conventional: Scan) -> dict[str, Beamlets]:
    baselines = {
        "uniform": scene.uniform,
        "protocol": scene.protocol,
        "conventional": conventional.beamlets,
    }
    dose_msv = like.total(scene.cost_msv)
    return {name: at_dose(scene, beamlets, dose_msv) for name, beamlets in baselines.items()}
