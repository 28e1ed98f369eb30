"""The wedge's gains on the public cases, for each reconstruction."""

from benchmarks import cases
from benchmarks.figures import Figure
from ffmservice.planning.planner import plan_scene

PLANS = {"stock": {}, "statistical": {"reconstruction": "statistical"}, "refined": {"refine": True}}


def run():
    for name in cases.CASES:
        for kind, changes in PLANS.items():
            summary = plan_scene(cases.scene(name, **changes)).summary
            case, other = f"{name}, {kind}", "statistical" if kind == "stock" else "stock"
            for baseline, gain in summary["gain"].items():
                yield Figure(f"{case}: gain over {baseline}", gain, at_least=1.1)
            crossed = summary["gain_by_reconstruction"][other]["conventional"]
            yield Figure(f"{case}: gain under a {other} reconstruction", crossed)
            yield Figure(f"{case}: dose", summary["effective_dose_msv"], "mSv")
            load = summary["total_mas"] / summary["protocol_mas"]
            yield Figure(f"{case}: tube load over the protocol's", load)
            if refinement := summary["refinement"]:
                error = refinement["gain_standard_error"]["conventional"]
                yield Figure(f"{case}: the gain's standard error", error)
                yield Figure(f"{case}: improvement", refinement["improvement"], at_least=1)
