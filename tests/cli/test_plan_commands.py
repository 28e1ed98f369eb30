"""ffm plan, replan, compare and scanners, as a user runs them."""

import json
import os
import pty
import re
import subprocess

import numpy as np
import pydicom
import pytest

from ffmservice import load_plan
from ffmservice.cli.commands.compare import print_steps
from ffmservice.cli.plan_folder import add_rtdose
from ffmservice.geometry.scanner import scanner_preset
from ffmsim.files.patient import write_case
from tests.planning.rig import thorax
from tests.support import FFM, ffm, shared

QUICK = "--roi", "PTV", "--scanner", "truebeam-thorax", "--voxel-mm", 24, "--no-scatter"


@pytest.fixture(scope="module")
def patient(tmp_path_factory):
    return write_case(thorax(), tmp_path_factory.mktemp("patient"))


@pytest.fixture(scope="module")
def planned(patient, tmp_path_factory):
    folder = tmp_path_factory.mktemp("plan")
    options = folder / "options.toml"
    options.write_text('device = "fluid"\nroi_share = 0,8\n[limits]\ntotal_mas = 9000', "utf-16")
    flags = "--options", options, "--device", "wedge", "--organ-mean", "heart=9", "--rtdose"
    done = ffm("plan", patient, *QUICK, *flags, "--couch", "1,2,3", "--out", folder, "--json")
    assert done.returncode == 0, done.stderr
    return folder, done


@pytest.mark.slow
def test_flags_override_the_options_file_and_a_pipe_gets_only_json(planned):
    folder, done = planned
    summary = json.loads(done.stdout)
    assert summary == json.loads((folder / "summary.json").read_bytes())
    options = summary["provenance"]["options"]
    assert (options["device"], options["roi_share"]) == ("wedge", 0.8)
    assert (options["limits"]["total_mas"], options["limits"]["organ_mean_mgy"]) == (
        9000,
        {"heart": 9},
    )
    assert all(line.startswith("warning: ") for line in done.stderr.splitlines())


@pytest.mark.slow
def test_reuse_and_overwrite_share_the_patient_file_of_the_same_inputs_only(patient, tmp_path):
    def planned_into(name, *flags):
        done = ffm("plan", patient, *QUICK, "--device", "none", "--out", tmp_path / name, *flags)
        assert done.returncode == 0, done.stderr
        assert not list(tmp_path.rglob(".*")) and (tmp_path / name / "report.html").exists()
        return (tmp_path / name / "patient.npz").stat().st_ino, "to reuse" in done.stderr

    first, _ = planned_into("a")
    assert planned_into("b", "--reuse", tmp_path / "a", "--task", "bone") == (first, False)
    assert planned_into("b", "--overwrite", "--goal", "least-dose") == (first, False)
    other, warned = planned_into("c", "--reuse", tmp_path / "a", "--roi-margin-mm", 3)
    assert warned and other != first


def test_the_rt_dose_is_the_plans_dose(planned):
    dose = pydicom.dcmread(planned[0] / "dose.dcm")
    with np.load(planned[0] / "fields.npz") as fields:
        hottest_mgy = fields["dose_mgy"].max()
    assert dose.pixel_array.max() * dose.DoseGridScaling * 1000 == pytest.approx(hottest_mgy, 1e-3)


def test_a_stored_plan_exports_the_same_dicom_again(planned, tmp_path):
    add_rtdose(load_plan(planned[0]), tmp_path)
    for name in ("dose.dcm", "dose_plan.dcm"):
        assert (tmp_path / name).read_bytes() == (planned[0] / name).read_bytes()


def test_an_earlier_plan_is_not_overwritten_unasked(planned, patient):
    before = (planned[0] / "schedule.json").read_bytes()
    done = ffm("plan", patient, *QUICK, "--out", planned[0])
    assert (done.returncode, "--overwrite" in done.stderr) == (2, True)
    assert (planned[0] / "schedule.json").read_bytes() == before


@pytest.mark.slow
def test_a_replan_moves_the_isocentre_and_shows_progress_on_a_terminal(planned, tmp_path):
    main, terminal = pty.openpty()
    command = [FFM, "replan", planned[0], "--couch", "5,2,3", "--out", tmp_path]
    environment = {**os.environ, "TERM": "xterm"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=terminal, env=environment) as run:
        os.close(terminal)
        shown = b""
        with open(main, "rb", buffering=0) as screen, pytest.raises(OSError):
            while chunk := screen.read(65536):
                shown += chunk
        assert b"less dose than the shipped protocol" in run.stdout.readline()
    assert b"Drawing the report" in shown
    old, new = (json.loads((f / "summary.json").read_bytes()) for f in (planned[0], tmp_path))
    assert np.subtract(new["isocenter_mm"], old["isocenter_mm"]) == pytest.approx([-4, 0, 0])


@pytest.mark.slow
def test_a_large_budget_reads_as_more_dose_and_a_bare_machine_gets_its_settings(patient, tmp_path):
    done = ffm("plan", patient, *QUICK, "--device", "none", "--dose-msv", 4, "--out", tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_bytes())
    times = summary["effective_dose_msv"] / summary["scans"]["shipped"]["effective_dose_msv"]
    assert done.stdout.startswith(f"This plan gives {times:.1f} times the dose of the shipped")
    for absent in ("less dose", "conventional", "Tissues"):
        assert absent not in done.stdout
    assert re.search(rf"^Current +{summary['console']['current_ma'][0]:g} mA$", done.stdout, re.M)
    assert f"ffm verify {tmp_path}" in done.stdout
    warnings = dict(zip(summary["warning_codes"], summary["warnings"], strict=True))
    assert warnings["DOSE_ABOVE_PROTOCOL"] in done.stderr
    held_back = sum(warning not in done.stderr for warning in summary["warnings"])
    assert re.findall(r"(\d+) notes? on the", done.stdout) == [str(held_back)] * bool(held_back)


def test_the_table_of_steps_has_a_row_for_each_device(capsys):
    def row(device, **steps):
        listed = [{"name": name, "dose_ratio": ratio} for name, ratio in steps.items()]
        return {"device": device, "steps": listed, "effective_dose_msv": 3, "shipped_dose_msv": 4}

    print_steps([row("none", shipped=1, short=0.7), row("wedge", shipped=1, short=0.7, moving=0.4)])
    assert capsys.readouterr().out.splitlines() == [
        "device  short  moving  as scheduled",
        "none    70%            75%",
        "wedge   70%    40%     75%",
    ]


@pytest.mark.slow
def test_compare_tabulates_the_devices(patient, tmp_path):
    (tmp_path / "quick.json").write_text('{"voxel_mm": 24, "scatter": false}')
    (tmp_path / "slow.toml").write_text("max_speed_mm_per_s = 0.05")
    devices = "--device", "bowtie,wedge", "--device", "wedge=slow.toml", "--see", "Heart"
    done = ffm(
        "compare", patient, *QUICK[:4], "--options", "quick.json", *devices, "--json", cwd=tmp_path
    )
    bowtie, wedge, slow = (
        row["gain"]["conventional"] for row in json.loads(done.stdout)["devices"]
    )
    assert bowtie == pytest.approx(1, abs=2e-3)
    assert bowtie < slow < wedge
    rows = json.loads(done.stdout)["devices"]
    assert [len(row["steps"]) for row in rows] == [4, 6, 6]
    assert all(row["steps"][-1]["dose_ratio"] == row["dose_ratio_to_shipped"] < 1 for row in rows)


def test_a_printed_preset_is_a_scanner_file(tmp_path):
    (tmp_path / "mine.toml").write_text(ffm("scanners", "truebeam-head").stdout, "utf-8")
    mine = ffm("scanners", tmp_path / "mine.toml", "--json").stdout
    assert json.loads(mine) == json.loads(ffm("scanners", "truebeam-head", "--json").stdout)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (("--roi", "Tumour"), "'PTV'"),
        (("--scanner", "halcyon"), "'truebeam-pelvis'"),
        (("--device", "prism"), "'aperture'"),
        (("--dose-msv", "-1"), "dose_msv"),
        (("--goal", "best"), "least-noise"),
        (("--isocenter", "1,2"), "3 numbers"),
        (("--organ-mean", "heart"), "NAME=VALUE"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(patient, tmp_path, flags, words):
    done = ffm("plan", patient, *QUICK, *flags, "--out", tmp_path / "out")
    assert (done.returncode, done.stdout, list(tmp_path.iterdir())) == (2, "", [])
    assert words in done.stderr
    assert "Traceback" not in done.stderr


def test_a_voltage_beyond_the_physics_tables_is_refused_before_they_are_made(patient, tmp_path):
    scanner = scanner_preset("truebeam-thorax").model_dump(mode="json")
    scanner["tube"]["max_kvp"] = 1500
    (path := tmp_path / "mine.json").write_text(json.dumps(scanner))
    flags = "--scanner", path, "--search-kvp", "1000", "--out", tmp_path / "out"
    done = ffm("plan", patient, *QUICK, *flags)
    assert done.returncode == 2 and "kvp = 1000" in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "roi", "scanner"),
    [
        ("lung-xio-002", "PTV-1", "truebeam-thorax"),
        ("abdomen-mim-planct", "ROI", "truebeam-thorax"),
        ("headphantom-eclipse", "CTV", "truebeam-head"),
    ],
)
def test_a_real_case_gains_a_tenth(name, roi, scanner, tmp_path):
    case = shared(f"dicom/{name}.zip")
    done = ffm("plan", case, "--roi", roi, "--scanner", scanner, "--out", tmp_path, "--json")
    assert done.returncode == 0, done.stderr
    summary = json.loads(done.stdout)
    assert 1.1 <= summary["gain"]["conventional"] < 2
    with np.load(tmp_path / "fields.npz") as fields:
        dose_msv = np.sum(fields["fluence"] * fields["dose_per_photon"])
        assert fields["bin_centers"].shape == (*fields["fluence"].shape, 3)
    assert dose_msv == pytest.approx(summary["effective_dose_msv"], rel=1e-4)
    assert (tmp_path / "report.html").stat().st_size > 100_000
