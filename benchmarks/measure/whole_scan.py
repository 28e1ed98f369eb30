"""The searched plans' dose over the shipped protocol's, as `ffm verify --quick` measures it."""

from collections.abc import Iterator

from benchmarks import cases
from benchmarks.figures import Figure
from ffmservice import plan
from ffmsim.verification import VerifySettings, verify

AT_MOST = {
    ("lung", "none"): 0.50,
    ("abdomen", "none"): 0.38,
    ("lung", "wedge"): 0.32,
    ("abdomen", "wedge"): 0.25,
}


def run() -> Iterator[Figure]:
    for (case, device), at_most in AT_MOST.items():
        label = f"{case}, {device}"
        made = plan(cases.case(case), cases.options(case, device=device, search_protocol=True))
        console = made.summary["console"]
        for step in made.summary["steps"][1:]:
            yield Figure(f"{label}: {step['name']}", step["dose_ratio"])
        found = verify(made, VerifySettings(baselines=("shipped",), images=False)).summary
        ratio, (low, high) = found["measured_dose_ratio_to_shipped"], found["dose_ratio_interval"]
        chosen = "{fan} fan, gantry {gantry_start_deg:g} to {gantry_stop_deg:g}, "
        chosen += "{voltage_kv:g} kV, foil {foil}"
        name = f"{label} ({chosen.format(**console)}): measured ({low:.3f} to {high:.3f})"
        yield Figure(name, ratio, at_most=at_most)
        predicted = made.summary["dose_ratio_to_shipped"]
        yield Figure(f"{label}: over the prediction", ratio / predicted, at_least=0.9, at_most=1.1)
        name = f"{label}: ROI bias, against shipped's {found['shipped']['roi_bias_hu']:+.1f}"
        yield Figure(name, found["bias_hu"]["plan"], "HU")
    for case in ("lung", "abdomen"):
        options = cases.options(case, device="none", search_protocol=True, see="body")
        summary = plan(cases.case(case), options).summary
        yield Figure(f"{case}, none, seeing the body: predicted", summary["dose_ratio_to_shipped"])
