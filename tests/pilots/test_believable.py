"""A pilot's geometry against its pixels, and its body against a human one and the planning CT."""

import numpy as np
import pydicom
import pytest
from scipy import ndimage

from ffmservice.core.errors import InputError
from ffmservice.geometry.acquisition import Binning
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.geometry.scanner import scanner_preset
from ffmservice.intake.pilots.rt_geometry import read_poses
from ffmservice.intake.pilots.settings import PilotSettings
from ffmservice.intake.reader import read_case
from ffmservice.intake.selection import Selection
from ffmservice.reconstruction.pilots.agreement import Match, check_projections
from ffmservice.reconstruction.pilots.shift import Shift
from ffmsim.files.patient import write_ct
from ffmsim.files.radiographs import write_rt_images
from ffmsim.scanner.protocols import protocol_scan
from tests.pilots import rig
from tests.pilots.rig import ISOCENTER, TURN, Scan, warned, write_stack

STACK = "line_integrals.mha"
VALUES = Scan(TURN).projections()[:, ::-1]


def read(*inputs, **settings):
    settings = {"isocenter_mm": tuple(ISOCENTER)} | settings
    return read_case(inputs, Selection(patient_position="HFS", pilot=settings))


def refusal(*inputs, **settings):
    with pytest.raises(InputError) as caught:
        read(*inputs, **settings)
    return f"{caught.value.reason}: {caught.value.message}"


def test_a_stack_with_the_origin_of_an_array_is_refused_until_it_is_placed(tmp_path):
    write_stack(VALUES, Scan(TURN).write_rtk(tmp_path) / STACK, centered=False)
    assert "origin of" in refusal(tmp_path)
    rig.assert_is_the_phantom(read(tmp_path, detector_offset_mm="0,0").ct)


def test_that_origin_is_right_if_the_geometrys_offsets_make_up_for_it(tmp_path):
    Scan(TURN).write_rtk(tmp_path, ProjectionOffsetX=-35.5 * 6, ProjectionOffsetY=-15.5 * 5.5)
    write_stack(VALUES, tmp_path / STACK, centered=False)
    case = read(tmp_path)
    rig.assert_is_the_phantom(case.ct)
    assert not case.warnings


@pytest.mark.parametrize(
    ("stated", "cause"),
    [
        ({"ProjectionOffsetX": np.repeat([100, -100], 18)}, "offsets of +100 and -100 mm"),
        ({"ProjectionOffsetX": 190}, "does not fit its"),
        ({"ProjectionOffsetX": 60}, "does not fit its"),
        ({"GantryAngle": np.random.default_rng(0).permutation(TURN)}, "does not fit its"),
        ({"OutOfPlaneAngle": 25}, "lean 25.0° from the rotation axis, and the limit is 15°"),
        ({"SourceToDetectorDistance": -1500}, "only one of its distances"),
        ({"CollimationUInf": -30, "CollimationUSup": 20}, "leave no part"),
    ],
)
def test_a_geometry_that_does_not_fit_the_pixels_is_refused(tmp_path, stated, cause):
    found = refusal(Scan(TURN, rows=12).write_rtk(tmp_path, **stated))
    assert found.startswith("PILOT_GEOMETRY_INVALID") and cause in found


@pytest.mark.parametrize(("scale", "cause"), [(0.1, "drawn too small"), (3.5, "cross-section")])
def test_a_body_that_no_human_has_is_refused(tmp_path, scale, cause):
    stated = {"SourceToIsocenterDistance": 1000 * scale, "SourceToDetectorDistance": 1500 * scale}
    Scan(TURN).write_rtk(tmp_path, **stated)
    values = VALUES if scale < 1 else 2 * VALUES[:, 14:18]
    write_stack(values, tmp_path / STACK, (6 * scale, 5.5 * scale))
    found = refusal(tmp_path)
    assert found.startswith("PILOT_IMPLAUSIBLE") and cause in found


@pytest.mark.parametrize("stated", [True, False])
def test_what_lies_behind_the_jaws_is_not_taken_for_air(tmp_path, stated):
    jaws = {"CollimationUInf": 72, "CollimationUSup": 72, "CollimationVInf": 1.79769313486232e308}
    folder = Scan(TURN).write_rtk(tmp_path / "jaws", **(jaws if stated else {}))
    write_stack(VALUES * (np.abs(np.arange(72) - 35.5) < 18), folder / STACK)
    case = read(folder)
    assert warned(case.warnings, "truncated")
    assert warned(case.warnings, "behind the collimator") != stated
    if stated:
        narrow = read(Scan(TURN, columns=36).write_rtk(tmp_path / "narrow"))
        assert np.allclose(case.ct.values, narrow.ct.values, atol=1)
    assert abs(rig.mean_hu(case.ct, rig.BODY[0], 20)) < 120
    assert rig.mean_hu(case.ct, (102, -25, 250)) > -400  # outside the open field


def test_jaws_that_the_air_scan_lacks_are_not_taken_for_tissue(tmp_path):
    scan, passed = Scan(TURN), np.where(np.abs(np.arange(72) - 35.5) < 20, 1, 1e-3)
    rig.save(scan.images(60000 * passed * np.exp(-scan.projections())), tmp_path)
    case = read(tmp_path, air_counts=60000)
    assert warned(case.warnings, "behind the collimator")
    assert abs(rig.mean_hu(case.ct, rig.BODY[0], 20)) < 120


def test_rtks_out_of_plane_angle_is_followed(tmp_path):
    scan = Scan(TURN, lean_deg=-8.6)
    rig.assert_is_the_phantom(read(scan.write_rtk(tmp_path, OutOfPlaneAngle=8.6)).ct)


def test_a_gantry_pitch_turns_with_the_gantry(tmp_path):
    case = read(Scan(TURN, lean_deg=10).write(tmp_path))
    rig.assert_is_the_phantom(case.ct)
    levels_mm = case.pilot.exposures[0].geometry.source_mm[:, 2] - ISOCENTER[2]
    assert levels_mm == pytest.approx(1000 * np.sin(np.radians(10)), abs=0.01)


def test_two_negative_distances_put_the_source_on_the_other_side(tmp_path):
    behind = {"SourceToIsocenterDistance": -1000, "SourceToDetectorDistance": -1500}
    Scan(TURN).write_rtk(tmp_path, GantryAngle=TURN + 180, **behind)
    write_stack(VALUES[..., ::-1], tmp_path / STACK)
    rig.assert_is_the_phantom(read(tmp_path).ct)


@pytest.mark.parametrize("name", ["line_integrals_flatfield_corrected.mha", "air_gap_study.nrrd"])
def test_a_lone_stack_is_the_pilot_whatever_it_is_called(tmp_path, name):
    rig.assert_is_the_phantom(
        read(Scan(TURN).write_rtk(tmp_path, name), pixels="line-integrals").ct
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("wrong_deg", "align"), [(90, "auto"), (180, "auto"), (-45, "auto"), (90, "never")]
)
def test_projections_at_wrong_angles_are_never_merged(pilots, planning_ct, wrong_deg, align):
    found = refusal(pilots["stack"], planning_ct, source_angle_offset_deg=wrong_deg, align=align)
    assert found.startswith("PILOT_UNMATCHED") and "source_angle_offset_deg" in found


def test_mirrored_projections_are_never_merged(tmp_path, planning_ct):
    Scan(TURN).write_rtk(tmp_path, GantryAngle=-TURN)
    write_stack(VALUES[..., ::-1], tmp_path / STACK)
    assert "mirrored from left to right" in refusal(tmp_path, planning_ct)


def test_noisy_projections_pass_only_in_the_cts_frame_and_with_its_shape():
    grid = Grid.centered((20, 40, 44), 6.0, ISOCENTER)
    ct, field = Volume(rig.hounsfield(grid), grid), Volume(np.full(grid.shape, 50, "f4"), grid)
    turned = Volume(ndimage.rotate(ct.values, 25, (1, 2), False, order=1, cval=-1000), grid)
    detail = Shift(np.zeros(3), 0.28)  # as of an abdomen at a 20,000th of the protocol's charge
    check_projections(ct, ct, field, Match(detail, 0.96), True, "the CT")
    for today, overlap, near in ((ct, 0.96, False), (ct, 0.85, True), (turned, 0.96, True)):
        with pytest.raises(InputError, match="source_angle_offset_deg"):
            check_projections(ct, today, field, Match(detail, overlap), near, "the CT")


def test_the_simulators_tilted_orbit_is_read_back(tmp_path):
    scanner = scanner_preset("truebeam-head").with_protocol(arc_deg=360, tilt_deg=10)
    program = protocol_scan(scanner, tuple(ISOCENTER), "HFS", 0.1, 16, 40)
    write_rt_images(np.ones((16, 4, 8)), program, rig.PATIENT, tmp_path, "Pilot")
    frames = [(pydicom.dcmread(path), 0) for path in sorted(tmp_path.iterdir())]
    poses, _ = read_poses(frames, PilotSettings(), rig.ROOMS["HFS"], None)
    true = Binning(program.acquisition, (16, 4, 8)).geometry()
    assert poses.source_mm == pytest.approx(true.source_mm, abs=0.01)
    assert poses.first_pixel_mm == pytest.approx(true.bin_centers_mm()[:, -1, 0], abs=0.01)


def test_a_volume_of_another_body_is_refused_in_the_same_frame_too(tmp_path, planning_ct):
    grid = Grid.centered((24, 64, 64), 5.0, ISOCENTER)
    rod = np.linalg.norm((grid.centers_mm() - ISOCENTER)[..., :2], axis=-1) < 45
    write_ct(Volume(np.where(rod, 0, -990).astype("f4"), grid), rig.PATIENT, tmp_path, "CBCT")
    assert refusal(tmp_path, planning_ct).startswith("PILOT_UNMATCHED")
    assert warned(read(tmp_path, planning_ct, align="never").warnings, "overlaps")
