"""The couch's angles, from a pilot's files to the schedule."""

from dataclasses import replace

import numpy as np
import pydicom
import pytest

from ffmservice.core.errors import InputError
from ffmservice.geometry.couch import CouchPose
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.intake.pilots.loading import read_pilot
from ffmservice.intake.reader import read_case
from ffmservice.intake.selection import Selection
from ffmservice.planning.planner import plan
from ffmservice.planning.replan import replan
from ffmsim.files.patient import write_ct
from tests.pilots import rig
from tests.pilots.rig import TURN, Scan

SIN, COS = np.sin(np.radians(10)), np.cos(np.radians(10))
AXIS = (SIN, 0, COS)
"""The orbit's axis in a patient who lies head first and supine, on a couch at 10°."""


def orbit_axis(made):
    return made.program.acquisition.gantry_axes[1]


@pytest.fixture(scope="module")
def turned(tmp_path_factory):
    folder = Scan(TURN, couch_deg=10).write(tmp_path_factory.mktemp("turned"))
    return read_pilot([folder], rig.PATIENT)


@pytest.mark.slow
def test_a_replan_turns_as_its_pilot_did(stored, turned):
    rig.assert_is_the_phantom(turned.ct)
    today = replan(stored, CouchPose(rotation_deg=10), turned)
    assert orbit_axis(today) == pytest.approx(AXIS, abs=1e-6)
    assert "PILOT_COUCH_DIFFERS" not in today.summary["warning_codes"]
    assert orbit_axis(replan(today, CouchPose())) == pytest.approx((0, 0, 1), abs=1e-6)


@pytest.mark.parametrize(("given_deg", "planned_deg"), [(0, 10), (4, 4)])
def test_the_orbit_and_the_recorded_couch_never_disagree(stored, turned, given_deg, planned_deg):
    today = replan(stored, CouchPose(rotation_deg=given_deg), turned)
    assert today.schedule.context.couch.rotation_deg == planned_deg
    assert orbit_axis(today)[0] == pytest.approx(np.sin(np.radians(planned_deg)))
    assert rig.warned(today._model.anatomy.facts.warnings, "couch at rotation 10°")


def test_a_couch_turned_far_is_refused(stored, turned):
    far = replace(turned, pilot=replace(turned.pilot, rotation_deg=(0, 0, -90)))
    with pytest.raises(InputError, match="rotation -90°"):
        replan(stored, CouchPose(), far)


def test_a_plan_turns_as_the_slices_of_a_cone_beam_do(tmp_path):
    axes = np.array([AXIS, (0, 1, 0), (COS, 0, -SIN)])
    grid = Grid.centered((20, 36, 48), 5.0, rig.ISOCENTER, axes)
    write_ct(Volume(rig.hounsfield(grid), grid), rig.PATIENT, tmp_path, "CBCT")
    made = plan(read_case([tmp_path]), rig.options(roi="sphere:12,-30,250,20", voxel_mm=30))
    assert orbit_axis(made) == pytest.approx(AXIS, abs=1e-4)
    assert made.schedule.context.couch.rotation_deg == pytest.approx(10)


def test_pitch_and_roll_are_read_and_must_not_change(tmp_path):
    Scan(TURN[::3], rows=12).write(tmp_path, TableTopPitchAngle=2.0, TableTopRollAngle=358.5)
    pilot = read_case([tmp_path]).pilot
    assert pilot.rotation_deg == (2, -1.5, 0)
    # A positive pitch lifts the end of the table top that is towards the gantry, where the head is.
    # The orbit's axis then sinks towards the back of the head, which is +y.
    assert pilot.exposures[0].geometry.v_axis[0, 1] == pytest.approx(
        np.sin(np.radians(2)), abs=1e-3
    )
    for path in tmp_path.iterdir():
        image = pydicom.dcmread(path)
        image.PatientSupportAngle = 3 * (image.InstanceNumber > 6)
        image.save_as(path)
    with pytest.raises(InputError, match=r"couch turns by 3.0°"):
        read_case([tmp_path])


def test_a_stack_takes_the_couchs_angles_from_a_setting(tmp_path):
    Scan(TURN, couch_deg=10).write_rtk(tmp_path)
    settings = {"isocenter_mm": tuple(rig.ISOCENTER), "couch_deg": "10,0,0"}
    pilot = read_pilot([tmp_path], rig.PATIENT, Selection(pilot=settings))
    assert pilot.pilot.rotation_deg == (0, 0, 10)
    rig.assert_is_the_phantom(pilot.ct)
