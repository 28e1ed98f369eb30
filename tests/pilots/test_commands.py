"""Every kind of pilot, through `ffm plan`, `ffm replan` and a real server."""

import json

import numpy as np
import pytest
from google.protobuf.json_format import MessageToDict
from typer.testing import CliRunner

from ffmservice.cli.main import build_app
from ffmservice.core.errors import InputError
from ffmservice.geometry.couch import CouchPose
from ffmservice.intake.selection import Selection
from ffmservice.planning.storage import load_plan, save_plan
from ffmservice.service import approvals
from tests import support
from tests.pilots import rig
from tests.pilots.rig import ISOCENTER, SHIFT_MM
from tests.service.rig import serving

# The settings that give its dose; how far the ROI is then seen to lie from the isocentre.
KINDS = {
    "volume": ({"mas": 5}, SHIFT_MM),
    "rt-images": ({}, SHIFT_MM),
    "stack": ({"mas": 5}, SHIFT_MM),
    "localizers": ({"kind": "localizers"}, SHIFT_MM),
    "localizer": ({"kind": "localizers"}, SHIFT_MM * (1, 0, 1)),
}
QUICK = "--scanner", "truebeam-thorax", "--voxel-mm", 30, "--no-scatter"


def kinds(quick):
    """Each kind goes through a server in one quick test, and in a slow one the other way."""
    return [pytest.param(kind, marks=() if kind in quick else pytest.mark.slow) for kind in KINDS]


def ffm(*words):
    """In this process, which spares the imports."""
    result = CliRunner().invoke(build_app(), [*map(str, words), "--json"], catch_exceptions=False)
    return json.loads(result.stdout)


def flags(settings):
    return [f"--pilot-set={key}={value}" for key, value in settings.items()]


def assert_shares_the_budget(summary):
    spent_msv = summary["effective_dose_msv"] + summary["pilot_dose_msv"]
    assert 0.002 < summary["pilot_dose_msv"] / spent_msv < 0.1
    assert spent_msv == pytest.approx(summary["scans"]["protocol"]["effective_dose_msv"], rel=0.002)
    assert summary["gain"]["conventional"] > 1


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("data")) as running:
        yield running


@pytest.fixture(scope="module")
def served_plan(server, planning_ct):
    return server.client.plan(server.client.upload(planning_ct).id, rig.options())


@pytest.mark.slow
@pytest.mark.parametrize("kind", kinds(quick=("stack", "localizers")))
def test_a_pilot_alone_plans_the_same_here_and_on_a_server(tmp_path, pilots, server, kind):
    settings, roi = KINDS[kind][0], "sphere:18,-35,257,20"
    settings = settings | {"isocenter_mm": "12,-30,250"}
    words = "--roi", roi, "--patient-position", "HFS", *QUICK, *flags(settings)
    here = ffm("plan", pilots[kind], *words, "--out", tmp_path)
    assert_shares_the_budget(here)
    assert here["isocenter_source"] == "pilot" and here["isocenter_mm"] == ISOCENTER.tolist()
    selection = Selection(patient_position="HFS", pilot=settings)
    there = server.client.plan(
        server.client.upload(pilots[kind]).id, rig.options(roi=roi, voxel_mm=30), selection
    )
    assert there.schedule_digest == here["provenance"]["schedule_digest"]


@pytest.mark.slow
@pytest.mark.parametrize("kind", kinds(quick=("volume", "rt-images", "localizer")))
def test_a_server_replans_for_todays_pilot(tmp_path, pilots, server, served_plan, kind):
    client, (settings, expected_mm) = server.client, KINDS[kind]
    uploaded = client.upload(pilots[kind])
    made = client.replan(served_plan.id, None, uploaded.id, Selection(pilot=settings))
    assert_shares_the_budget(MessageToDict(made.summary))
    client.download(made.id, tmp_path, report=False)
    today = load_plan(tmp_path)
    found_mm = rig.center_mm(today.roi) - today.summary["isocenter_mm"]
    assert found_mm == pytest.approx(expected_mm, abs=2)


@pytest.mark.slow
def test_ffm_replan_places_a_stack_that_says_nothing_of_the_patient(tmp_path, pilots, stored):
    (tmp_path / "plan").mkdir()
    save_plan(stored, tmp_path / "plan")
    words = "--pilot", pilots["stack"], "--pilot-set", "mas=5", "--out", tmp_path / "today"
    summary = ffm("replan", tmp_path / "plan", *words)
    assert_shares_the_budget(summary)
    assert np.add(summary["isocenter_mm"], SHIFT_MM) == pytest.approx(ISOCENTER, abs=1.5)


@pytest.mark.slow
def test_ffm_plan_sends_a_pilot_and_its_planning_ct(tmp_path, pilots, planning_ct, server):
    words = "--roi", "PTV", *QUICK, "--server", server.server.address, "--out", tmp_path
    summary = ffm("plan", planning_ct, pilots["stack"], *words, "--pilot-set", "mas=5")
    assert_shares_the_budget(summary)
    assert rig.warned(summary["warnings"], "move the couch")


def test_missing_geometry_is_asked_for_by_the_command_and_the_server(tmp_path, pilots, server):
    words = "--roi", "PTV", "--patient-position", "HFS", *QUICK, "--out", tmp_path / "plan"
    done = support.ffm("plan", pilots["stack"], *words)
    assert done.returncode == 2 and "--pilot-set isocenter_mm=X,Y,Z" in done.stderr
    assert "Traceback" not in done.stderr and not any(tmp_path.iterdir())
    uploaded = server.client.upload(pilots["stack"])
    with pytest.raises(InputError) as caught:
        server.client.plan(uploaded.id, rig.options(), Selection(patient_position="HFS"))
    assert caught.value.reason == "PILOT_GEOMETRY_MISSING"
    assert caught.value.metadata["settings"] == "isocenter_mm"


@pytest.mark.slow
def test_a_server_compares_a_chain_of_replans_with_the_approved_plan(pilots, server, served_plan):
    client, today = server.client, server.client.upload(pilots["volume"]).id
    shifts = CouchPose(lateral_mm=8, longitudinal_mm=8, vertical_mm=8)
    client.approve(served_plan.id, served_plan.schedule_digest, shifts, new_pilot=True)
    try:
        heir = client.replan(served_plan.id, None, today)
        assert heir.approval.plan_id == served_plan.id and not heir.not_inherited_reasons
        # The patient lies 6 mm to their left already, and the couch takes them 5 mm further.
        crept = client.replan(heir.id, CouchPose(lateral_mm=5))
    finally:
        client.revoke(served_plan.id)
    (reason,) = crept.not_inherited_reasons
    assert not crept.HasField("approval") and "isocentre has moved in the patient" in reason
    with pytest.raises(InputError, match=r"\(lateral\)"):
        approvals.require(crept)
