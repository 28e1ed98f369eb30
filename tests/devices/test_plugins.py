"""The registry, `ffm devices`, the model's conformance suite and the example package."""

import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

from ffmservice.core.errors import InputError
from ffmservice.devices.calibration import read_device_settings
from ffmservice.devices.conformance import check_model
from ffmservice.devices.registry import create_device, list_devices
from ffmservice.devices.wedge import Wedge, WedgeSettings
from ffmservice.geometry.scanner import scanner_preset
from tests.support import ROOT, ffm, module

SCANNER = scanner_preset("truebeam-thorax")
OURS = ["aperture", "bowtie", "fluid", "ideal", "wedge"]
BROKEN = {
    "missing": "no_such_vendor_library:Driver",
    "exits": "exiting_driver:Driver",
    "not-a-device": "json:dumps",
    "misnamed": "ffmservice.devices.wedge:Wedge",
}


@pytest.fixture
def broken_plugins(tmp_path, monkeypatch):
    (tmp_path / "exiting_driver.py").write_text("raise SystemExit('no licence')")
    info = tmp_path / "vendor-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: vendor\nVersion: 1.0\n")
    points = [f"{name} = {value}" for name, value in {**BROKEN, "bowtie": "json:dumps"}.items()]
    (info / "entry_points.txt").write_text("\n".join(["[ffmservice.devices]", *points]))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))


def test_a_broken_plugin_disables_only_itself(broken_plugins):
    errors = {device.name: device.error for device in list_devices(SCANNER)}
    assert [errors[name] for name in OURS] == [""] * len(OURS)
    assert all("vendor 1.0" in errors[name] for name in BROKEN)
    with pytest.raises(InputError, match="no licence") as refusal:
        create_device("exits", SCANNER)
    assert refusal.value.reason == "DEVICE_UNAVAILABLE"


def test_the_command_lists_working_and_broken_drivers(broken_plugins):
    listed = {each["name"]: each for each in json.loads(ffm("devices", "--json").stdout)["devices"]}
    assert len(listed["wedge"]["axes"]) == listed["wedge"]["settings"]["wedges"]
    assert listed["fluid"]["axes"][0]["max_acceleration_mm_per_s2"] is None
    assert not listed["ideal"]["deliverable"]
    assert "no_such_vendor_library" in listed["missing"]["error"]


def test_the_template_is_a_settings_file(tmp_path):
    (tmp_path / "plates.toml").write_text(ffm("devices", "Aperture", "--template").stdout)
    device = create_device("aperture", SCANNER, read_device_settings(tmp_path / "plates.toml"))
    assert device.settings.digest() == create_device("aperture", SCANNER).settings.digest()


def test_an_unknown_device_exits_with_a_hint():
    result = ffm("devices", "wedges")
    assert result.returncode == 2
    assert "Did you mean 'wedge'" in result.stderr


@pytest.mark.parametrize("scanner", ["truebeam-thorax", "truebeam-head", "diagnostic-ct"])
@pytest.mark.parametrize(
    ("name", "settings"),
    [(name, {}) for name in OURS]
    + [("wedge", {"variant": "stepped"}), ("fluid", {"variant": "binary"})],
)
def test_our_models_conform(name, settings, scanner):
    findings = check_model(create_device(name, scanner_preset(scanner), settings))
    assert [finding for finding in findings if finding.verdict != "pass"] == []


@pytest.mark.parametrize(
    ("method", "spoil", "rule"),
    [
        ("levels", lambda levels: levels + 1, "inside level_range"),
        ("levels", lambda levels: levels[:, 0], "the beam's shape"),
        ("levels", lambda levels: np.minimum(levels, levels.mean()), "own controls alone"),
        ("levels", lambda levels: levels * min(1, levels.shape[2] / 50), "those of its parts"),
        ("transmission", lambda shares: shares[::-1], "falls as the level rises"),
        ("jacobian", lambda slopes: 1.1 * slopes, "Jacobian"),
        ("starts", lambda starts: [start + 100 for start in starts], "Starts"),
    ],
)
def test_the_suite_catches_a_faulty_model(method, spoil, rule):
    sound = getattr(Wedge, method)
    faulty = type("Faulty", (Wedge,), {method: lambda *arguments: spoil(sound(*arguments))})
    findings = check_model(faulty(WedgeSettings(), SCANNER))
    assert any(rule in finding.rule for finding in findings if finding.verdict == "fail")


@pytest.mark.slow
def test_the_example_installs_and_passes_its_own_tests(tmp_path):
    module("setuptools")
    source, target = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "examples" / "double-wedge", source)
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--disable-pip-version-check"]
    install = [sys.executable, "-m", "pip", "install", *offline, "--target", target, source]
    subprocess.run(install, check=True, capture_output=True)
    installed = {**os.environ, "PYTHONPATH": str(target)}
    tests = [sys.executable, "-m", "pytest", "-q", source / "tests"]
    result = subprocess.run(tests, env=installed, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout
    result = ffm("conformance", "double-wedge", "--json", env=installed)
    assert (result.returncode, json.loads(result.stdout)["passed"]) == (0, True)
