"""`ffm verify`: its statistics, and its agreement with the planner."""

import json
from dataclasses import replace

import numpy as np
import pytest

from ffmservice.geometry.scanner import scanner_preset
from ffmservice.planning.model.scan_model import ScanModel
from ffmservice.planning.options import PlanOptions
from ffmservice.planning.planner import build_model, plan, plan_model
from ffmservice.planning.storage import save_plan
from ffmsim.phantoms import phantom
from ffmsim.scanner.protocols import protocol_scan
from ffmsim.scanner.scan import Physics
from ffmsim.scanner.subject import Setup
from ffmsim.verification import VerifySettings, verify
from ffmsim.verification.statistics import dose_factor, variance_ratio, weighted_variance
from tests.support import ffm

CLEAN = Physics(scatter=False, electronic_noise=False)
QUICK = VerifySettings(
    repeats=8, pixel_mm=5, histories=150_000, baselines=(), physics=CLEAN, images=False
)
THORAX = scanner_preset("truebeam-thorax").with_protocol(frames=180, frame_rate_hz=3)
ORBITS = {
    "tilted helix": scanner_preset("diagnostic-ct").with_protocol(
        frames=90, frame_rate_hz=90, pitch=1.7, tilt_deg=12
    ),
    "one row": THORAX.changed(detector=THORAX.detector.changed(rows=1, row_pitch_mm=3)),
}
FLAGS = "--repeats", 4, "--pixel-mm", 8, "--histories", 20_000


@pytest.fixture(scope="module")
def scene():
    return build_model(phantom("thorax", 5), PlanOptions(roi="PTV", scanner=THORAX, voxel_mm=12))


def planned(scene, **changes):
    return plan_model(
        ScanModel(scene.transport, scene.acquisition, scene.options.changed(**changes))
    )


@pytest.fixture(scope="module")
def wedge(scene):
    return planned(scene)


@pytest.fixture
def folder(wedge, tmp_path):
    save_plan(wedge, tmp_path / "plan")
    return tmp_path / "plan"


@pytest.mark.parametrize("paired", [0.0, 0.9])
def test_intervals_hold_the_truth_19_times_in_20(paired):
    rng, hits = np.random.default_rng(0), np.zeros(2)
    for _ in range(600):
        # Runs of eight points share their noise, as neighbouring voxels do.
        first, other = np.repeat(rng.standard_normal((2, 40, 8)), 8, axis=1)
        second = paired * first + np.sqrt(1 - paired**2) * other
        weights = rng.uniform(0.5, 1.5, len(first))
        intervals = (
            weighted_variance(5 + first, weights).positive_interval,
            variance_ratio(2 * first, second, weights, 0.0).positive_interval,
        )
        hits += [low < truth < high for truth, (low, high) in zip((1, 4), intervals, strict=True)]
    assert np.all((hits / 600 > 0.925) & (hits / 600 < 0.985))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "finer"),
    [
        ({}, {}),
        # Free bins differ so much in fluence that their dose needs more photons to be known to 2%.
        ({"device": "ideal"}, {"histories": 600_000}),
        # Weights can follow the counts only if the half-fan's overlap is many pixels wide.
        # Through hardening wedges they also bias this phantom's ROI by about 10 HU.
        (
            {"reconstruction": "statistical", "device_settings": {"hardening": False}},
            {"pixel_mm": 3},
        ),
    ],
    ids=["wedge", "ideal", "statistical"],
)
def test_the_measured_saving_is_the_predicted_one(scene, wedge, changes, finer):
    chosen = planned(scene, **changes) if changes else wedge
    assert_true_saving(verify(chosen, QUICK.changed(**finer)).summary)


@pytest.mark.slow
@pytest.mark.parametrize("orbit", ORBITS)
def test_the_saving_is_true_on_other_orbits(orbit):
    options = PlanOptions(roi="PTV", scanner=ORBITS[orbit], voxel_mm=16)
    assert_true_saving(verify(plan(phantom("pelvis", 6, "FFP"), options), QUICK).summary)


def assert_true_saving(found):
    assert found["predicted_saving"] > 0.1
    assert found["measured_saving"] == pytest.approx(found["predicted_saving"], rel=0.25)
    assert found["saving_interval"][0] > 0
    assert found["simulated_dose_msv"] == pytest.approx(found["planned_dose_msv"], rel=0.06)
    assert max(map(abs, found["bias_hu"].values())) < 15
    assert not found["warnings"]


def test_the_conventional_scan_gains_nothing_over_itself_at_any_dose(wedge):
    conventional = wedge.baselines["conventional"]
    doubled = replace(conventional, current_ma=2 * conventional.current_ma)
    found = verify(wedge, QUICK, delivered=doubled).summary
    low, high = found["interval"]
    assert low < 1 < high < 1.04
    assert found["simulated_dose_msv"] > 1.5 * found["planned_dose_msv"]
    assert any("does not exclude zero" in warning for warning in found["warnings"])


@pytest.mark.slow
def test_the_saving_and_the_detectability_of_bone_are_the_predicted_ones(scene):
    chosen = planned(scene, task="bone", lesion={"diameter_mm": 12, "contrast_hu": 30})
    found = verify(chosen, QUICK.changed(physics=Physics(), pixel_mm=2.5)).summary
    assert found["task"] == "bone"
    assert found["measured_saving"] == pytest.approx(found["predicted_saving"], abs=0.03)
    lesion = found["detectability"]
    for key in ("d_prime", "conventional_d_prime"):
        assert lesion[f"measured_{key}"] == pytest.approx(lesion[f"predicted_{key}"], rel=0.1)


@pytest.mark.parametrize("share", [0, 0.3, 1])
def test_the_dose_factor_gives_equal_noise(share):
    factor = dose_factor(2.5, share)
    assert (1 - share) / factor + share / factor**2 == pytest.approx(1 / 2.5)


@pytest.mark.slow
def test_a_scan_needs_its_own_dose_on_any_geometry_and_with_electronic_noise(wedge):
    place = wedge.program.acquisition.isocenter_mm, "HFS"
    noisy = THORAX.changed(detector=THORAX.detector.changed(electronic_noise_kev=1500))
    bowtie = wedge.baselines["protocol"]
    ours = replace(bowtie, device=type(bowtie.device)(bowtie.device.settings, noisy))
    # The same rays, from other views onto a farther panel, whose pixels are binned differently.
    panel = noisy.detector.changed(
        columns=64, column_pitch_mm=0.388 * 16 * 1.2, offset_mm=192, electronic_noise_kev=6000,
        row_pitch_mm=0.388 * 1.2,
    )  # fmt: skip
    other = noisy.changed(source_detector_mm=1800, detector=panel).with_protocol(start_angle_deg=7)
    shipped = protocol_scan(other, *place, dose_share=0.4)
    field_mm = ours.acquisition.field_mm
    shipped = replace(shipped, acquisition=replace(shipped.acquisition, field_mm=field_mm))
    settings = QUICK.changed(physics=Physics(scatter=False), baselines=("shipped",), repeats=16)
    found = verify(wedge, settings, delivered=ours, shipped=shipped).summary
    assert found["shipped"]["electronic_share"] > 0.4
    low, high = found["dose_ratio_interval"]
    assert 0.9 < low < 1 < high < 1.1


@pytest.mark.slow
def test_a_truncated_short_scan_is_compared_with_the_half_fan():
    spotlight = scanner_preset("truebeam-spotlight")
    spotlight = spotlight.with_protocol(frames=100, frame_rate_hz=3, kvp=100)
    case = phantom("pelvis", 6)
    chosen = plan(case, PlanOptions(roi="PTV", scanner=spotlight, shipped=THORAX, voxel_mm=16))
    # With 8 repeats, the measurement's own interval would be as wide as the tolerance.
    settings = QUICK.changed(physics=Physics(), baselines=("shipped",), repeats=128)
    found = verify(chosen, settings).summary
    assert found["scans"]["plan"]["truncated_views"] > 0.5
    assert found["shipped"]["truncated_views"] == 0
    assert abs(found["bias_hu"]["plan"]) < 30
    assert abs(found["shipped"]["roi_bias_hu"]) < 10
    low, high = found["dose_ratio_interval"]
    assert low < found["measured_dose_ratio_to_shipped"] < high < 0.5
    predicted = found["predicted_dose_ratio_to_shipped"]
    assert found["measured_dose_ratio_to_shipped"] == pytest.approx(predicted, rel=0.1)


def test_a_patient_far_from_where_they_were_planned_loses_the_gain(wedge):
    found = verify(wedge, QUICK.changed(setup=Setup(shift_mm=(-70, 0, 40)))).summary
    assert found["interval"][1] < 0.95 * found["predicted_gain"]


@pytest.mark.slow
def test_the_command_writes_its_files_and_keeps_earlier_ones(folder):
    (folder / "report.html").write_text("")
    result = ffm("verify", folder, *FLAGS, "--json")
    assert result.returncode == 0, result.stderr
    text = (folder / "verification.json").read_text()
    found = json.loads(text)
    assert found == json.loads(result.stdout)
    assert found["interval"][0] < found["measured_gain"] < found["interval"][1]
    assert set(found["bias_hu"]) == {"plan", "conventional", "protocol", "uniform"}
    assert found["settings"]["physics"]["scatter"]
    assert f"{found['measured_gain']:.2f}" in (folder / "report.html").read_text()
    with np.load(folder / "verification.npz") as images:
        inside = images["weighted_axial"]
        both = [images[f"{name}_axial_hu"][inside] for name in ("plan", "truth")]
        assert np.corrcoef(both)[0, 1] > 0.95

    again = ffm("verify", folder, *FLAGS)
    assert (again.returncode, "--overwrite" in again.stderr) == (2, True)
    assert (folder / "verification.json").read_text() == text


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (("--repeats", 1), "repeats"),
        (("--shift-mm", "5"), "three numbers"),
        (("--patient", "pelvis"), "frame of reference"),
        (("--delivery", "summary.json"), "no delivery record"),
    ],
)
def test_bad_input_is_refused_and_leaves_nothing(folder, flags, said):
    before = set(folder.iterdir())
    result = ffm("verify", ".", *flags, cwd=folder)
    assert (result.returncode, said in result.stderr) == (2, True), result.stderr
    assert set(folder.iterdir()) == before


def test_a_planned_schedule_can_be_scanned(folder, tmp_path):
    flags = "--schedule", folder, "--output", "rtk", "--pixel-mm", 10, "--json"
    result = ffm("simulate", "scan", "thorax", *flags, "--out", tmp_path / "scan")
    assert result.returncode == 0, result.stderr
    planned_mas = json.loads((folder / "summary.json").read_text())["total_mas"]
    assert json.loads(result.stdout)["total_mas"] == pytest.approx(planned_mas)
    assert {path.name for path in (tmp_path / "scan").iterdir()} == {"rtk", "scan.json"}
