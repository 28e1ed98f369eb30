"""The whole scan: the device `none`, the search, what must be seen, and the steps from shipped."""

import functools
from dataclasses import replace

import numpy as np
import pytest

from ffmservice import CouchPose, InfeasibleError, load_plan, plan, replan, save_plan
from ffmservice.core.progress import silent
from ffmservice.geometry.scanner import scanner_preset
from ffmservice.planning.model.scan_model import ScanModel
from ffmservice.planning.planner import build_model, fast_scan, plan_model
from ffmservice.planning.search.candidates import orbits, spectra
from ffmservice.planning.search.ranking import Search, search_protocol
from tests.planning.rig import coarse, organ_mgy, plain, planned, thorax

THORAX = scanner_preset("truebeam-thorax")
SMALL = THORAX.changed(machine=THORAX.machine.changed(voltages_kv=(100, 125), foils={}))


@functools.cache
def _wide():
    limits = {"organ_mean_mgy": {"Heart": 1e6}}
    return build_model(
        thorax(), coarse(scanner=SMALL, search_protocol=True, see=["body"], limits=limits)
    )


def model(**changes):
    options = coarse(**{"scanner": SMALL, "search_protocol": True, "device": "none", **changes})
    return ScanModel(_wide().transport, _wide().acquisition, options)


@functools.cache
def searched():
    return plan_model(model(fractions=30, prescription_gy=60))


def roi_noise_hu(made, scan="plan"):
    return made.summary["scans"][scan]["roi_noise_hu"]


def test_without_a_device_or_a_search_the_plan_is_the_protocol_at_a_fitted_length():
    made = plain("none")
    assert (set(made.program.current_ma), set(made.program.pulse_ms)) == ({15}, {20})
    assert made.summary["gain"]["protocol"] == pytest.approx(1, abs=1e-4)
    shipped, fitted, chosen = (step["dose_ratio"] for step in made.summary["steps"])
    assert shipped == 1 > 0.9 > fitted == pytest.approx(chosen, rel=1e-4)


def test_the_shipped_scan_is_the_preset_untouched():
    shipped, fields = plain().baselines["shipped"], plain().fields
    assert shipped.acquisition.scanner == THORAX
    assert np.ptp(shipped.acquisition.field_mm) == pytest.approx(768 * 0.388 / 1.5, abs=0.01)
    assert shipped.exposure_mas.sum() == pytest.approx(270)
    dose_msv = plain().summary["scans"]["shipped"]["effective_dose_msv"]
    assert np.vdot(fields["shipped_fluence"], fields["shipped_dose_per_photon"]) == pytest.approx(
        dose_msv, rel=1e-4
    )
    assert plain().exposure(shipped).effective_dose_msv == pytest.approx(dose_msv)


def test_the_lighter_simulation_of_the_shipped_scan_agrees_with_a_plan_of_that_length():
    z_mm = plain().summary["isocenter_mm"][2]
    long = plan(thorax(), coarse(device="none", scan_range_mm=(z_mm - 99, z_mm + 99)))
    for key in ("effective_dose_msv", "roi_noise_hu"):
        theirs = plain().summary["scans"]["shipped"][key]
        assert long.summary["scans"]["plan"][key] == pytest.approx(theirs, rel=0.03)


def test_the_steps_fall_from_the_shipped_scan_to_the_plan():
    summary = plain().summary
    steps = {step["name"]: step["dose_ratio"] for step in summary["steps"]}
    assert list(steps) == [
        *("shipped", "fitted length", "chosen protocol"),
        *("modulated current", "still filter", "moving device"),
    ]
    assert steps["shipped"] > steps["fitted length"] > steps["modulated current"]
    assert steps["modulated current"] > steps["still filter"] > steps["moving device"]
    assert (
        steps["moving device"]
        == summary["dose_ratio_to_shipped"]
        == pytest.approx(1 / summary["gain"]["shipped"])
    )


def test_the_still_filter_is_what_a_wedge_without_speed_gives():
    still = planned(device_settings={"max_speed_mm_per_s": 0.001}).summary
    assert plain().summary["steps"][4]["dose_ratio"] == pytest.approx(
        still["dose_ratio_to_shipped"], rel=0.015
    )


@pytest.mark.slow
def test_a_floor_that_binds_does_not_hand_the_still_filters_saving_to_motion():
    scanner = THORAX.changed(detector=THORAX.detector.changed(floor_photons_per_mm2=6000))
    steps = plan_model(build_model(thorax(), coarse(scanner=scanner, device="fluid"))).summary[
        "steps"
    ]
    current, still, moving = (step["dose_ratio"] for step in steps[3:])
    assert moving < still < 0.93 * current


def test_the_search_finds_a_short_arc_that_the_console_can_set():
    made, console = searched(), searched().summary["console"]
    assert made.program.violations() == []
    assert console["current_ma"][0] in THORAX.machine.currents_ma
    assert (console["fan"], console["bowtie"], console["frames"]) == ("Full", "Full", 500)
    assert -180 <= console["gantry_start_deg"] == console["gantry_stop_deg"] - 200 <= -20
    assert console["source_start_deg"] == (console["gantry_start_deg"] - 90) % 360
    assert made.summary["dose_ratio_to_shipped"] < 0.85 * made.summary["steps"][1]["dose_ratio"]
    assert made.summary["effective_dose_msv"] <= 1.02 * plain("none").summary["effective_dose_msv"]
    assert "FIELD_OF_VIEW_SMALLER" in made.summary["warning_codes"]
    cut = {
        each["name"]
        for each in made.summary["field_of_view"]["shows_less_of"]
        if each["cut_across"]
    }
    assert "body" in cut


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "count"),
    [
        ({}, 16),
        ({"see": "body", "task": "iodine"}, 2),
        pytest.param({"device": "wedge"}, 16, marks=pytest.mark.slow),
    ],
)
def test_the_search_is_as_good_as_planning_every_candidate_in_full(changes, count):
    named = model(**changes)
    found = search_protocol(named, fast_scan, silent)[2]["gain"]
    every = Search(named, fast_scan)
    candidates = [
        s for orbit in orbits(SMALL, named.options) for s in spectra(orbit, named.options)
    ]
    candidates = [s for s in candidates if s.detector.half_fan or not named.options.see]
    least = min(every.attempt(scanner).price for scanner in candidates)
    assert len(candidates) == count
    assert found > 1.05
    assert found > every.attempt(SMALL).price / least / 1.02


def test_the_body_is_not_cut_where_it_must_be_seen():
    made = plan_model(model(see=["body"]))
    assert made.summary["console"]["fan"] == "Half"
    assert not any(each["cut_across"] for each in made.summary["field_of_view"]["shows_less_of"])
    assert made.summary["search"]["ranked"] == 2


def test_a_lesion_keeps_the_fan_wide_enough_to_show_it():
    center_mm = np.add(plain().summary["isocenter_mm"], (150, 0, 0)).tolist()
    lesion = {"diameter_mm": 10, "contrast_hu": 20, "center_mm": center_mm}
    assert plan_model(model(lesion=lesion)).summary["console"]["fan"] == "Half"


@pytest.mark.slow
def test_the_voltages_are_narrowed_to_those_that_the_machine_lists():
    summary = plan_model(model(search_kvp=(93, 100))).summary
    assert summary["console"]["voltage_kv"] == 100
    assert "VOLTAGE_UNLISTED" in summary["warning_codes"]


@pytest.mark.slow
def test_a_helix_is_searched_for_its_voltage():
    options = coarse(scanner="diagnostic-ct", device="none", task="iodine", scatter=False)
    search = plan(thorax(), options.changed(search_kvp=(80,), voxel_mm=30)).summary["search"]
    assert (search["kvp"], search["gain"] > 1.3) == (80, True)


def test_a_floor_that_holds_least_dose_up_is_named():
    wanted = {"device": "none", "goal": "least-dose", "noise_ratio": 2}
    held = planned(**wanted, limits={"floor_photons_per_mm2": 1e4}).summary
    assert "NOISE_BELOW_LEVEL" in held["warning_codes"]
    assert "NOISE_BELOW_LEVEL" not in planned(**wanted).summary["warning_codes"]


@pytest.mark.slow
def test_a_narrow_protocol_is_widened_for_what_must_be_seen_or_else_warns():
    options = coarse(scanner="truebeam-spotlight", device="none", see="body", scatter=False)
    assert "SEE_OUTSIDE_FIELD" in plan(thorax(), options).summary["warning_codes"]
    widened = plan(thorax(), options.changed(search_protocol=True, search_kvp=(125,)))
    assert widened.summary["console"]["fan"] == "Half"


@pytest.mark.slow
def test_the_scan_is_lengthened_for_a_structure_that_must_be_seen():
    x, y, z = plain().summary["isocenter_mm"]
    names = [f"sphere:{x},{y},{z - below_mm},15" for below_mm in (70, 100)]
    near, far = (plan(thorax(), coarse(device="none", see=n, scatter=False)).summary for n in names)
    assert near["scan_range_mm"][0] < z - 80 < plain().summary["scan_range_mm"][0]
    assert "SEE_OUTSIDE_FIELD" not in near["warning_codes"]
    assert far["scan_range_mm"][0] == pytest.approx(z - 99.3, abs=0.1)  # as far as the blades open
    assert "SEE_OUTSIDE_FIELD" in far["warning_codes"]


@pytest.mark.slow
def test_the_search_keeps_a_limit():
    limit_mgy = 0.6 * organ_mgy(searched(), "heart")
    made = plan_model(model(limits={"organ_mean_mgy": {"Heart": limit_mgy}}))
    assert 0.8 * limit_mgy < organ_mgy(made, "Heart") <= limit_mgy


@pytest.mark.slow
def test_least_dose_keeps_the_named_protocols_noise_in_the_roi():
    made = plan_model(model(goal="least-dose"))
    assert 0.95 < roi_noise_hu(made) / roi_noise_hu(plain("none")) < 1.01
    assert made.summary["effective_dose_msv"] < 0.85 * plain("none").summary["effective_dose_msv"]


@pytest.mark.slow
def test_a_clinics_modes_are_taken_as_they_are():
    spotlight = scanner_preset("truebeam-spotlight")
    light = spotlight.changed(name="light").with_protocol(current_ma=20)
    modes = "truebeam-pelvis", spotlight, light, "truebeam-head"
    made = plan_model(model(search_protocol=False, modes=modes))
    assert made.program.acquisition.scanner == light
    assert (set(made.program.current_ma), set(made.program.pulse_ms)) == ({20}, {25})
    moved = replan(made, CouchPose(vertical_mm=8)).program
    assert (set(moved.current_ma), set(moved.pulse_ms)) == ({20}, {25})
    with pytest.raises(InfeasibleError, match="None of the modes"):
        plan_model(model(search_protocol=False, modes=modes, dose_msv=1e-3))


def test_a_stored_search_replans_on_the_chosen_protocol_against_the_same_shipped_scan(tmp_path):
    save_plan(searched(), tmp_path)
    today = replan(load_plan(tmp_path), CouchPose(lateral_mm=3))
    assert today.program.acquisition.scanner == searched().program.acquisition.scanner
    assert today.baselines["shipped"].acquisition.scanner == SMALL
    assert today.summary["dose_ratio_to_shipped"] == pytest.approx(
        searched().summary["dose_ratio_to_shipped"], rel=0.03
    )


def test_the_course_adds_up_the_fractions_beside_the_shipped_protocols():
    course = searched().summary["course"]
    assert course["threshold_gy"] == 3
    for scan in ("plan", "shipped"):
        assert course[scan]["organ_doses_gy"]["heart"] == pytest.approx(
            0.03 * organ_mgy(searched(), "heart", scan)
        )
        assert course[scan]["over_threshold"] is False
    assert plain().summary["course"] is None


def test_a_course_from_the_rt_plan_warns_above_five_percent_of_the_prescription():
    case = replace(thorax(), fractions=40, prescription_gy=2.0)
    summary = plan(case, coarse(device="none", scatter=False)).summary
    assert summary["course"]["plan"]["peak_dose_gy"] > summary["course"]["threshold_gy"] == 0.1
    assert "COURSE_ABOVE_THRESHOLD" in summary["warning_codes"]
