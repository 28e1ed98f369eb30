"""Digests that release 0.1.0 stored in schedules and controllers must never change."""

import pickle

import pytest

from ffmservice.core.warnings import CodedWarning, code_of
from ffmservice.devices.registry import create_device
from ffmservice.geometry.scanner import scanner_preset
from ffmservice.planning.model.facts import Facts

# As commit 21274fd prints them.
SCANNERS = {
    "truebeam-thorax": "e82d622b25ccbea9",
    "truebeam-head": "2cf694116dc41b16",
    "truebeam-pelvis": "b4b7aec1167fa2dc",
    "truebeam-pelvis-large": "f6a1df372d285fb0",
    "truebeam-spotlight": "d3200ba22b659602",
    "diagnostic-ct": "3b7d7a699b1852ba",
}
DEVICES = {"wedge": "463da91eee6dd353", "fluid": "70808ba0d75bd75d", "aperture": "d5a7785b3bc4bff7"}


@pytest.mark.parametrize("name", SCANNERS)
def test_a_preset_keeps_its_digest(name):
    assert scanner_preset(name).digest().startswith(SCANNERS[name])


@pytest.mark.parametrize("name", DEVICES)
def test_a_devices_defaults_keep_their_digest(name):
    device = create_device(name, scanner_preset("truebeam-thorax"))
    assert device.settings.digest().startswith(DEVICES[name])


def test_a_warning_keeps_its_code_between_processes_and_on_disk():
    warning = pickle.loads(pickle.dumps(CodedWarning("CT_METAL", "The CT holds metal.")))
    facts = Facts("roi", (0.0, 1.0), None, [], {}, (warning,))
    assert [code_of(each) for each in Facts.from_json(facts.to_json()).warnings] == ["CT_METAL"]


def test_a_pilots_warning_that_was_stored_without_a_code_is_recognised():
    stored = Facts("roi", (0.0, 1.0), None, [], {}, ("The match with the CT is weak.",)).to_json()
    del stored["warning_codes"]
    assert code_of(Facts.from_json(stored).warnings[0]) == "PILOT_MATCH_WEAK"
