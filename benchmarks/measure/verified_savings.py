"""Measured against predicted savings, with scatter and electronic noise on."""

from collections.abc import Iterator

from benchmarks.cases import scene
from benchmarks.figures import Figure
from ffmservice.planning.workbench import plan_model
from ffmsim.verification import VerifySettings, verify

DEVICES = "wedge", "fluid", "aperture"
PLANS = [*((case, device) for case in ("lung", "abdomen") for device in DEVICES), ("head", "wedge")]
SETTINGS = VerifySettings(repeats=8, pixel_mm=3.5, baselines=(), images=False)


def run() -> Iterator[Figure]:
    for case, device in PLANS:
        label, plan = f"{case}, {device}", plan_model(scene(case, device=device))
        found = verify(plan, SETTINGS).summary
        predicted, measured = 100 * plan.summary["saving"], 100 * found["measured_saving"]
        low, high = (100 * saving for saving in found["saving_interval"])
        yield Figure(f"{label}: predicted saving", predicted, "%")
        yield Figure(f"{label}: measured saving ({low:.1f} to {high:.1f})", measured, "%")
        yield Figure(f"{label}: off by", abs(measured - predicted), "points", at_most=3)
        ours, theirs = (found["bias_hu"][scan] for scan in ("plan", "conventional"))
        name = f"{label}: ROI bias {ours:+.1f} against {theirs:+.1f}"
        yield Figure(name, abs(ours - theirs), "HU", at_most=10)
        yield Figure(
            f"{label}: simulated over planned dose",
            found["simulated_dose_msv"] / found["planned_dose_msv"],
        )
        gain, bound = plan.summary["gain"]["conventional"], plan.summary["bound_gain"]
        yield Figure(f"{label}: gain", gain, at_most=bound)
        # The twin is scanned in the plan's place, so both meet the same baseline and weights.
        twin = plan_model(scene(case, device=device, noise_model="quantum"))
        name = f"{label}: the quantum twin predicts {100 * twin.summary['saving']:.1f}, and saves"
        saved = verify(plan, SETTINGS, delivered=twin.program).summary["measured_saving"]
        yield Figure(name, 100 * saved, "%", at_most=high)
