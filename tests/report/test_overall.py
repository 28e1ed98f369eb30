"""The first words never pass off a saving at equal noise as the dose given."""

import pytest

from ffmservice.report.lead import lead_of
from ffmservice.report.overall import overall_verdict
from ffmservice.report.verdict import Verdict
from ffmservice.report.verification import Measured


def summary(msv=1.6, noise_hu=15.0, ratio=0.45, **changes):
    def scan(msv, noise_hu):
        doses = {"organ_doses_mgy": {"lungs": 2 * msv}, "peak_dose_mgy": 10 * msv}
        return {"effective_dose_msv": msv, "roi_noise_hu": noise_hu, **doses}

    return {
        "scans": {"plan": scan(msv, noise_hu), "shipped": scan(2.0, 20.0)},
        "gain": {"shipped": 1 / ratio, "conventional": 0.8},
        "dose_ratio_to_shipped": ratio,
        "goal": "least-noise",
        "reconstruction": "stock",
        "pilot_dose_msv": 0.0,
        "field_of_view": {"shows_less_of": []},
        "course": None,
        **changes,
    }


def measured(low, high):
    gains = {"predicted_gain": 0.8, "measured_gain": 0.8, "interval": (0.7, 0.9)}
    return Measured(
        schedule_digest="",
        planned_dose_msv=2,
        simulated_dose_msv=2,
        scans={},
        settings={"repeats": 4, "pixel_mm": 3, "reconstruction": "stock"},
        warnings=[],
        measured_dose_ratio_to_shipped=(low + high) / 2,
        dose_ratio_interval=(low, high),
        **gains,
    )


@pytest.mark.parametrize(
    ("changes", "tone", "headline", "saving"),
    [
        ({}, "better", "20% less dose than the shipped protocol, with 25% less ROI noise", "45%"),
        ({"msv": 0.9, "noise_hu": 20}, "better", "55% less dose", "it needs 45%"),
        ({"msv": 0.1, "noise_hu": 60}, "better", "3.0 times the ROI noise", "paid for with noise"),
        ({"msv": 7.6, "noise_hu": 7}, "doubtful", "3.8 times the dose of", "would need 45%"),
        ({"msv": 2, "noise_hu": 20, "ratio": 1}, "doubtful", "the same dose as", "saves nothing"),
        ({"noise_hu": 25, "ratio": 1.25}, "worse", "Worse than the shipped", "would need 125%"),
        ({"pilot_dose_msv": 0.8}, "doubtful", "its pilot, this plan gives 20% more dose", "68%"),
    ],
)
def test_the_headline_is_the_dose_given(changes, tone, headline, saving):
    verdict = overall_verdict(summary(**changes), True, None, None)
    assert (verdict.tone, headline in verdict.headline) == (tone, True)
    assert saving in verdict.saving
    assert "less dose" not in verdict.saving


def test_it_says_how_to_take_the_saving_only_while_there_is_one_to_take():
    assert "--goal least-dose" in lead_of(summary()).saving
    for changes in ({"goal": "least-dose"}, {"msv": 0.9, "noise_hu": 20}, {"ratio": 1.2}):
        assert "--goal" not in lead_of(summary(**changes)).saving


def test_a_summary_without_a_shipped_scan_is_set_beside_the_protocol():
    old = summary()
    for key in ("scans", "gain"):
        old[key]["protocol"] = old[key].pop("shipped")
    for scan in old["scans"].values():
        scan["noise_hu"] = scan.pop("roi_noise_hu")
    assert "20% less dose than the protocol, with 25% less noise" in lead_of(old).headline


@pytest.mark.parametrize(
    ("interval", "tone", "words"),
    [
        ((0.44, 0.48), "better", "This plan gives"),
        ((0.6, 0.7), "doubtful", "The simulator measured less than the predicted saving"),
        ((0.4, 1.1), "doubtful", "The simulator did not confirm"),
        ((1.1, 1.2), "worse", "The simulator measured a loss"),
    ],
)
def test_a_measurement_can_overrule_the_saving(interval, tone, words):
    verdict = overall_verdict(summary(), True, measured(*interval), None)
    assert (verdict.tone, verdict.headline.startswith(words)) == (tone, True)
    assert f"measured {sum(interval) / 2:.0%} of the shipped" in verdict.findings[-1]


def test_a_modulator_that_adds_nothing_does_not_hide_behind_the_protocols_saving():
    verdict = overall_verdict(summary(), True, None, Verdict("worse", "Worse than that.", []))
    assert verdict.tone == "doubtful"
    assert verdict.findings[0].endswith("Worse than that.")
