"""The whole loop, through real server, controller and scanner processes."""

import json

import numpy as np
import pytest

from ffmservice.geometry.resampling import resample
from ffmservice.geometry.scanner import scanner_preset
from ffmservice.intake.reader import read_case
from ffmservice.planning.options import PlanOptions
from ffmsim.console import SETUP, run_loop
from ffmsim.phantoms import phantom
from ffmsim.verification import VerifySettings

SCANNER = scanner_preset("truebeam-thorax").with_protocol(frames=120, frame_rate_hz=2)
SETTINGS = VerifySettings(repeats=6, pixel_mm=6, histories=150_000, baselines=(), images=False)


def read_json(path):
    return json.loads(path.read_text())


@pytest.mark.slow
@pytest.mark.parametrize("device", ["wedge", "fluid", "aperture"])
def test_from_a_pilot_to_a_measured_saving(device, tmp_path):
    case = phantom("thorax", 6)
    options = PlanOptions(roi="PTV", scanner=SCANNER, device=device, voxel_mm=14)
    plan, _ = run_loop(tmp_path, case, options, SETTINGS, print)
    summary, found = plan.summary, read_json(tmp_path / "plan" / "verification.json")
    assert 0.01 < summary["pilot_dose_msv"] / summary["effective_dose_msv"] < 0.08

    record = read_json(tmp_path / "delivery.json")
    assert len(record["frames"]) == 120
    assert record["schedule_digest"] == found["schedule_digest"]
    assert record["dose"]["effective_dose_msv"] == pytest.approx(
        found["planned_dose_msv"], rel=0.02
    )

    assert found["delivered"] and found["settings"]["physics"]["scatter"]
    assert found["simulated_dose_msv"] == pytest.approx(found["planned_dose_msv"], rel=0.08)
    assert found["saving_interval"][0] > 0
    assert found["measured_saving"] > 0.75 * found["predicted_saving"]

    image = read_case([tmp_path / "scan" / "ct"]).ct
    today = SETUP.patient(case.ct, case.isocenters[0].position_mm, "HFS")
    truth, planned = (resample(ct, image.grid, -1000) for ct in (today, case.ct))
    error, error_if_unmoved = (
        np.abs(image.values - hu)[truth > -900].mean() for hu in (truth, planned)
    )
    assert error < min(50, error_if_unmoved / 1.5)
