"""Measured against predicted savings on the lung and abdomen cases, for each device."""

from collections.abc import Iterator

from benchmarks.cases import scene
from benchmarks.figures import Figure
from ffmservice import Plan
from ffmservice.planning.workbench import plan_model
from ffmsim.scanner.scan import Physics
from ffmsim.verification import VerifySettings, verify

PLANS = {
    "wedge": {"device": "wedge"},
    "fluid": {"device": "fluid"},
    "aperture": {"device": "aperture"},
    "wedge, statistical": {"device": "wedge", "reconstruction": "statistical"},
}
SETTINGS = VerifySettings(repeats=8, pixel_mm=3.5, histories=2_000_000, baselines=(), images=False)
LEAST_CLAIM_PERCENT = 1.0
"""A smaller predicted saving is a tie, which no ratio can be asked of."""


def run() -> Iterator[Figure]:
    for name in ("lung", "abdomen"):
        for label, changes in PLANS.items():
            yield from _figures(f"{name}, {label}", plan_model(scene(name, **changes)))


def _figures(label: str, plan: Plan) -> Iterator[Figure]:
    predicted = 100 * plan.summary["saving"]
    claimed = predicted >= LEAST_CLAIM_PERCENT
    yield Figure(f"{label}: predicted saving", predicted, "%")
    for switch in (False, True):
        physics = Physics(scatter=switch, electronic_noise=switch)
        found = verify(plan, SETTINGS.changed(physics=physics)).summary
        name = f"{label}, scatter and electronic noise {'on' if switch else 'off'}"
        low, high = (100 * saving for saving in found["saving_interval"])
        measured, bias_hu = 100 * found["measured_saving"], found["bias_hu"]
        yield Figure(f"{name}: measured saving", measured, "%")
        yield Figure(f"{name}: interval from", low, "%", at_least=0 if claimed else None)
        yield Figure(f"{name}: interval to", high, "%")
        if claimed:
            ratio, most = measured / predicted, None if switch else 1.25
            yield Figure(f"{name}: measured over predicted", ratio, at_least=0.75, at_most=most)
        yield Figure(f"{name}: ROI bias", bias_hu["plan"], "HU")
        yield Figure(f"{name}: the baseline's ROI bias", bias_hu["conventional"], "HU")
        extra_hu = abs(bias_hu["plan"]) - abs(bias_hu["conventional"])
        yield Figure(f"{name}: ROI bias beyond the baseline's", extra_hu, "HU", at_most=10)
    dose_ratio = found["simulated_dose_msv"] / found["planned_dose_msv"]
    yield Figure(f"{label}: simulated over planned dose", dose_ratio)
