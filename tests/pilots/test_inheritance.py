"""Which replans are still the scan that was approved."""

import re
from dataclasses import replace

import numpy as np
import pytest

from ffmservice.geometry.case import Case, Patient
from ffmservice.geometry.couch import CouchPose
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.geometry.pilot import Pilot
from ffmservice.geometry.scanner import scanner_preset
from ffmservice.intake.reader import read_case
from ffmservice.planning.departure import departure
from ffmservice.planning.planner import plan
from ffmservice.planning.replan import replan
from ffmservice.service.inheritance import objections
from ffmservice.v1 import plan_service_pb2 as pb
from tests.pilots import rig
from tests.pilots.rig import ISOCENTER

OPTIONS = rig.options(
    scanner=scanner_preset("truebeam-thorax").with_protocol(frames=60, frame_rate_hz=1),
    voxel_mm=20,
    dose_msv=0.02,
)
GRID = Grid.centered((22, 36, 46), 6.0, rig.BODY[0])
NOBODY = Patient(frame_of_reference_uid=rig.PATIENT.frame_of_reference_uid)


@pytest.fixture(scope="module")
def case(planning_ct):
    return read_case([planning_ct])


@pytest.fixture(scope="module")
def approved(case):
    return plan(case, OPTIONS)


def pilot(shift_mm=(0, 0, 0), patient=rig.PATIENT, dose_msv=0.0, scale=1.0, **stated):
    """A CT of the phantom, which lies `shift_mm` from its planned place and is `scale` as wide."""
    spacing_mm = (6, 6 / scale, 6 / scale)
    hu = rig.hounsfield(Grid.centered(GRID.shape, spacing_mm, np.subtract(rig.BODY[0], shift_mm)))
    hu = np.maximum(hu, -990)  # exactly -1000 would be taken for padding outside the field
    return Case(Volume(hu, GRID), patient, pilot_dose_msv=dose_msv, pilot=Pilot(**stated))


def judged(approved, made, today=None, range_mm=3, new_pilot=True):
    shifts = {f"{axis}_mm": range_mm for axis in ("lateral", "longitudinal", "vertical")}
    shifts = pb.ShiftRange(couch=shifts | {"rotation_deg": 1}, new_pilot=new_pilot)
    approval = pb.Approval(plan_id="plan", couch=approved.schedule.context.couch, shifts=shifts)
    found = departure(approved, made, today)
    return " ".join(objections(approval, made.schedule.context.couch, found))


def objected(approved, today=None, couch=None, **approval):
    return judged(approved, replan(approved, CouchPose(**couch or {}), today), today, **approval)


@pytest.mark.parametrize(
    ("couch", "today"),
    [
        ({"lateral_mm": 3, "longitudinal_mm": -3, "vertical_mm": 3, "rotation_deg": 1}, None),
        ({}, pilot((2, -2, 1), dose_msv=0.001, scale=0.97)),
        ({"lateral_mm": 2}, pilot((-4, 0, 0), NOBODY)),
    ],
    ids=["couch", "thinner, with the pilot's dose", "nameless but well matched"],
)
def test_an_ordinary_daily_replan_inherits(approved, couch, today):
    assert objected(approved, today, couch) == ""


@pytest.mark.parametrize(
    ("today", "why"),
    [
        (pilot(isocenter_mm=(12, -30, 262)), "isocentre has moved in the patient by 1[123]"),
        (pilot((20, 0, 0)), r"mm \(lateral\), and the approved range is ±3 mm"),
        (pilot((0, 25, 0), align="never"), "images put the patient 2[456] mm from"),
        (pilot(dose_msv=0.01), "gives 0.01 mSv"),
        (pilot(scale=0.8, align="never"), "overlaps the approved plan's by"),
        (pilot(rotation_deg=(0, 0, 5)), r"5° \(rotation\)"),
    ],
)
def test_a_replan_that_is_another_scan_says_why(approved, today, why):
    assert re.search(why, objected(approved, today))


def test_a_new_pilot_must_be_allowed(approved):
    assert "no new pilot" in objected(approved, pilot(), new_pilot=False)


def test_a_pilot_of_unknown_dose_does_not_hand_the_scan_the_whole_budget(case):
    approved = plan(replace(case, pilot_dose_msv=0.014), OPTIONS)
    assert "gives 0.02 mSv" in objected(approved, pilot(dose_unknown=True))


def test_a_replan_that_loses_part_of_the_roi_does_not_inherit_in_any_range(approved):
    assert "of the ROI" in objected(approved, couch={"longitudinal_mm": 95}, range_mm=500)


def test_a_weak_match_needs_a_name(approved):
    today = pilot()
    draw = np.random.default_rng(0).normal(0, 900, GRID.shape).astype("f4")
    today.ct.values[:] += np.clip(draw, -480, None) * (today.ct.values > -500)
    made = replan(approved, CouchPose(), today)
    assert judged(approved, made, today) == ""
    assert "does not name the patient" in judged(approved, made, replace(today, patient=NOBODY))


def test_a_chain_of_pilots_cannot_creep(approved):
    first, second = pilot((3, 0, 0)), pilot((6, 0, 0))
    yesterday = replan(approved, CouchPose(), first)
    today = replan(yesterday, CouchPose(), second)
    assert judged(approved, yesterday, first) == judged(yesterday, today, second) == ""
    assert "isocentre has moved" in judged(approved, today, second)


@pytest.mark.slow
def test_no_random_replan_that_inherits_breaks_the_bounds(approved):
    """The bounds are checked on what was drawn, and on the dose that the schedule gives."""
    draw, parent, lies_mm, verdicts = np.random.default_rng(12), approved, np.zeros(3), []

    def seldom(size, usual):
        return draw.uniform(-1, 1, 3) * (size if draw.random() < 0.2 else usual)

    for _ in range(24):
        couch_mm, today, shift_mm = seldom(8, 1.5), None, lies_mm
        if draw.random() < 0.7:
            shift_mm, dose_msv = seldom(25, 2), abs(seldom(0.015, 0.002)[0])
            stated_mm = tuple(ISOCENTER + seldom(40, 1))
            today = pilot(shift_mm, dose_msv=dose_msv, isocenter_mm=stated_mm)
        couch = CouchPose(**dict(zip(CouchPose.model_fields, couch_mm.tolist(), strict=False)))
        made = replan(parent, couch, today)
        verdicts.append(not judged(approved, made, today))
        through_mm = np.abs(made.program.acquisition.isocenter_mm - ISOCENTER - shift_mm).max()
        ratio = made.exposure().effective_dose_msv / approved.summary["effective_dose_msv"]
        if verdicts[-1]:
            # 1 mm is stated for the error of a match, and the true place may be as far again.
            assert np.abs(couch_mm).max() <= 3 and through_mm <= 3 + 1 + 1
            assert 0.75 <= ratio <= 1.1
            low_mm, high_mm = np.add(
                made.program.acquisition.field_mm, made.program.acquisition.isocenter_mm[2]
            )
            assert low_mm < 230 + shift_mm[2] and high_mm > 270 + shift_mm[2]
            parent, lies_mm = made, shift_mm
        else:
            assert np.abs(couch_mm).max() > 3 or through_mm > 3 or not 0.75 <= ratio <= 1.1
    assert 6 <= sum(verdicts) <= len(verdicts) - 6
