"""The matrix-free engine's turn, after the fast one."""

from dataclasses import dataclass

from ffmservice.core.progress import Progress, part
from ffmservice.design.matrix_free import MatrixFreeLoss, ProbeScore, loss_ratio
from ffmservice.planning.optimise.design import Scan
from ffmservice.planning.optimise.engines import matrix_free_engine, matrix_free_loss
from ffmservice.planning.optimise.goals import planned_task, pursue
from ffmservice.planning.optimise.peak import PeakWeights
from ffmservice.planning.scene.scene import Scene

_JUDGE_PROBES = 16
_JUDGE_TOLERANCE = 0.005


@dataclass(frozen=True, eq=False)
class Refinement:
    scan: Scan
    improvement: float
    """The start's loss over the result's, at equal dose."""
    loss: MatrixFreeLoss
    """With the probes that the design has seen."""
    judge: MatrixFreeLoss
    """With fresh ones, which gave `improvement` and `score`."""
    score: ProbeScore


def refined_scan(scene: Scene, start: Scan, progress: Progress) -> Refinement:
    """Minimise the paper's loss from `start`, and keep `start` if fresh probes prefer it."""
    loss = matrix_free_loss(scene, start.program.device)
    task = planned_task(scene, start.program.device, matrix_free_engine(loss))
    report = relayed(part(progress, 0, 0.75), loss)
    scans = start, pursue(task, start.as_start(scene.binning), report)

    judge = loss.fresh(_JUDGE_PROBES)
    judge.tolerance = _JUDGE_TOLERANCE
    relayed(progress, loss, judge)("Scoring with fresh probes", 0.8)
    scores = [judge.score(scan.beamlets.information, warm=False) for scan in scans]
    improvement, _ = loss_ratio(*scores)
    if task.least_peak:
        variances = [task.engine.variances(scan.beamlets.information) for scan in scans]
        before, after = map(PeakWeights(scene).objective, variances)
        improvement = before / after
    keep_start = improvement <= 1
    if max_loss := task.brief.max_loss:
        before, after = (scan.beamlets.total(scene.cost_msv) for scan in scans)
        improvement *= before / after
        # The fast engine's noise level is not the true one, so its scan may miss the goal.
        keep_start = before <= after and loss.score(start.beamlets.information).loss <= max_loss
    if keep_start:
        return Refinement(start, 1.0, loss, judge, scores[0])
    return Refinement(scans[1], improvement, loss, judge, scores[1])


def relayed(progress: Progress, *losses: MatrixFreeLoss) -> Progress:
    """`progress`, which the losses now repeat during their long solves, so that a cancel lands."""
    latest = ("Refining", 0.0)

    def remember(stage: str, done: float) -> None:
        nonlocal latest
        latest = stage, done
        progress(stage, done)

    for loss in losses:
        loss.progress = lambda _, __: progress(*latest)
    return remember
