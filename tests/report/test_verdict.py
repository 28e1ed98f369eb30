"""The verdict never claims more than the figures allow."""

import numpy as np
import pytest

from ffmservice.report.verdict import verdict_of
from ffmservice.report.verification import Measured

BETTER = "At equal dose, this plan has 20% less noise than the conventional scan."


def summary(gain=1.5625, plan_msv=2.0, **changes):
    def scan(msv, lungs_mgy, breasts_mgy):
        organs = {"lungs": lungs_mgy, "breasts": breasts_mgy, "red_marrow": 0.01 * lungs_mgy**2}
        return {"effective_dose_msv": msv, "noise_hu": 10.0, "organ_doses_mgy": organs}

    baseline = scan(2.0, 4.0, 4.0)
    options = {"noise_ratio": 1.5, "roi_share": 0.9, "roi_margin_mm": 10, "scatter": True}
    return {
        "effective_dose_msv": plan_msv,
        "gain": {"conventional": gain},
        "bone_gain": 1.21,
        "gain_method": "fast engine",
        "goal": "least-noise",
        "reconstruction": "stock",
        "gain_by_reconstruction": {"statistical": {"conventional": 1.1}},
        "pilot_dose_msv": 0.0,
        "total_mas": 500.0,
        "protocol_mas": 270.0,
        "scans": {
            "plan": scan(plan_msv, 5.0, 2.0),
            **dict.fromkeys(("conventional", "protocol", "uniform"), baseline),
        },
        "provenance": {"options": options},
        **dict.fromkeys(("peak_gain", "ideal_gain", "refinement", "search")),
        **changes,
    }


def judged(summary, measured=None, deliverable=True, noise_ratios=(0.8, 1.0)):
    return verdict_of(summary, deliverable, measured, np.array(noise_ratios))


def measured(low, high, **settings):
    return Measured(
        schedule_digest="",
        predicted_gain=1.5625,
        measured_gain=(low + high) / 2,
        interval=(low, high),
        planned_dose_msv=2,
        simulated_dose_msv=2,
        scans={},
        settings={"repeats": 4, "pixel_mm": 3, "reconstruction": "stock", **settings},
        warnings=[],
    )


@pytest.mark.parametrize(
    ("changes", "tone", "words"),
    [
        ({}, "better", BETTER),
        ({"goal": "least-dose"}, "better", "At equal noise, this plan gives 36% less dose"),
        ({"goal": "least-peak-noise", "peak_gain": 4.0}, "better", "50% less peak noise"),
        ({"gain": 1.005}, "doubtful", "no better than"),
        ({"gain": 0.64}, "worse", "25% more noise"),
        ({"plan_msv": 2.5}, "better", "At equal weighted dose"),
        ({"pilot_dose_msv": 3.0, "gain_after_pilot": 0.64}, "worse", "With its pilot counted"),
        (
            {"gain": 1.05, "refinement": {"gain_standard_error": {"conventional": 0.03}}},
            "doubtful",
            "no better than",
        ),
    ],
)
def test_the_headline_follows_the_prediction(changes, tone, words):
    verdict = judged(summary(**changes))
    assert verdict.tone == tone
    assert words in verdict.headline


@pytest.mark.parametrize(
    ("interval", "tone", "words"),
    [
        ((1.5, 1.6), "better", BETTER),
        ((1.7, 1.8), "better", BETTER),
        ((1.2, 1.3), "doubtful", "measured a gain of 1.25, short of the predicted 1.56"),
        ((0.9, 1.7), "doubtful", "did not confirm"),
        ((0.8, 0.9), "worse", "measured a loss"),
    ],
)
def test_a_measurement_can_overrule_the_prediction(interval, tone, words):
    verdict = judged(summary(), measured(*interval))
    assert verdict.tone == tone
    assert words in verdict.headline


@pytest.mark.parametrize(
    ("settings", "start"),
    [
        ({"setup": {"shift_mm": [0, 0, 0]}, "physics": {"scatter": True}}, "The simulator"),
        ({"setup": {"shift_mm": [5, 0, 0]}}, "With a set-up error, the"),
        ({"physics": {"electronic_noise": False}}, "With no electronic noise, the"),
        ({"reconstruction": "statistical"}, "With a statistical reconstruction, the"),
    ],
)
def test_an_unusual_verification_says_how(settings, start):
    assert judged(summary(), measured(1.5, 1.6, **settings)).findings[-1].startswith(start)


def test_a_reference_device_is_never_a_success():
    verdict = judged(summary(), deliverable=False)
    assert verdict.tone == "doubtful"
    assert verdict.headline.startswith("A reference that no device can deliver.")
    assert "mAs" not in " ".join(verdict.findings)


def test_the_findings_name_what_the_gain_costs():
    findings = " ".join(judged(summary(plan_msv=2.5, goal="least-dose")).findings)
    assert "lungs (5.00 mGy, +25%) and breasts (2.00 mGy, −50%)" in findings
    assert "loses faster, the gain is 1.21." in findings
    assert "500 mAs; the protocol’s is 270 mAs" in findings
    assert "In ICRP 103 effective dose, the plan gives 25% more" in findings
    assert "accepting more noise is not counted as gain" in findings


def test_noise_away_from_the_roi_is_owned_up_to():
    findings = " ".join(judged(summary(), noise_ratios=[0.8] * 75 + [1.4] * 25).findings)
    assert "In 25% of the scanned body the image is noisier" in findings
    assert "+40%" in findings
    assert "noisier" not in " ".join(judged(summary()).findings)


def test_a_refined_gain_stands_beside_the_one_that_its_hounsfield_units_give():
    refined = summary(refinement={"gain_standard_error": {"conventional": 0.01}})
    refined["scans"]["plan"]["noise_hu"] = 12.5
    assert "by which the gain is 0.64." in " ".join(judged(refined).findings)
