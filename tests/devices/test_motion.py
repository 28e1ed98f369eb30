import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ffmservice.devices.conformance import sweep
from ffmservice.devices.motion import Axis, round_to_steps
from ffmservice.devices.registry import create_device
from ffmservice.geometry.scanner import scanner_preset
from tests.devices.random_devices import SCANNERS, assert_playable, settings_of

PULSED, STEADY = scanner_preset("truebeam-thorax"), scanner_preset("diagnostic-ct")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["wedge", "fluid", "aperture"])
@given(data=st.data(), scanner=SCANNERS, knots=st.sampled_from([3, 20, 180, 2000]))
def test_any_path_is_rounded_into_the_limits(name, data, scanner, knots):
    device = create_device(name, scanner_preset(scanner), data.draw(settings_of(name)))
    program, random = sweep(device), np.random.default_rng(knots)
    at = np.linspace(0, knots - 1, len(program.current_ma))
    wild_mm = [
        np.interp(at, np.arange(knots), random.uniform(axis.min_mm - 1, axis.max_mm + 1, knots))
        for axis in device.axes
    ]
    rounded_mm = round_to_steps(np.transpose(wild_mm), device.axes, device.scanner.protocol)
    assert_playable(dataclasses.replace(program, controls_mm=rounded_mm))


@pytest.mark.parametrize(("speed", "steps"), [(50, 0.5), (0.9, 1)])
def test_a_path_inside_the_limits_is_only_rounded(speed, steps):
    # The slow axis needs 12 frames for any step, also for its first, which is due after 8.
    axis = Axis("a", 0, 10, 0.01, speed, speed, 1000)
    path_mm = np.linspace(1, 1.7, 1000)[:, None]
    errors_mm = round_to_steps(path_mm, (axis,), STEADY.protocol) - path_mm
    assert np.abs(errors_mm).max() <= steps * axis.step_mm


def test_a_move_between_pulses_starts_and_ends_at_rest():
    gap_s = 1 / 15 - 0.02
    for acceleration, reach_mm in ((100, 100 * gap_s**2 / 4), (1000, 10 * (gap_s - 0.01))):
        axis = Axis("a", 0, 10, 1e-4, 10, 10, acceleration)
        assert axis.frame_steps(PULSED.protocol)[0] * 1e-4 == pytest.approx(reach_mm, abs=1e-4)


@pytest.mark.parametrize(
    ("settings", "path_mm", "said"),
    [
        ({}, [13] * 4, "position"),
        ({}, [0, 0, 1, 1], "move"),
        ({}, [0, 0, 0.025, 0.025], "change of move"),
        ({}, [0.001] * 4, "distance from a step"),
        ({"max_speed_mm_per_s": 1}, [0] * 9 + [0.005, 0.01], "steps per frame"),
    ],
)
def test_each_broken_limit_is_named(settings, path_mm, said):
    program = sweep(create_device("wedge", STEADY, settings))
    program.controls_mm[:, 0] = np.pad(path_mm, (0, 1000 - len(path_mm)), mode="edge")
    assert any(f"wedge_0 {said}" in violation for violation in program.violations())
