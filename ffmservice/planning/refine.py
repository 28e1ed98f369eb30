"""The matrix-free engine's turn, after the fast one."""

from dataclasses import dataclass

from ffmservice.core.progress import Progress, part
from ffmservice.design.losses.matrix_free import MatrixFreeLoss, ProbeScore, loss_ratio
from ffmservice.planning.model.scan_model import ScanModel
from ffmservice.planning.optimise.design import RoundedScan
from ffmservice.planning.optimise.engines import matrix_free_engine, matrix_free_loss
from ffmservice.planning.optimise.goals import optimise, planned_optimisation
from ffmservice.planning.optimise.peak import PeakWeights

_HOLDOUT_PROBES = 16
_HOLDOUT_TOLERANCE = 0.005


@dataclass(frozen=True, eq=False)
class Refinement:
    scan: RoundedScan
    improvement: float
    """The start's loss over the result's, at equal dose."""
    loss: MatrixFreeLoss
    """With the probes that the design has seen."""
    holdout: MatrixFreeLoss
    """With fresh ones, which gave `improvement` and `score`."""
    score: ProbeScore


def refined_scan(model: ScanModel, start: RoundedScan, progress: Progress) -> Refinement:
    """Minimise the paper's loss from `start`, and keep `start` if fresh probes prefer it."""
    loss = matrix_free_loss(model, start.program.device)
    request = planned_optimisation(model, start.program.device, matrix_free_engine(loss))
    report = relayed(part(progress, 0, 0.75), loss)
    scans = start, optimise(request, start.as_start(model.binning), report)

    holdout = loss.fresh(_HOLDOUT_PROBES)
    holdout.tolerance = _HOLDOUT_TOLERANCE
    relayed(progress, loss, holdout)("Scoring with fresh probes", 0.8)
    scores = [holdout.score(scan.beamlets.information, warm=False) for scan in scans]
    improvement, _ = loss_ratio(*scores)
    if request.least_peak:
        variances = [request.engine.variances(scan.beamlets.information) for scan in scans]
        before, after = map(PeakWeights(model).objective, variances)
        improvement = before / after
    keep_start = improvement <= 1
    if max_loss := request.problem.max_loss:
        before, after = (model.dose.spent_msv(scan.beamlets) for scan in scans)
        improvement *= before / after
        # The fast engine's noise level is not the true one, so its scan may miss the goal.
        keep_start = before <= after and loss.score(start.beamlets.information).loss <= max_loss
    if keep_start:
        return Refinement(start, 1.0, loss, holdout, scores[0])
    return Refinement(scans[1], improvement, loss, holdout, scores[1])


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
