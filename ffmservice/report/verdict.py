"""The verdict on a modulator, against the conventional scan. A plan of 0.1.0 has no other."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.report.lead import EVEN, Summary
from ffmservice.report.verification import Measured
from ffmservice.report.wording import change, less_or_more, organ_name, plain, significant

Tone = Literal["better", "doubtful", "worse"]

NOTABLE_SHORTFALL = 0.1
RECONSTRUCTIONS = {
    "stock": "the scanner’s stock FDK",
    "statistical": "a statistical reconstruction",
}


@dataclass(frozen=True)
class Verdict:
    tone: Tone
    headline: str
    findings: list[str]
    """What the headline means for the patient, and whatever qualifies it."""
    saving: str = ""
    """What stands directly under the headline."""


def verdict_of(
    summary: Summary, deliverable: bool, measured: Measured | None, noise_ratios: Array
) -> Verdict:
    """`noise_ratios` is the plan's noise over the conventional scan's, across the scanned body."""
    tone, headline = _headline(summary)
    if measured and tone == "better":
        tone, headline = _once_measured(headline, measured, simulator(summary, measured))
    if not deliverable:
        tone = "doubtful" if tone == "better" else tone
        headline = f"A reference that no device can deliver. {headline}"
    findings = [
        *(() if "steps" in summary else _meaning(summary)),
        *_qualifications(summary),
        *_prices(summary, deliverable, noise_ratios),
        _measurement(summary, measured),
    ]
    return Verdict(tone, headline, findings)


def has_own_weights(summary: Summary) -> bool:
    """Whether "equal dose" is by the user's sensitivity, so that effective doses differ."""
    doses = [summary["scans"][name]["effective_dose_msv"] for name in ("conventional", "uniform")]
    return not all(math.isclose(summary["effective_dose_msv"], d, rel_tol=1e-4) for d in doses)


def task_of(summary: Summary) -> str:
    """Release 0.1.0 planned for soft tissue only."""
    return summary.get("task", "soft-tissue").replace("-", " ")


def organ_extremes(plan: Summary, baseline: Summary) -> str:
    """Of two of the summary's `scans`: the organs whose dose rises most and falls most."""
    ours, theirs = plan["organ_doses_mgy"], baseline["organ_doses_mgy"]
    moved = [name for name, mgy in theirs.items() if mgy and abs(ours[name] / mgy - 1) >= EVEN]
    moved.sort(key=lambda name: ours[name] - theirs[name])
    extremes = [name for name in moved[-1:] if ours[name] > theirs[name]]
    extremes += [name for name in moved[:1] if ours[name] < theirs[name]]
    return " and ".join(
        f"{organ_name(name)} ({significant(ours[name])} mGy, {change(ours[name] / theirs[name])})"
        for name in extremes
    )


def _headline(summary: Summary) -> tuple[Tone, str]:
    gain, noise, lead = summary["gain"]["conventional"], "noise", "At"
    dose = "weighted dose" if has_own_weights(summary) else "dose"
    if summary["peak_gain"]:
        gain, noise = summary["peak_gain"], "peak noise"
    if summary["pilot_dose_msv"]:
        gain *= summary["gain_after_pilot"] / summary["gain"]["conventional"]
        lead = "With its pilot counted, and at"
    refinement = summary["refinement"]
    error = refinement["gain_standard_error"]["conventional"] if refinement else 0.0
    if abs(gain - 1) <= max(EVEN, 2 * error):
        return (
            "doubtful",
            f"{lead} equal {dose}, this plan is no better than the conventional scan.",
        )
    if summary["goal"] == "least-dose":
        claim = f"{lead} equal noise, this plan gives {less_or_more(1 / gain)} {dose}"
    else:
        quieter = gain**-0.5
        unadjusted = gain == summary["gain"]["conventional"] and not refinement
        if unadjusted and summary.get("noise_model") == "full":  # variance is not 1/dose there
            ours, theirs = (summary["scans"][name]["noise_hu"] for name in ("plan", "conventional"))
            quieter = ours / theirs
        claim = f"{lead} equal {dose}, this plan has {less_or_more(quieter)} {noise}"
    if gain < 1:
        return "worse", f"Worse than the conventional scan. {claim}."
    return "better", f"{claim} than the conventional scan."


def _once_measured(headline: str, measured: Measured, simulator: str) -> tuple[Tone, str]:
    """A predicted gain stands only as far as the simulator bears it out."""
    low, high = measured.interval
    if high < 1:
        return "worse", f"A gain is predicted. {simulator} measured a loss."
    if low <= 1:
        return "doubtful", f"A gain is predicted. {simulator} did not confirm it."
    if 1 - 1 / high < (1 - NOTABLE_SHORTFALL) * (1 - 1 / measured.predicted_gain):
        return "doubtful", (
            f"{simulator} measured a gain of {measured.measured_gain:.2f}, short of the "
            f"predicted {measured.predicted_gain:.2f}."
        )
    return "better", headline


def simulator(summary: Summary, measured: Measured) -> str:
    """The start of a sentence, with whatever was unusual about the verification."""
    settings = measured.settings
    unusual = [f"no {effect}" for effect in settings.effects(simulated=False)]
    if settings.setup_errors:
        unusual.append("a set-up error")
    if settings.reconstruction != summary["reconstruction"]:
        unusual.append(RECONSTRUCTIONS[settings.reconstruction])
    return f"With {' and '.join(unusual)}, the simulator" if unusual else "The simulator"


def _meaning(summary: Summary) -> Iterator[str]:
    ours, protocol = summary["scans"]["plan"], summary["scans"]["protocol"]
    gain = summary["gain"]["conventional"]

    def beside_protocol(key: str, unit: str) -> str:
        ratio = ours[key] / protocol[key]
        relation = "the same as" if abs(ratio - 1) < 0.005 else f"{less_or_more(ratio)} than"
        theirs = "" if abs(ratio - 1) < 0.005 else f" ({significant(protocol[key])} {unit})"
        return f"{significant(ours[key])} {unit}, {relation} with the protocol{theirs}"

    yield (
        f"As scheduled, the effective dose is {beside_protocol('effective_dose_msv', 'mSv')}. "
        f"The noise is {beside_protocol('noise_hu', 'HU')}."
    )
    if summary["goal"] == "least-dose":
        allowed = summary["provenance"]["options"]["noise_ratio"] or 1.0
        level = (
            "the protocol’s noise"
            if allowed == 1
            else f"{plain(allowed)} times the protocol’s noise"
        )
        caveat = " The dose saved by accepting more noise is not counted as gain." * (allowed > 1)
        yield f"The goal was the least dose at {level}.{caveat}"
    elif summary["goal"] == "least-noise" and gain > 1 + EVEN:
        yield (
            f"The goal was the least noise, so the gain of {gain:.2f} is spent on the image. Spent "
            f"on dose, it would be {less_or_more(1 / gain)} dose than the conventional scan at "
            f"equal noise{', the pilot aside' * bool(summary['pilot_dose_msv'])}."
        )


def _qualifications(summary: Summary) -> Iterator[str]:
    gain = summary["gain"]["conventional"]
    if task_of(summary) == "soft tissue":
        yield (
            "Gain and noise are at equal soft-tissue contrast. For the contrast of bone, which a "
            f"harder beam loses faster, the gain is {summary['bone_gain']:.2f}."
        )
    if summary["refinement"]:
        ours, theirs = (summary["scans"][name]["noise_hu"] for name in ("plan", "conventional"))
        yield (
            "The gains are those of an iterative statistical reconstruction. Noise in HU and the "
            "noise maps are the fast engine’s approximation, by which the gain is "
            f"{(theirs / ours) ** 2:.2f}."
        )
    if peak := summary["peak_gain"]:
        yield (
            f"The plan aims at the ROI’s noisiest voxel. There it gains {peak:.2f} over a "
            f"conventional scan with the same aim; in mean variance its gain is {gain:.2f}."
        )
    if pilot_msv := summary["pilot_dose_msv"]:
        yield (
            f"The pilot took a further {significant(pilot_msv)} mSv, which the conventional scan "
            f"does not need. That brings the gain from {gain:.2f} to "
            f"{summary['gain_after_pilot']:.2f}. The tables and maps leave the pilot out."
        )
    if has_own_weights(summary):
        theirs = summary["scans"]["conventional"]["effective_dose_msv"]
        yield (
            "Doses are made equal by your own sensitivity weights. In ICRP 103 effective dose, the "
            f"plan gives {less_or_more(summary['effective_dose_msv'] / theirs)} than the "
            "conventional scan that it is compared with."
        )


def _prices(summary: Summary, deliverable: bool, noise_ratios: Array) -> Iterator[str]:
    """What the gain does not tell: noise away from the ROI, each organ's dose, the tube's load."""
    if (noisier := noise_ratios > 1 + EVEN).sum() >= max(1, EVEN * noisier.size):
        worst = change(float(np.percentile(noise_ratios, 99)))
        yield (
            f"In {noisier.mean():.0%} of the scanned body the image is noisier than the "
            f"conventional scan’s; the 99th percentile is {worst}."
        )
    if listed := organ_extremes(summary["scans"]["plan"], summary["scans"]["conventional"]):
        yield f"Against the conventional scan, organ dose moves most in {listed}."
    if deliverable:
        yield (
            f"The tube load is {significant(summary['total_mas'])} mAs; the protocol’s is "
            f"{significant(summary['protocol_mas'])} mAs."
        )


def _measurement(summary: Summary, measured: Measured | None) -> str:
    if not measured:
        return "All of this is predicted. No simulated scan has verified this schedule."
    low, high = measured.interval
    predicted = measured.predicted_gain
    place = "below" if predicted < low else "above" if predicted > high else "inside"
    return (
        f"{simulator(summary, measured)} measured a gain of "
        f"{measured.measured_gain:.2f} (95% interval {low:.2f} to {high:.2f}). The predicted "
        f"{predicted:.2f} lies {place} that interval."
    )
