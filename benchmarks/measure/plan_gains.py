"""The wedge's gains on the public cases, for each reconstruction, and on a finer grid."""

from benchmarks import cases
from benchmarks.figures import Figure
from ffmservice.design.losses.matrix_free import loss_ratio
from ffmservice.planning.workbench import build_model, matrix_free_loss, plan_model

PLANS = {"stock": {}, "statistical": {"reconstruction": "statistical"}, "refined": {"refine": True}}


def finer_saving(name, plan):
    """By the true statistical loss, on a grid 1.5 times finer."""
    finer_mm = plan.options.design_voxel_mm / 1.5
    fine = build_model(cases.case(name), plan.options.changed(voxel_mm=finer_mm, scatter=False))
    conventional = plan.baselines["conventional"]
    to_equal_dose = (
        plan.summary["effective_dose_msv"] / plan.exposure(conventional).effective_dose_msv
    )
    judge = matrix_free_loss(fine, plan.program.device).fresh(16)
    judge.tolerance = 0.01
    ours = judge.score(fine.beam.beamlets(plan.program).information, warm=False)
    theirs = judge.score(fine.beam.beamlets(conventional).information * to_equal_dose, warm=False)
    return 1 - loss_ratio(ours, theirs)[0]


def run():
    for name in cases.CASES:
        for kind, changes in PLANS.items():
            plan = plan_model(cases.quantum_scene(name, **changes))
            summary = plan.summary
            case, other = f"{name}, {kind}", "statistical" if kind == "stock" else "stock"
            for baseline, gain in summary["gain"].items():
                yield Figure(f"{case}: gain over {baseline}", gain, at_least=1.1)
            crossed = summary["gain_by_reconstruction"][other]["conventional"]
            yield Figure(f"{case}: gain under a {other} reconstruction", crossed)
            yield Figure(f"{case}: gain for bone", summary["bone_gain"])
            yield Figure(f"{case}: dose", summary["effective_dose_msv"], "mSv")
            load = summary["total_mas"] / summary["protocol_mas"]
            yield Figure(f"{case}: tube load over the protocol's", load)
            if refinement := summary["refinement"]:
                error = refinement["gain_standard_error"]["conventional"]
                yield Figure(f"{case}: the gain's standard error", error)
                yield Figure(f"{case}: improvement", refinement["improvement"], at_least=1)
            if kind != "stock":
                true = finer_saving(name, plan)
                yield Figure(f"{case}: reported saving", 100 * summary["saving"], "%")
                yield Figure(f"{case}: saving on the finer grid", 100 * true, "%")
                yield Figure(f"{case}: their ratio", summary["saving"] / true, "", 0.8, 1.2)
