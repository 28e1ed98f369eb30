"""Devices under the planner."""

import functools

import pytest
from hypothesis import Phase, given, reject, settings
from hypothesis import strategies as st

from ffmservice.core.errors import InfeasibleError
from ffmservice.export.schedule import to_program
from ffmservice.geometry.scanner import scanner_preset
from ffmservice.planning.model.scan_model import ScanModel
from ffmservice.planning.options import PlanOptions
from ffmservice.planning.planner import build_model, plan_model
from ffmsim.phantoms import phantom
from tests.devices.random_devices import SCANNERS, assert_playable, settings_of


@functools.cache
def scene_on(name):
    scanner = scanner_preset(name).with_protocol(pitch=0)
    options = PlanOptions(roi="PTV", scanner=scanner, voxel_mm=20, scatter=False)
    return build_model(phantom("thorax", voxel_mm=6), options)


def planned(scanner, device, values=None):
    scene = scene_on(scanner)
    options = scene.options.changed(device=device, device_settings=values or {})
    return plan_model(ScanModel(scene.transport, scene.acquisition, options))


def gain(scanner, device, **values):
    return planned(scanner, device, values).summary["gain"]["conventional"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["wedge", "fluid", "aperture"])
@settings(max_examples=6, phases=[Phase.generate])
@given(data=st.data(), scanner=SCANNERS)
def test_no_schedule_breaks_a_limit(name, data, scanner):
    values = data.draw(settings_of(name))
    try:
        schedule = planned(scanner, name, values).schedule
    except InfeasibleError:  # such as a device too dark to reach the floor on counts
        reject()
    assert_playable(to_program(schedule))


@pytest.mark.slow
@pytest.mark.parametrize("scanner", ["truebeam-thorax", "truebeam-spotlight", "diagnostic-ct"])
def test_each_device_lies_between_the_bowtie_and_the_ideal(scanner):
    assert gain(scanner, "bowtie") == pytest.approx(1, abs=1e-3)
    ideal = gain(scanner, "ideal")
    for name in ("wedge", "fluid", "aperture"):
        assert 1 < gain(scanner, name, hardening=False) < ideal
