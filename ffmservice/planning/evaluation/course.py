"""The imaging dose of a whole treatment, with one scan in each fraction."""

from collections.abc import Mapping
from typing import Any

from ffmservice.planning.model.anatomy import MILLI
from ffmservice.planning.model.facts import Facts
from ffmservice.planning.options import PlanOptions

TG180_SHARE = 0.05
"""AAPM TG-180: above this share of the prescription, imaging dose belongs in the treatment plan."""


def course(options: PlanOptions, facts: Facts, scans: Mapping[str, Any]) -> dict[str, Any] | None:
    """From the summary's `scans`; None where the number of fractions is not known."""
    fractions = options.fractions or facts.fractions
    if not fractions:
        return None
    prescription_gy = options.prescription_gy or facts.prescription_gy
    threshold_gy = prescription_gy and TG180_SHARE * prescription_gy

    def totals(scan: Mapping[str, Any]) -> dict[str, Any]:
        organs = {name: fractions * mgy / MILLI for name, mgy in scan["organ_doses_mgy"].items()}
        peak_gy = fractions * scan["peak_dose_mgy"] / MILLI
        return {
            "effective_dose_msv": fractions * scan["effective_dose_msv"],
            "organ_doses_gy": organs,
            "peak_dose_gy": peak_gy,
            "over_threshold": threshold_gy and max([peak_gy, *organs.values()]) > threshold_gy,
        }

    return {
        "fractions": fractions,
        "fractions_source": "option" if options.fractions else "plan",
        "prescription_gy": prescription_gy,
        "threshold_gy": threshold_gy,
        "plan": totals(scans["plan"]),
        "shipped": totals(scans["shipped"]),
    }
