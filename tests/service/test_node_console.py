"""The example console, built from the protos alone."""

import json
import shutil
import subprocess

import pytest

from tests.support import ROOT, tool, unavailable


@pytest.fixture(scope="module")
def console(tmp_path_factory):
    node, npm, home = tool("node"), tool("npm"), tmp_path_factory.mktemp("node")
    shutil.copytree(ROOT / "protos", home / "protos")
    folder, skipped = home / "examples" / "node-console", shutil.ignore_patterns("node_modules")
    shutil.copytree(ROOT / "examples" / "node-console", folder, ignore=skipped)
    flags = ["--no-audit", "--no-fund", "--ignore-scripts", "--prefer-offline", "--fetch-retries=0"]
    installed = subprocess.run(
        [npm, "install", *flags], cwd=folder, capture_output=True, check=False
    )
    if installed.returncode:
        unavailable(f"npm cannot install the example's packages: {installed.stderr[-300:]}")

    def run(*arguments):
        command = [node, folder / "console.js", *arguments]
        return subprocess.run(command, capture_output=True, text=True, check=False)

    return run


@pytest.mark.slow
def test_it_plans_replans_and_delivers(console, rig, thorax, tmp_path):
    flags = ["--server", rig.server.address, "--voxel-mm", "30", "--controller", "room"]
    result = console(*flags, "--out", tmp_path, thorax)
    assert result.returncode == 0, result.stderr
    told = json.loads(result.stdout)
    plan = rig.client.get_plan(told["planId"])
    assert (told["digest"], told["frames"]) == (plan.schedule_digest, 900)
    assert (
        told["gain"] == json.loads((tmp_path / "summary.json").read_text())["gain"]["conventional"]
    )
    assert told["outcome"] == "DELIVERY_OUTCOME_COMPLETED"
    assert rig.client.get_delivery(told["deliveryId"]).approval.plan_id == plan.id
    assert "<html" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_it_reads_the_reason_of_a_refusal(console, rig, thorax):
    result = console("--server", rig.server.address, "--scanner", "truebeam-torax", thorax)
    assert result.returncode == 1
    assert result.stderr.startswith("UNKNOWN_SCANNER: Unknown scanner")
