"""Planning through a real server and its worker."""

import contextlib
import json
import os
import signal
import sqlite3
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import SimpleITK as sitk

from ffmservice.core.errors import InfeasibleError, InputError
from ffmservice.core.progress import silent
from ffmservice.export.schedule import read_schedule, schedule_digest
from ffmservice.geometry.couch import CouchPose
from ffmservice.intake.reader import read_case
from ffmservice.intake.selection import Selection
from ffmservice.planning.planner import plan
from ffmservice.planning.storage import load_plan, save_plan
from ffmservice.service.client import Client
from ffmservice.service.jobs import work
from ffmservice.service.jobs.kinds import PlanJob, Sources
from ffmservice.service.options import to_message
from ffmservice.v1 import plan_service_pb2 as pb
from ffmservice.v1.plan_service_pb2_grpc import PlanServiceStub
from tests.service.rig import eventually, fails, options, refusal, serving, start_plan


def start_running(rig, case, **scheduling):
    operation_id = start_plan(rig, case, **scheduling)
    eventually(lambda: rig.client.get_operation(operation_id).metadata.running)
    return operation_id


@pytest.fixture
def warm(rig, planned):
    """The shared server, with a live worker and nothing to do."""
    rig.client.inspect(planned.case.id)
    return rig


def write_image(path, values):
    image = sitk.GetImageFromArray(values.astype(np.float32))
    image.SetSpacing((20, 20, 20))
    image.SetOrigin((-290, -290, -290))
    sitk.WriteImage(image, path)
    return path


@pytest.mark.slow
def test_a_ct_in_an_image_file_is_planned_with_its_masks(rig, tmp_path):
    z, y, x = np.indices((30, 30, 30)) - 14.5
    (tmp_path / "masks").mkdir()
    write_image(tmp_path / "masks" / "PTV.nii.gz", x**2 + y**2 + z**2 < 4)
    ct = write_image(tmp_path / "ct.mhd", np.where(np.hypot(x / 8, y / 6) < 1, 0, -1024))
    inputs, chosen = [ct, tmp_path / "masks"], Selection(patient_position="HFP")
    rig.client.plan_files(inputs, options(), tmp_path / "plan", chosen, report=False)
    made = load_plan(tmp_path / "plan")
    assert made.patient.position == "HFP" and made.summary["isocenter_mm"] == [0, 0, 0]
    assert made.summary["gain"]["uniform"] > 1


def test_a_server_gives_the_files_that_planning_in_process_gives(rig, thorax, tmp_path):
    ramp, cube = np.broadcast_to(np.arange(1, 31), (30, 30, 30)), np.zeros((30, 30, 30))
    cube[14:17, 14:17, 16:19] = 1
    files = {
        "sensitivity": write_image(tmp_path / "map.mhd", ramp),
        "masks": {"Würfel": write_image(tmp_path / "mask.nii.gz", cube)},
    }
    chosen, asked = Selection(patient_position="FFS"), options(roi={"Würfel": 2, "PTV": 1})
    (here := tmp_path / "here").mkdir()
    save_plan(plan(read_case([thorax], chosen, **files), asked), here)
    stages = []
    made = rig.client.plan_files(
        thorax, asked, tmp_path / "there", chosen, **files, progress=lambda *at: stages.append(at)
    )

    there = tmp_path / "there"
    assert set(os.listdir(there)) == {*os.listdir(here), "report.html"}
    assert (there / "schedule.json").read_bytes() == (here / "schedule.json").read_bytes()
    summaries = [json.loads((folder / "summary.json").read_text()) for folder in (here, there)]
    for key in ("gain", "effective_dose_msv", "warnings"):
        assert summaries[0][key] == summaries[1][key]
    assert made.summary["gain"]["conventional"] == summaries[0]["gain"]["conventional"]
    assert rig.client.schedule(made.id) == load_plan(there).schedule
    assert made.schedule_digest[:12] in (there / "report.html").read_text()
    shares = [done for _, done in stages]
    assert shares == sorted(shares) and len({stage for stage, _ in stages}) > 5


def test_a_plan_records_what_it_came_from(rig, planned):
    made = planned.plan
    assert dict(made.case_digests) == {planned.case.id: planned.case.digest}
    assert made.options == to_message(options()) and made.software_version
    assert schedule_digest(rig.client.schedule(made.id)) == made.schedule_digest
    created = list(rig.client.list_audit(made.id))[-1]
    assert (created.actor, created.action) == ("local", "plan.created")


def test_inspecting_names_the_structures(rig, planned):
    found = {it["name"]: it for it in rig.client.inspect(planned.case.id)["structures"]}
    assert found["Lung_L"]["tissue"] == "lungs" and found["PTV"]["volume_cc"] > 0


@pytest.mark.parametrize(
    ("changes", "kind", "words"),
    [
        ({"roi": "PTW"}, InputError, "Did you mean 'PTV'"),
        ({"device": "prism"}, InputError, "'wedge'"),
        ({"limits": {"total_mas": 1e-6}}, InfeasibleError, None),
    ],
)
def test_errors_arrive_as_they_are_raised_in_process(rig, thorax, tmp_path, changes, kind, words):
    cases = list(rig.client.list_cases())
    with pytest.raises(kind, match=words):
        rig.client.plan_files(thorax, options(**changes), tmp_path / "out")
    assert list(rig.client.list_cases()) == cases and not (tmp_path / "out").exists()


def test_only_a_plans_own_files_are_served_and_only_undamaged(stocked, planned, tmp_path):
    with serving(stocked()) as rig:
        download = PlanServiceStub(rig.channel).DownloadPlanFile
        for name in ("../../store.sqlite", ""):
            request = pb.DownloadPlanFileRequest(plan_id=planned.plan.id, name=name)
            assert refusal(download, request) == ("NOT_FOUND", "UNKNOWN_FILE")
        (rig.data_dir / "plans" / planned.plan.id / "schedule.json").write_text("{}")
        with contextlib.closing(sqlite3.connect(rig.data_dir / "store.sqlite")) as database:
            database.executescript("UPDATE schedules SET body = substr(body, 1, 999)")
        with fails("STORED_FILE_DAMAGED"):
            rig.client.schedule(planned.plan.id)
        with fails("STORED_FILE_DAMAGED"):
            rig.client.download(planned.plan.id, tmp_path, report=False)


@pytest.mark.slow
def test_a_replan_inherits_approval_only_inside_the_approved_range(rig, planned, tmp_path):
    client, parent = rig.client, planned.plan
    with fails("APPROVAL_DIGEST_MISMATCH"):
        client.approve(parent.id, "0" * 64)
    client.approve(parent.id, parent.schedule_digest, CouchPose(lateral_mm=5))
    near = client.replan(parent.id, CouchPose(lateral_mm=-5))
    assert (near.parent_plan_id, near.approval.plan_id) == (parent.id, parent.id)
    client.download(near.id, tmp_path, report=False)
    context = read_schedule(tmp_path / "schedule.json").context
    assert context.couch.lateral_mm == -5 and context.isocenter != parent.context.isocenter

    # Within 5 mm of its parent, but not of what the approver saw.
    assert not client.replan(near.id, CouchPose(lateral_mm=-6)).HasField("approval")
    assert not client.replan(parent.id, CouchPose(vertical_mm=0.5)).HasField("approval")
    assert not client.replan(parent.id, pilot_ids=planned.case.id).HasField("approval")
    with fails("IN_USE"):
        client.delete(near.id)
    client.revoke(parent.id)
    assert not client.get_plan(near.id).HasField("approval")
    client.delete(near.id)
    assert not (rig.data_dir / "plans" / near.id).exists()
    assert [event.action for event in client.list_audit(near.id)][::-1] == [
        *("plan.created", "plan.approval_inherited", "plan.approval_revoked", "plan.deleted")
    ]


@pytest.mark.slow
def test_the_queue_is_bounded_but_a_patient_on_the_couch_goes_first(warm, planned):
    client, case = warm.client, planned.case
    with warm.frozen_worker():
        running = start_running(warm, case)
        waiting = [start_plan(warm, case, request_id=f"queue-{n}") for n in range(3)]
        assert start_plan(warm, case, request_id="queue-0") == waiting[0]
        assert refusal(start_plan, warm, case) == ("RESOURCE_EXHAUSTED", "QUEUE_FULL")
        with fails("IN_USE"):
            client.delete(case.id)
        for operation_id in waiting[1:]:
            assert client.cancel(operation_id).error.reason == "CANCELLED"
        urgent = start_plan(warm, case, patient_on_couch=True)
    done = [client.wait(operation_id) for operation_id in (urgent, running, waiting[0])]
    ends = [operation.metadata.end_time.ToNanoseconds() for operation in done]
    assert ends == sorted(ends)
    digests = {client.get_plan(operation.plan_id).schedule_digest for operation in done}
    assert digests == {planned.plan.schedule_digest}


def test_a_deadline_ends_a_job_and_a_worker_that_will_not_stop(warm, planned):
    with warm.frozen_worker() as pid:
        with fails("DEADLINE_EXCEEDED"):
            warm.client.plan(planned.case.id, options(), timeout_s=2)
        eventually(lambda: not os.path.exists(f"/proc/{pid}"))
    eventually(lambda: not list(warm.data_dir.glob("staging/*")))


def test_ctrl_c_cancels_the_operation(warm, planned):
    def interrupt(stage, done):
        raise KeyboardInterrupt

    plans = len(list(warm.client.list_plans()))
    with pytest.raises(KeyboardInterrupt):
        warm.client.plan(planned.case.id, options(refine=True, voxel_mm=12), progress=interrupt)
    operation = next(warm.client.list_operations())
    assert operation.error.reason == "CANCELLED"
    eventually(lambda: not list(warm.data_dir.glob("staging/*")))
    assert len(list(warm.client.list_plans())) == plans
    warm.client.delete(operation.id)
    with fails("OPERATION_NOT_FOUND"):
        warm.client.get_operation(operation.id)


@pytest.mark.slow
def test_a_second_plan_reads_no_file_and_is_the_plan_of_a_fresh_start(warm, thorax):
    def planned_anew(**changes):
        stages, case = set(), warm.client.upload(thorax)
        made = warm.client.plan(case.id, options(**changes), progress=lambda s, _: stages.add(s))
        return made.schedule_digest, bool(stages & {"Finding files", "Reading the files"})

    changes = {"seed": 77, "goal": "least-dose", "device": "none"}
    assert planned_anew(seed=77)[1]
    assert planned_anew(**changes) == (
        plan(read_case([thorax]), options(**changes)).schedule.digest,
        False,
    )


@pytest.mark.slow
def test_a_job_gives_its_schedule_before_it_writes_a_file_only_if_asked(thorax, tmp_path):
    def files_when_given(schedule_first):
        seen, sources = [], Sources((thorax,), Selection())
        job = PlanJob("", sources, options(device="none"), schedule_first=schedule_first)
        work.attempt(job, tmp_path, silent, lambda _: seen.append(os.listdir(tmp_path))).unwrap()
        return seen

    assert (files_when_given(True), files_when_given(False)) == ([[]], [])


def test_an_early_schedule_is_followed_by_the_same_summary(warm, planned):
    early = warm.client.plan(planned.case.id, options(), schedule_only=True)
    assert early.schedule_digest == planned.plan.schedule_digest
    assert schedule_digest(warm.client.schedule(early.id)) == planned.plan.schedule_digest
    whole = warm.client.get_plan(warm.client.wait(early.operation_id).plan_id)
    assert (whole.id, whole.summary) == (early.id, planned.plan.summary)


@pytest.mark.slow
def test_a_dead_worker_is_replaced_and_its_job_done(warm, planned):
    with warm.frozen_worker() as pid:
        operation_id = start_running(warm, planned.case)
        os.kill(pid, signal.SIGKILL)
    made = warm.client.get_plan(warm.client.wait(operation_id).plan_id)
    assert made.schedule_digest == planned.plan.schedule_digest


@pytest.mark.slow
def test_a_waiting_client_outlasts_a_shutdown_and_gets_its_plan(stocked, planned):
    with (
        ThreadPoolExecutor() as threads,
        serving(stocked()) as first,
        Client(first.server.address, patience_s=240) as client,
    ):
        waiting = threads.submit(client.replan, planned.plan.id, CouchPose(vertical_mm=2))
        eventually(lambda: list(first.client.list_operations()))
        first.server.process.terminate()
        assert first.server.process.wait(120) == 0
        with serving(first.data_dir, listen=first.server.address) as second:
            assert waiting.result().context.couch.vertical_mm == 2
            assert len(list(second.client.list_plans())) == 2


@pytest.mark.slow
def test_a_schedule_that_was_given_out_survives_a_kill_and_gets_its_files(thorax, tmp_path):
    """The first server replans from memory and the second from disk, and they must agree."""
    with serving(tmp_path / "data") as rig:
        parent = rig.client.plan(rig.client.upload(thorax).id, options(scatter=True))
        today = rig.client.replan(parent.id, CouchPose(lateral_mm=3), schedule_only=True)
        rig.kill()
    with serving(rig.data_dir) as rig:
        assert schedule_digest(rig.client.schedule(today.id)) == today.schedule_digest
        assert not rig.client.cancel(today.operation_id).HasField("error")
        rig.client.download(today.id, tmp_path, report=False)
        assert load_plan(tmp_path).schedule.digest == today.schedule_digest
        assert len(list(rig.client.list_plans())) == 2
        shared = (rig.data_dir / "plans" / it.id / "patient.npz" for it in (parent, today))
        assert os.path.samefile(*shared)
