"""Searched plans, and plans for an unmodified machine, from the request to the delivered dose."""

import json

import pytest
from google.protobuf.json_format import MessageToDict

from ffmservice.geometry.couch import CouchPose
from ffmservice.v1 import scanner_pb2, schedule_pb2
from ffmsim.controllers.launch import launch_controller
from ffmsim.remote.client import ScannerClient
from ffmsim.remote.launch import launch_scanner
from tests.service.rig import fails, options, room, serving
from tests.support import ffm

LESION = {"diameter_mm": 10, "contrast_hu": 30}
SAVED_MODES = {
    "scanner": "truebeam-pelvis",
    "modes": ["truebeam-thorax"],
    "goal": "least-dose",
    "noise_ratio": 3,
}
SHIFTS = CouchPose(lateral_mm=5, longitudinal_mm=5, vertical_mm=5)


def assert_same(typed, summary):
    """All that the summary states is in the message, and nothing else is."""
    if isinstance(summary, dict):
        assert set(typed) <= set(summary)
        for key, value in summary.items():
            assert not typed.get(key) if value is None else assert_same(typed[key], value)
    else:
        assert typed == summary
    return True


def test_the_results_are_the_summarys_and_are_printed(rig, planned, tmp_path):
    wanted = options(lesion=LESION, fractions=30, prescription_gy=60)
    (tmp_path / "options.json").write_text(wanted.model_dump_json())
    flags = "--options", tmp_path / "options.json", "--server", rig.server.address
    said = ffm("remote", "plan", planned.case.id, "--device", "none", "--task", "bone", *flags)
    assert said.returncode == 0, said.stderr
    plan = rig.client.get_plan(said.stdout.split()[0])
    summary, results = MessageToDict(plan.summary), plan.results
    typed = MessageToDict(results, True, preserving_proto_field_name=True)
    assert_same(typed, {name: summary[name] for name in results.DESCRIPTOR.fields_by_name})
    assert summary["task"] == "bone" and results.course.threshold_gy == 3
    assert results.detectability.d_prime > 0 and planned.plan.results.bound_gain > 1
    for words in (
        f"{results.dose_ratio_to_shipped:.0%} of the shipped",
        "gantry -180° to 180° CW, 125 kV",
        "in 30 fractions",
        "Lesion: d′",
    ):
        assert words in said.stdout
    listed = json.loads(ffm("remote", "list", "--json", *flags[2:]).stdout)[0]
    assert listed["results"]["steps"] == typed["steps"]
    rig.client.delete(plan.id)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("device", "choice", "mode"),
    [
        ("none", {"search_protocol": True}, "truebeam-thorax-adapted"),
        ("wedge", {"search_protocol": True}, "truebeam-thorax-adapted"),
        ("none", SAVED_MODES, "truebeam-thorax"),
    ],
)
def test_a_chosen_protocol_is_replanned_delivered_and_scored(
    thorax, tmp_path, device, choice, mode
):
    wanted = options(device=device, **choice)
    modes = "--scanner", wanted.scanner.name, "--mode", "truebeam-thorax"
    with (
        launch_controller(device) as controller,
        serving(tmp_path / "data", controllers=room(controller)) as rig,
        launch_scanner(
            thorax, "--controller", controller.address, *modes, "--no-scatter"
        ) as address,
        ScannerClient(address) as scanner,
    ):
        client = rig.client
        plan = client.plan(client.upload(thorax).id, wanted)
        assert plan.context.scanner == plan.results.console.mode == mode
        assert plan.context.scanner_digest != wanted.scanner.digest()
        client.approve(plan.id, plan.schedule_digest, SHIFTS)

        today = plan
        for lateral_mm, longitudinal_mm in ((-4, 5), (0, -5), (3, 2)):
            couch = {"lateral_mm": lateral_mm, "longitudinal_mm": longitudinal_mm}
            today = client.replan(today.id, CouchPose(**couch))
            assert today.approval.plan_id == plan.id, today.not_inherited_reasons
            for field in ("scanner", "scanner_digest", "start_angle_deg", "tube_voltage_kv"):
                assert getattr(today.context, field) == getattr(plan.context, field)
            assert today.results.dose_ratio_to_shipped == pytest.approx(
                plan.results.dose_ratio_to_shipped, rel=0.1
            )

        as_shipped = scanner.move_couch(schedule_pb2.CouchPose(**couch))
        with fails("CONTEXT_MISMATCH", f"not set to the mode '{mode}'"):
            client.prepare(today.id, "room", as_shipped)
        schedule = client.schedule(today.id)
        delivery = client.deliver(today.id, "room", scanner.arm(schedule))
        assert delivery.record.exposed_frames == len(schedule.frames)
        assert bool(delivery.record.control_names) == (device != "none")
        assert delivery.record.dose.effective_dose_msv == pytest.approx(
            today.results.effective_dose_msv, rel=0.02
        )
        request = scanner_pb2.AcquireRequest(
            delivered={"delivery_id": delivery.id}, outputs=["SCAN_OUTPUT_CT"], pixel_mm=12
        )
        scanner.acquire(request, tmp_path / "scan")
        assert list((tmp_path / "scan").glob("ct/CT*"))
