"""A planning CT, or a stored plan, brought up to date by today's pilot."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from ffmservice.core.errors import InputError
from ffmservice.geometry.couch import CouchPose
from ffmservice.intake.pilots.loading import read_pilot
from ffmservice.intake.reader import read_case
from ffmservice.intake.selection import Selection
from ffmservice.planning.model.placement import always_seen
from ffmservice.planning.planner import plan
from ffmservice.planning.prepare import prepare_anatomy
from ffmservice.planning.replan import replan
from ffmsim.files.patient import write_ct, write_registration
from tests import support
from tests.pilots import rig
from tests.pilots.rig import ISOCENTER, SHIFT_MM, TURN, Scan, warned

ELSEWHERE = replace(rig.PATIENT, frame_of_reference_uid="1.2.3.5")


def read(*inputs, **settings):
    return read_case(inputs, Selection(pilot=settings))


def ptv_mm(case):
    return rig.center_mm(case.structures[0].coverage)


def replanned(stored, folder, couch=None, **settings):
    pilot = read_pilot([folder], stored.patient, Selection(pilot=settings))
    return replan(stored, couch or CouchPose(), pilot)


def moved_mm(today, stored):
    return rig.center_mm(today.roi) - rig.center_mm(stored.roi)


def cbct(folder, patient=rig.PATIENT, volume=None):
    write_ct(volume or rig.cone_beam(), patient, folder, "CBCT")
    return folder


def test_the_ct_fills_in_what_the_pilot_cuts_off_and_takes_its_changes(tmp_path, planning_ct):
    today, gas_mm = rig.cone_beam(), (-30, -60, 255)
    today.values[np.linalg.norm(today.grid.centers_mm() - gas_mm, axis=-1) < 18] = -950
    alone = read(cbct(tmp_path, volume=today))
    case = read(tmp_path, planning_ct)
    assert ptv_mm(case) == pytest.approx(ISOCENTER + SHIFT_MM, abs=1.5)
    rig.assert_is_the_phantom(case.ct, SHIFT_MM)
    assert rig.mean_hu(case.ct, gas_mm) < -800
    for beyond_mm in ((121, -30, 250), (20, -30, 320)):
        assert rig.mean_hu(alone.ct, beyond_mm, 8) < -900
        assert abs(rig.mean_hu(case.ct, beyond_mm, 8)) < 30
    cupped_mm = (20, -20, 225)
    assert rig.mean_hu(alone.ct, cupped_mm) < -100 and abs(rig.mean_hu(case.ct, cupped_mm)) < 20
    assert warned(alone.warnings, "truncated") and not warned(case.warnings, "truncated")


def test_a_volume_in_another_frame_is_matched_only_when_asked(tmp_path, planning_ct):
    far = np.eye(4)
    far[:3, 3] = (-40, 100, -300)
    today = rig.cone_beam()
    cbct(tmp_path, ELSEWHERE, today.moved(far))
    with pytest.raises(InputError, match="align=always"):
        read(tmp_path, planning_ct)
    found = ptv_mm(read(tmp_path, planning_ct, align="always"))
    assert found == pytest.approx(ISOCENTER + SHIFT_MM + far[:3, 3], abs=1.5)


def test_align_never_leaves_the_structures_in_place(pilots, planning_ct, stored):
    case = read(pilots["volume"], planning_ct, align="never")
    assert ptv_mm(case) == pytest.approx(ISOCENTER, abs=0.5)
    assert not moved_mm(replanned(stored, pilots["volume"], align="never"), stored).any()


@pytest.mark.slow
def test_a_plan_says_how_to_get_from_the_pilots_isocentre_to_its_own(pilots, planning_ct):
    case = read(pilots["rt-images"], planning_ct)
    assert not warned(case.warnings, "source_angle_offset_deg")  # the match has settled it
    first = plan(case, rig.options())
    assert first.summary["isocenter_mm"] == pytest.approx(ISOCENTER + SHIFT_MM, abs=1)
    (warning,) = (each for each in first.summary["warnings"] if "move the couch" in each)
    words = warning.split()
    move_mm = [float(words[index - 1]) for index, word in enumerate(words) if word == "mm"]
    # The patient lies 6 mm to their left, 7 mm towards the gantry and 5 mm up.
    assert move_mm == pytest.approx((-6, -7, -5), abs=1)
    assert prepare_anatomy(case, rig.options(isocenter_name="pilot"))[1].isocenter_mm == tuple(
        ISOCENTER
    )
    later = replanned(first, pilots["volume"], align="never").summary["warnings"]
    assert not warned(later, "move the couch") and not warned(later, "shifted by")


def test_a_replan_counts_the_couch_and_only_todays_pilot(pilots, stored):
    yesterday = replanned(stored, pilots["volume"], dose_msv=0.02)
    today = replanned(yesterday, pilots["localizers"], CouchPose(vertical_mm=4), dose_msv=0.01)
    assert moved_mm(today, stored) == pytest.approx(SHIFT_MM, abs=2)
    assert today.summary["isocenter_mm"] == pytest.approx(np.add(ISOCENTER, (0, 4, 0)))
    assert today.summary["pilot_dose_msv"] == 0.01
    assert sum("shifted by" in warning for warning in today.summary["warnings"]) <= 1


def test_a_replan_takes_a_registration_over_the_images(tmp_path, stored):
    slices = write_ct(rig.cone_beam(), ELSEWHERE, tmp_path, "CBCT")
    planned = write_ct(rig.cone_beam(), rig.PATIENT, tmp_path.with_name("unused"))
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_euler("x", 2, degrees=True).as_matrix()
    matrix[:3, 3] = np.add(ISOCENTER, (-3, 2, 12)) - matrix[:3, :3] @ ISOCENTER
    write_registration(slices, planned, matrix, ELSEWHERE, tmp_path / "REG.dcm")
    today = replanned(stored, tmp_path)
    assert moved_mm(today, stored) == pytest.approx((-3, 2, 12), abs=0.2)
    assert today.schedule.context.frame_of_reference_uid == ELSEWHERE.frame_of_reference_uid
    assert warned(today.summary["warnings"], "turn of 2.0°")


def test_projections_that_state_no_isocentre_are_placed_by_the_plan(tmp_path, stored):
    Scan(TURN).write(tmp_path, shift_mm=SHIFT_MM, IsocenterPosition=None, PatientPosition=None)
    today = replanned(stored, tmp_path)
    assert not moved_mm(today, stored).any()
    assert today.program.acquisition.isocenter_mm == pytest.approx(ISOCENTER - SHIFT_MM, abs=1.5)


@pytest.mark.parametrize(
    ("patient", "noise", "settings", "reason"),
    [
        (replace(rig.PATIENT, id="P2"), False, {}, "PATIENT_MISMATCH"),
        (replace(rig.PATIENT, position="FFS"), False, {}, "PATIENT_POSITION_MISMATCH"),
        (ELSEWHERE, True, {}, "PILOT_UNMATCHED"),
        (ELSEWHERE, False, {"align": "never"}, "FRAME_OF_REFERENCE_MISMATCH"),
        (rig.PATIENT, False, {"dose_msv": 50}, "PILOT_OVER_BUDGET"),
        (rig.PATIENT, False, {"kind": "projections"}, "NO_PILOT"),
    ],
)
def test_a_replan_refuses_a_pilot_that_is_not_this_plans(
    tmp_path, stored, patient, noise, settings, reason
):
    volume = rig.cone_beam()
    if noise:
        volume.values[:] = np.random.default_rng(0).normal(0, 200, volume.values.shape)
    with pytest.raises(InputError) as caught:
        replanned(stored, cbct(tmp_path, patient, volume), **settings)
    assert caught.value.reason == reason


def test_the_default_margin_keeps_the_roi_in_the_beam_when_5_mm_off(stored):
    roi = stored.roi
    points_mm = roi.grid.to_patient(np.argwhere(roi.values > 0.5))
    weights = stored.voxel_weights
    for error_mm in 5 * np.r_[np.eye(3), -np.eye(3)]:
        assert always_seen(stored.program.acquisition, points_mm + error_mm).all()
        at = np.round(weights.grid.to_index(points_mm + error_mm)).astype(int)
        assert weights.values[tuple(at.T)].min() > 10 * np.median(
            weights.values[weights.values > 0]
        )


@pytest.mark.slow
def test_the_abdomens_cbct_plans_with_the_planning_structures_as_the_clinic_aligned_them():
    names = "abdomen-varian-cbct", "abdomen-mim-planct"
    case = read(*(support.shared(f"dicom/{name}.zip") for name in names), mas=20)
    summary = plan(case, rig.options(roi="ROI", scanner="truebeam-pelvis")).summary
    # The clinic matched the stent, and the spine then lies 15 mm off. This is the contours' centre.
    assert summary["isocenter_mm"] == pytest.approx((5.1, 70.5, 304.6), abs=1)
    assert warned(summary["warnings"], "taken to be aligned")
    assert summary["gain"]["conventional"] > 1.1 and summary["pilot_dose_msv"] > 0
