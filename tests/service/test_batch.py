"""Cohorts, on local workers and on a real Dask scheduler."""

import contextlib
import csv
import json
import signal
import subprocess
import sys

import pytest

from ffmservice.geometry.couch import CouchPose
from ffmservice.service.batch.manifest import read_manifest
from ffmservice.service.jobs.runners import planning_runners
from tests.service.rig import eventually, fails, options, serving
from tests.support import FFM, ffm, module

DEFAULTS = {"roi": "PTV", "scanner": "truebeam-thorax"}


@pytest.fixture
def cohort(tmp_path, thorax):
    """Writes a manifest from rows of name and ROI, and gives the arguments of `ffm batch`."""
    (tmp_path / "options.toml").write_text("voxel_mm = 30\nscatter = false")
    (tmp_path / "patient").symlink_to(thorax)

    def write(*rows):
        lines = [
            "Our cohort",
            "",
            "Name;ROI;Input",
            *(f"{name};{roi};patient" for name, roi in rows),
        ]
        (tmp_path / "cohort.csv").write_text("\r\n".join(lines), encoding="utf-16")
        flags = ["--options", tmp_path / "options.toml", "--scanner", "truebeam-thorax"]
        return ["batch", tmp_path / "cohort.csv", *flags, "--no-reports", "--out", tmp_path / "out"]

    return write


def results(tmp_path):
    with (tmp_path / "out" / "results.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
def test_a_batch_resumes_where_it_was_killed_and_keeps_what_is_done(cohort, tmp_path, planned):
    arguments = [*cohort(("=1+1", "PTV"), ("Zoë", "GTV"), ("typo", "PTW")), "--workers", "1"]
    first = tmp_path / "out" / "_1_1" / "summary.json"
    with subprocess.Popen([FFM, *arguments], stdout=subprocess.DEVNULL) as batch:
        eventually(first.exists)
        batch.kill()
    written = first.stat().st_mtime_ns

    assert ffm(*arguments).returncode == 1
    rows = results(tmp_path)
    assert [(row["name"], row["status"], row["reason"]) for row in rows] == [
        ("'=1+1", "planned", ""),
        ("Zoë", "planned", ""),
        ("typo", "failed", "UNKNOWN_ROI"),
    ]
    gain = planned.plan.summary["gain"]["conventional"]
    assert float(rows[0]["gain_conventional"]) == pytest.approx(gain, rel=1e-5)
    ratio = planned.plan.summary["dose_ratio_to_shipped"]
    for column in ("dose_ratio_to_shipped", "step_moving_device"):
        assert float(rows[0][column]) == pytest.approx(ratio, rel=1e-5)

    changed = cohort(("=1+1", "PTV"), ("Zoë", "Heart"))
    assert json.loads(ffm(*changed, "--json").stdout)[1]["reason"] == "OUTPUT_EXISTS"
    assert ffm(*changed, "--overwrite").returncode == 0
    assert results(tmp_path)[1]["gain_conventional"] != rows[1]["gain_conventional"]
    assert first.stat().st_mtime_ns == written


def test_a_row_sets_the_whole_scans_options_as_a_spreadsheet_writes_them(tmp_path):
    lines = [
        "Name;Input;Search protocol;See;Task;Noise model;Goal;Fractions;Prescription Gy",
        "a;x;No;Spinal cord | body;Soft tissue;Quantum;Least dose;28;50,4",
        "b;x;;;;;;;",
    ]
    (tmp_path / "cohort.csv").write_text("\n".join(lines))
    defaults = {**DEFAULTS, "search_protocol": True, "task": "bone"}
    a, b = (entry.options for entry in read_manifest(tmp_path / "cohort.csv", defaults))
    assert (a.search_protocol, a.see, a.task) == (False, ("Spinal cord", "body"), "soft-tissue")
    assert (a.noise_model, a.goal) == ("quantum", "least-dose")
    assert (a.fractions, a.prescription_gy) == (28, 50.4)
    assert (b.search_protocol, b.see, b.task, b.fractions) == (True, (), "bone", None)


@pytest.mark.parametrize(
    ("text", "reason", "words"),
    [
        ("name,input\na b,x\nA/B,y", "TABLE_INVALID", "line 3: Its name is too like 'a b'"),
        ("name,input\na,", "TABLE_INVALID", "line 2: The column 'input' is empty"),
        ("name,input,devise\na,x,wedge", "UNKNOWN_KEY", "Did you mean 'device'"),
        ("name,input,device\na,x,wegde", "UNKNOWN_DEVICE", "line 2"),
        ("name,input,scanner\na,x,linac", "UNKNOWN_SCANNER", "line 2"),
        ("name,input,search_protocol\na,x,perhaps", "SETTINGS_INVALID", "line 2.*search_protocol"),
        ("name,input,fractions\na,x,many", "TABLE_INVALID", "line 2: fractions"),
    ],
)
def test_a_bad_manifest_is_refused_before_any_planning(tmp_path, text, reason, words):
    (tmp_path / "cohort.csv").write_text(text)
    with fails(reason, words):
        read_manifest(tmp_path / "cohort.csv", DEFAULTS)


@pytest.mark.slow
def test_a_scheduler_without_workers_is_not_ready_and_fails_its_jobs(stocked, planned):
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        module("distributed").LocalCluster(n_workers=0, **local) as empty,
        serving(stocked(), dask_scheduler=empty.scheduler_address) as rig,
    ):
        with fails("WORKERS_UNAVAILABLE", "has no worker"):
            rig.client.replan(planned.plan.id)
        with fails("SERVER_NOT_READY"):
            rig.client.wait_until_ready(timeout_s=0)


def test_a_scheduler_beyond_loopback_needs_tls():
    module("distributed")
    with fails("SETTINGS_INVALID", "needs tls://"):
        planning_runners(1, "tcp://192.0.2.1:8786", warm_up=False)  # this only checks the text


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """A scheduler, and two worker processes that nothing restarts."""
    distributed = module("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with contextlib.ExitStack() as stack:
        scheduler = stack.enter_context(distributed.LocalCluster(n_workers=0, **local))
        address, workers = scheduler.scheduler_address, {}
        for name in ("one", "two"):
            flags = ["--no-nanny", "--no-dashboard", "--nthreads=1", "--host=127.0.0.1"]
            flags += ["--dashboard-address=127.0.0.1:0", f"--name={name}"]
            flags += [f"--local-directory={tmp_path_factory.mktemp(name)}"]
            command = [sys.executable, "-m", "distributed.cli.dask_worker", address, *flags]
            workers[name] = stack.enter_context(
                subprocess.Popen(command, stderr=subprocess.DEVNULL)
            )
            stack.callback(workers[name].kill)
        eventually(lambda: len(scheduler.scheduler.workers) == 2)
        yield scheduler.scheduler, workers


@pytest.mark.slow
def test_a_cohort_survives_the_death_of_a_dask_worker(cluster, cohort, tmp_path, planned):
    scheduler, workers = cluster
    (victim,) = (state for state in scheduler.workers.values() if state.name == "two")
    arguments = cohort(*((name, "PTV") for name in "abc"))
    with subprocess.Popen([FFM, *arguments, "--dask", scheduler.address]) as batch:
        eventually(lambda: victim.processing or batch.poll() is not None)
        workers["two"].send_signal(signal.SIGKILL)
    assert batch.returncode == 0
    assert [row["status"] for row in results(tmp_path)] == ["planned"] * 3
    for name in "abc":
        schedule = json.loads((tmp_path / "out" / name / "schedule.json").read_text())
        assert schedule["digest"] == planned.plan.schedule_digest


@pytest.mark.slow
def test_one_setting_moves_a_servers_jobs_to_the_cluster(cluster, stocked, planned):
    def interrupt(stage, done):
        if done > 0:
            raise KeyboardInterrupt

    with serving(stocked(), dask_scheduler=cluster[0].address) as rig:
        with pytest.raises(KeyboardInterrupt):
            rig.client.plan(planned.case.id, options(refine=True, voxel_mm=12), progress=interrupt)
        with fails("UNKNOWN_ROI"):
            rig.client.plan(planned.case.id, options(roi="PTW"))
        moved = rig.client.replan(planned.plan.id, CouchPose(lateral_mm=2))
        assert rig.client.schedule(moved.id).context.couch.lateral_mm == 2
        assert not rig.worker_pids()
        assert len(list(rig.client.list_plans())) == 2
