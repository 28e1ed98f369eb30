"""The tutorial's commands run, print what it shows, and bear out what it says."""

import json
import re

import pytest

from benchmarks.measure.tutorial import PAGE, as_printed


def words(text):
    """Without the numbers, whose last digits vary with the date and the processor."""
    return re.sub(r"[+-]?\d[\d.]*", "#", text).split()


@pytest.mark.slow
def test_the_tutorial_leads_to_a_verified_plan(tmp_path):
    def stored(name):
        return json.loads((tmp_path / name).read_text("utf-8"))

    shown, printed = PAGE.read_text("utf-8"), as_printed(tmp_path)
    assert words(printed) == words(shown), "`make bench ONLY=tutorial` brings the page up to date"
    assert (tmp_path / "wedge/report.pdf").read_bytes().startswith(b"%PDF")
    unmodified = stored("unmodified/summary.json")
    assert unmodified["console"]["fan"] == "Full"
    assert unmodified["dose_ratio_to_shipped"] < 0.5
    verified = stored("today/verification.json")
    assert verified["saving_interval"][0] > 0.15
    assert verified["measured_saving"] == pytest.approx(verified["predicted_saving"], abs=0.03)
