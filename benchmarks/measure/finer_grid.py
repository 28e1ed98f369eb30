"""The saving that a statistical plan reports, against its true loss on a grid 1.5 times finer."""

from benchmarks import cases
from benchmarks.figures import Figure
from ffmservice.design.matrix_free import loss_ratio
from ffmservice.planning.optimise.engines import matrix_free_loss
from ffmservice.planning.planner import plan_scene, set_scene


def finer_saving(name, plan):
    finer_mm = plan.options.design_voxel_mm / 1.5
    fine = set_scene(cases.case(name), plan.options.changed(voxel_mm=finer_mm, scatter=False))
    conventional = plan.baselines["conventional"]
    to_equal_dose = (
        plan.summary["effective_dose_msv"] / plan.exposure(conventional).effective_dose_msv
    )
    judge = matrix_free_loss(fine, plan.program.device).fresh(16)
    judge.tolerance = 0.01
    ours = judge.score(fine.beamlets(plan.program).information, warm=False)
    theirs = judge.score(fine.beamlets(conventional).information * to_equal_dose, warm=False)
    return 1 - loss_ratio(ours, theirs)[0]


def run():
    for name in cases.CASES:
        plan = plan_scene(cases.scene(name, reconstruction="statistical"))
        reported, true = plan.summary["saving"], finer_saving(name, plan)
        yield Figure(f"{name}: reported saving", 100 * reported, "%")
        yield Figure(f"{name}: on the finer grid", 100 * true, "%")
        yield Figure(f"{name}: their ratio", reported / true, at_least=0.8, at_most=1.2)
