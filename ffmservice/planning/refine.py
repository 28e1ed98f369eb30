"""The matrix-free engine's turn, after the fast one."""

from dataclasses import dataclass

from ffmservice.core.progress import Progress, part
from ffmservice.design.matrix_free import loss_ratio
from ffmservice.planning.gains import Gains, fast_gains, probed_gains
from ffmservice.planning.optimise.design import Scan
from ffmservice.planning.optimise.engines import fast_engine, matrix_free_engine, matrix_free_loss
from ffmservice.planning.optimise.goals import planned_task, pursue
from ffmservice.planning.optimise.peak import PeakWeights
from ffmservice.planning.scene.scene import Scene


@dataclass(frozen=True, eq=False)
class Refinement:
    scan: Scan
    gains: Gains
    improvement: float
    """The start's loss over the result's, at equal dose, on fresh probes."""


def refine(scene: Scene, start: Scan, progress: Progress) -> Refinement:
    """Minimise the paper's loss from `start`, and keep `start` if fresh probes prefer it."""
    latest = ("Refining", 0.0)

    def remember(name: str, done: float) -> None:
        nonlocal latest
        latest = name, done
        progress(name, done)

    # A solve lasts seconds, so it reports the stage that it belongs to, and can be cancelled.
    loss = matrix_free_loss(scene, lambda _, __: progress(*latest))
    task = planned_task(scene, start.program.device, matrix_free_engine(loss))
    refined = pursue(task, start.as_start(scene.binning), part(remember, 0, 0.45))

    remember("Scoring with fresh probes", 0.5)
    judge, scans = loss.fresh(), (start, refined)
    scores = [judge.score(scan.beamlets.information, warm=False) for scan in scans]
    doses_msv = [scan.beamlets.total(scene.cost_msv) for scan in scans]
    improvement, _ = loss_ratio(*scores)
    if task.least_peak:
        variances = [task.engine.variances(scan.beamlets.information) for scan in scans]
        before, after = map(PeakWeights(scene).objective, variances)
        improvement = before / after
    if task.brief.max_loss:
        improvement *= doses_msv[0] / doses_msv[1]
    # The fast engine's noise level is not the true one, so its scan may not meet a least-dose goal.
    start_fits = not task.brief.max_loss or (
        loss.score(start.beamlets.information).loss <= task.brief.max_loss
    )
    chosen = int(improvement > 1 or not start_fits)
    scan = scans[chosen]
    fast = fast_gains(scene, scan, fast_engine(scene, "statistical"), part(remember, 0.6, 0.62))
    gains = probed_gains(scene, scan, scores[chosen], loss, judge, fast, part(remember, 0.62, 1))
    return Refinement(scan, gains, improvement if chosen else 1.0)
