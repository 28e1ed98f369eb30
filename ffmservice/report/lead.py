"""What the report and the terminal say first: the plan beside the protocol in use today."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ffmservice.report.wording import less_or_more

Summary = Mapping[str, Any]

EVEN = 0.01
"""Ratios as close to 1 as this count as no change."""
_MANY_TIMES = 1.5
_NOTICEABLY_QUIETER = 0.97


@dataclass(frozen=True)
class Lead:
    """Each ratio is the plan's over the baseline's, and doses count any pilot."""

    given: float
    """The effective dose, as scheduled."""
    at_equal_noise: float
    headline: str
    """The dose and the noise that the patient really gets."""
    saving: str
    """What is saved at equal noise, and how to take that as dose."""


def lead_of(summary: Summary) -> Lead:
    """Against `shipped`; release 0.1.0 knew only `protocol`, which has the plan's length."""
    kind = "shipped" if "shipped" in summary["scans"] else "protocol"
    name = "the shipped protocol" if kind == "shipped" else "the protocol"
    ours, theirs = summary["scans"]["plan"], summary["scans"][kind]
    with_pilot = 1 + summary["pilot_dose_msv"] / ours["effective_dose_msv"]
    given = with_pilot * ours["effective_dose_msv"] / theirs["effective_dose_msv"]
    key, noun = ("roi_noise_hu", "ROI noise") if kind == "shipped" else ("noise_hu", "noise")
    noise, needed = ours[key] / theirs[key], with_pilot / summary["gain"][kind]

    subject = "With its pilot, this plan" if summary["pilot_dose_msv"] else "This plan"
    dose, joint = _amount(given, "dose")
    headline = f"{subject} gives {dose} {joint} {name}, with {_amount(noise, noun)[0]}."
    if abs(needed - 1) <= EVEN:
        saving = "At equal noise it saves nothing."
    else:
        verb = "needs" if abs(noise - 1) <= EVEN else "would need"
        saving = f"At equal noise it {verb} {needed:.0%} of {name}’s dose."
    if needed < 1 - EVEN and noise < _NOTICEABLY_QUIETER and summary["goal"] != "least-dose":
        saving += " To take that saving as dose, plan again with --goal least-dose."
    elif noise > 1 + EVEN and given < needed - EVEN:
        saving += " The rest of the drop in dose is paid for with noise."
    return Lead(given, needed, headline, saving)


def _amount(ratio: float, noun: str) -> tuple[str, str]:
    """The words, and the one that joins them to what they are compared with."""
    if abs(ratio - 1) <= EVEN:
        return f"the same {noun}", "as"
    if ratio >= _MANY_TIMES:
        return f"{ratio:.1f} times the {noun}", "of"
    return f"{less_or_more(ratio)} {noun}", "than"
