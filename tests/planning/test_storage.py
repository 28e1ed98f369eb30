"""Stored plans, and replans from them."""

import json

import numpy as np
import pytest

from ffmservice import CouchPose, InputError, load_plan, plan, replan, save_plan
from ffmservice.export.schedule import to_program
from tests.devices.random_devices import assert_playable
from tests.planning.rig import coarse, noise_hu, plain, thorax


@pytest.fixture
def folder(tmp_path):
    save_plan(plain(), tmp_path)
    return tmp_path


@pytest.mark.parametrize("device", ["wedge", "ideal"])
def test_a_stored_plan_opens_whole(tmp_path, device):
    made = plain(device)
    save_plan(made, tmp_path)
    again = load_plan(tmp_path)
    assert (again.schedule, again.summary) == (made.schedule, made.summary)
    assert again.options == made.options
    assert again.exposure().fluence == pytest.approx(made.fields["fluence"], rel=1e-5)
    assert again.exposure().organ_doses_mgy == pytest.approx(
        made.summary["scans"]["plan"]["organ_doses_mgy"], rel=1e-3
    )


@pytest.mark.parametrize("name", ["summary.json", "schedule.json", "fields.npz", "patient.npz"])
def test_a_file_cut_short_is_named_as_damage(folder, name):
    path = folder / name
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError):
        _ = load_plan(folder).fields


def test_a_later_format_asks_for_an_upgrade(folder):
    summary = json.loads((folder / "summary.json").read_text())
    (folder / "summary.json").write_text(json.dumps({**summary, "format_version": 99}))
    with pytest.raises(InputError, match="Upgrade"):
        load_plan(folder)


def test_a_replan_is_as_good_as_a_plan_from_nothing_and_its_dose_as_true(folder):
    couch = CouchPose(lateral_mm=8, longitudinal_mm=-5, vertical_mm=6)
    today = replan(load_plan(folder), couch)
    # Head first and supine, the room's X, Y, Z are the patient's +x, +z, −y.
    isocenter_mm = np.add(plain().summary["isocenter_mm"], (-8, 6, 5))
    assert today.summary["isocenter_mm"] == pytest.approx(isocenter_mm)
    assert today.schedule.context.couch.lateral_mm == 8
    assert_playable(to_program(today.schedule))
    anew = plan(thorax(), coarse(isocenter_mm=tuple(isocenter_mm), couch=couch))
    assert noise_hu(today) == pytest.approx(noise_hu(anew), rel=0.01)
    assert anew.exposure(today.program).effective_dose_msv == pytest.approx(
        today.summary["effective_dose_msv"], rel=0.02
    )


def test_a_couch_turned_far_needs_a_new_pilot():
    with pytest.raises(InputError, match="new pilot"):
        replan(plain(), CouchPose(rotation_deg=40))
