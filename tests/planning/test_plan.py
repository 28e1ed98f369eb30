"""What a plan holds, and what it answers to."""

from dataclasses import replace

import numpy as np
import pytest

from ffmservice import InputError, Isocenter, Structure, Volume, plan
from ffmservice.export.schedule import to_program
from ffmservice.geometry.scanner import scanner_preset
from ffmservice.physics.materials import material
from ffmservice.physics.spectrum import tube_spectrum
from ffmservice.planning.prepare import prepare_anatomy
from tests.devices.random_devices import assert_playable
from tests.planning.rig import coarse, noise_hu, organ_mgy, plain, planned, thorax


@pytest.mark.parametrize("prefix", ["", "conventional_"])
def test_fluence_times_dose_is_the_effective_dose_of_the_protocol(prefix):
    fields, summary = plain().fields, plain().summary
    dose_msv = np.sum(fields[f"{prefix}fluence"] * fields[f"{prefix}dose_per_photon"])
    assert dose_msv == pytest.approx(summary["effective_dose_msv"], rel=1e-4)
    protocol_msv = summary["scans"]["protocol"]["effective_dose_msv"]
    assert 0.995 * protocol_msv < dose_msv <= protocol_msv * (1 + 1e-6)


@pytest.mark.parametrize("reconstruction", ["stock", "statistical"])
def test_each_baseline_is_better_than_the_one_before(reconstruction):
    made = plain("wedge", reconstruction)
    gain = made.summary["gain"]
    assert gain["uniform"] > gain["protocol"] > gain["conventional"] > 1.1
    assert gain == made.summary["gain_by_reconstruction"][reconstruction]
    # The conventional scan at `gain` times the dose has the plan's noise.
    factor, electronic = (
        gain["conventional"],
        made.summary["scans"]["conventional"]["electronic_share"],
    )
    variance = noise_hu(made, "conventional") ** 2 * (1 - electronic + electronic / factor) / factor
    assert variance == pytest.approx(noise_hu(made) ** 2, rel=1e-6)
    assert_playable(to_program(made.schedule))
    assert_playable(made.baselines["conventional"])


def test_bone_gains_less_behind_iron_and_more_behind_slits():
    hardened = plain().summary
    assert hardened["bone_gain"] < 0.93 * hardened["gain"]["conventional"]
    bowtie = plain("bowtie").summary
    assert bowtie["bone_gain"] == pytest.approx(1, abs=2e-3)
    assert (
        plain("aperture").summary["bone_gain"] > plain("aperture").summary["gain"]["conventional"]
    )


def test_the_protocols_organ_doses_need_only_some_views():
    from_all_views = plain().exposure(plain().baselines["protocol"]).organ_doses_mgy
    reported = plain().summary["scans"]["protocol"]["organ_doses_mgy"]
    assert reported == pytest.approx(from_all_views, rel=0.01)


@pytest.mark.slow
def test_a_statistical_plan_warns_that_stock_fdk_would_spoil_it():
    summary = planned(reconstruction="statistical", device="ideal").summary
    assert summary["gain_by_reconstruction"]["stock"]["conventional"] < 1
    assert any("needs a statistical reconstruction" in text for text in summary["warnings"])


def test_the_fluence_follows_from_the_schedule_alone():
    """Photons per mAs and steradian, through the wedge, over each bin's frames and pixels."""
    made = plain()
    program, fields = to_program(made.schedule), made.fields
    scanner, wedge = program.acquisition.scanner, program.device
    spectrum, samples = tube_spectrum(scanner), 8
    _, rows, columns = fields["fluence"].shape
    low, high = scanner.detector.u_range_mm
    u_mm = low + (high - low) * (np.arange(columns * samples) + 0.5) / (columns * samples)
    length_mm = np.ptp(program.acquisition.field_mm) * scanner.magnification
    v_mm = np.mean(program.acquisition.field_mm) * scanner.magnification
    v_mm = v_mm + length_mm * ((np.arange(rows) + 0.5) / rows - 0.5)
    distance_mm = np.sqrt(scanner.source_detector_mm**2 + u_mm**2 + v_mm[:, None] ** 2)
    area_mm2 = (u_mm[1] - u_mm[0]) * length_mm / rows
    steradians = area_mm2 * scanner.source_detector_mm / distance_mm**3
    fan_rad, *ends_rad = (np.arctan(mm / scanner.source_detector_mm) for mm in (u_mm, low, high))
    knots_rad = np.linspace(*ends_rad, program.controls_mm.shape[1])
    per_mm = material(wedge.settings.material).attenuation_per_mm(spectrum.energies_kev)
    edges = fields["frame_edges"]
    for view in (0, 17, len(edges) - 2):
        total = 0
        for frame in made.schedule.frames[edges[view] : edges[view + 1]]:
            thickness_mm = np.interp(fan_rad, knots_rad, frame.controls_mm)
            passed = np.exp(-np.outer(thickness_mm, per_mm)) @ spectrum.photons
            total += frame.tube_current_ma * frame.pulse_ms / 1000 * passed * steradians
        by_bin = total.reshape(rows, columns, samples).sum(axis=2)
        assert fields["fluence"][view] == pytest.approx(by_bin, rel=0.03)


def test_raising_an_organs_weight_lowers_its_dose():
    weighted = plan(thorax(), coarse(structure_weights={"Breast_R": 2.0}))
    assert organ_mgy(weighted, "Breast_R") < 0.9 * organ_mgy(plain(), "Breast_R")
    scans = weighted.summary["scans"]
    assert scans["plan"]["effective_dose_msv"] <= scans["protocol"]["effective_dose_msv"]
    assert any("At equal effective dose" in text for text in weighted.summary["warnings"])


@pytest.mark.slow
def test_a_users_map_steers_the_dose_whatever_its_scale():
    case = thorax()
    centers_mm = case.ct.grid.centers_mm()
    heart = next(each for each in case.structures if each.name == "Heart").coverage
    near = np.linalg.norm(centers_mm - heart.grid.centers_mm().mean(axis=(0, 1, 2)), axis=-1) < 45
    plans = [
        plan(
            replace(case, sensitivity=Volume(scale * (1 + 200 * near).astype("f4"), case.ct.grid)),
            coarse(scatter=False),
        )
        for scale in (1, 1e-6)
    ]
    usual = plan(case, coarse(scatter=False))
    assert organ_mgy(plans[0], "heart") < 0.9 * organ_mgy(usual, "heart")
    assert plans[0].summary["gain"] == pytest.approx(plans[1].summary["gain"], rel=2e-3)


def test_the_same_inputs_give_the_same_schedule():
    assert plan(thorax(), coarse()).schedule == plain().schedule


def test_progress_only_rises_and_can_cancel():
    seen = []
    plan(thorax(), coarse(scatter=False), lambda _, done: seen.append(done))
    assert seen == sorted(seen)
    assert (seen[0], seen[-1]) == (0, 1)

    def stop(_, done):
        if done > 0.7:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        plan(thorax(), coarse(scatter=False), stop)


@pytest.mark.slow
def test_the_heavier_of_two_rois_gets_the_less_noise():
    heavy, light = (
        plan(thorax(), coarse(roi={"PTV": 1, "Heart": weight}, scatter=False))
        for weight in (20, 0.05)
    )
    in_heart = heavy.voxel_weights.values > heavy.voxel_weights.values.max() / 2
    ratios = heavy.noise_map_hu().values[in_heart] / light.noise_map_hu().values[in_heart]
    assert ratios.mean() < 0.93


@pytest.mark.parametrize(
    ("changes", "marks", "source"),
    [
        ({"isocenter_mm": (1, 2, 3)}, ["plan"], "option"),
        ({}, ["point", "plan"], "plan"),
        ({}, ["point"], "point"),
        ({}, [], "roi"),
    ],
)
def test_the_isocentre_has_an_order_of_sources(changes, marks, source):
    center = np.array(thorax().isocenters[0].position_mm)
    places = {"plan": center + 5, "point": center - 5, "roi": center, "option": center + 1}
    changes = dict.fromkeys(changes, tuple(places["option"]))
    case = replace(thorax(), isocenters=tuple(Isocenter(m, tuple(places[m]), m) for m in marks))
    anatomy, acquisition = prepare_anatomy(case, coarse(**changes))
    assert anatomy.facts.isocenter_source == source
    assert acquisition.isocenter_mm == pytest.approx(places[source], abs=1)


@pytest.mark.parametrize("tilt_deg", [0, 12])
def test_an_roi_smaller_than_a_voxel_is_found(tilt_deg):
    scanner = scanner_preset("truebeam-thorax").with_protocol(tilt_deg=tilt_deg)
    anatomy, _ = prepare_anatomy(thorax(), coarse(roi="sphere:-49,-9,65,0.5", scanner=scanner))
    assert np.linalg.norm(anatomy.points_mm(anatomy.roi) - (-49, -9, 65), axis=1).max() < 9


@pytest.mark.slow
@pytest.mark.parametrize("protocol", [{"pitch": 0.8}, {"pitch": 0, "tilt_deg": 12}])
def test_a_helix_and_a_tilted_orbit_are_planned(protocol):
    scanner = scanner_preset("diagnostic-ct").with_protocol(**protocol)
    made = plan(thorax(), coarse(scanner=scanner, scatter=False, voxel_mm=24))
    assert made.summary["gain"]["conventional"] > 1.1
    assert np.ptp(made.fields["source"][:, 2]) > 50
    assert_playable(to_program(made.schedule))


@pytest.mark.parametrize(
    ("changes", "reason", "words"),
    [
        ({"roi": "PVT"}, "UNKNOWN_ROI", ["'PTV'", "'Heart'", "sphere:"]),
        ({"scanner": "truebeam"}, "UNKNOWN_SCANNER", ["truebeam-thorax", "diagnostic-ct"]),
        ({"device": "wegde"}, "UNKNOWN_DEVICE", ["Did you mean 'wedge'", "fluid"]),
        ({"roi": "Unused"}, "ROI_EMPTY", ["no contours"]),
        ({"roi": "Isocenter"}, "ROI_EMPTY", ["point", "sphere:"]),
        ({"roi": "sphere:0,0,9000,10"}, "ROI_EMPTY", ["outside the image"]),
        ({"roi": "sphere:1,2"}, "REGION_INVALID", ["sphere:X,Y,Z,RADIUS"]),
        ({"isocenter_mm": (0, 0, 9000)}, "ROI_OUTSIDE_FIELD", ["--isocenter"]),
        ({"isocenter_name": "iso 2"}, "UNKNOWN_ISOCENTER", ["'Isocenter'"]),
        ({"limits": {"organ_mean_mgy": {"Hart": 1}}}, "UNKNOWN_STRUCTURE", ["'Heart'"]),
    ],
)
def test_a_wrong_request_names_its_cause(changes, reason, words):
    case = replace(thorax(), structures=(*thorax().structures, Structure("Unused")))
    with pytest.raises(InputError) as caught:
        plan(case, coarse(**changes))
    assert caught.value.reason == reason
    assert [word for word in words if word not in caught.value.message] == []
