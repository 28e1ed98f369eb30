"""Devices with random settings, and the limits that their programs must keep."""

import numpy as np
from hypothesis import strategies as st


def decades(low, high):
    return st.floats(low, high).map(lambda exponent: 10**exponent)


SETTINGS = {
    "wedge": {
        "variant": st.sampled_from(["piecewise-linear", "stepped"]),
        "wedges": st.integers(2, 12),
        "material": st.sampled_from(["Fe", "Al", "Cu"]),
        "min_thickness_mm": st.floats(0, 0.5),
        "max_thickness_mm": st.floats(2, 20),
        "step_mm": decades(-3, 0),
        "max_speed_mm_per_s": decades(-2, 3),
        "max_acceleration_mm_per_s2": decades(0, 5),
    },
    "fluid": {
        "variant": st.sampled_from(["continuous", "binary"]),
        "columns": st.integers(2, 6),
        "rows": st.integers(1, 3),
        "max_depth_mm": st.floats(2, 30),
        "step_mm": decades(-3, 0),
        "channels": st.integers(1, 30),
        "fill_mm_per_s": decades(-1, 3),
        "drain_mm_per_s": decades(-1, 3),
    },
    "aperture": {
        "pitch_mm": st.floats(0.2, 1.5),
        "relative_travel_mm": st.floats(0.1, 3),
        "relative_step_mm": decades(-4, -1.5),
        "relative_speed_mm_per_s": decades(-2, 2),
        "relative_acceleration_mm_per_s2": decades(0, 4),
        "common_travel_mm": st.floats(5, 200),
        "common_step_mm": decades(-3, 0),
        "common_speed_mm_per_s": decades(-1, 3),
        "common_acceleration_mm_per_s2": decades(1, 5),
    },
}


def settings_of(name):
    return st.fixed_dictionaries(SETTINGS[name])


SCANNERS = st.sampled_from(["truebeam-thorax", "truebeam-spotlight", "diagnostic-ct"])


def assert_playable(program):
    """The limits, worked out from the axes' own figures and not by the product."""
    protocol, tube = program.acquisition.scanner.protocol, program.acquisition.scanner.tube
    interval_s = 1 / protocol.frame_rate_hz
    steady = protocol.pulse_ms / 1000 == interval_s
    moving_s = interval_s if steady else interval_s - protocol.pulse_ms / 1000
    assert tube.min_current_ma - 1e-9 <= program.current_ma.min()
    assert program.current_ma.max() <= tube.max_current_ma + 1e-9
    assert np.abs(np.diff(program.current_ma)).max() <= tube.max_slew_ma_per_s * interval_s + 1e-6
    for axis, path in zip(program.device.axes, program.controls_mm.T, strict=True):
        assert axis.min_mm - 1e-6 <= path.min() <= path.max() <= axis.max_mm + 1e-6
        steps = (path - axis.min_mm) / axis.step_mm
        assert np.abs(steps - steps.round()).max() < 1e-3
        at = np.r_[0, 1 + np.flatnonzero(np.diff(path))]
        moves_mm, frames = np.diff(path[at]), np.diff(at)
        # Only a single step may be spread over the frames since the last one.
        frames = np.where(np.abs(moves_mm) < 1.5 * axis.step_mm, frames, 1)
        speeds = np.where(moves_mm > 0, axis.max_rise_mm_per_s, axis.max_fall_mm_per_s)
        assert np.all(np.abs(moves_mm) <= frames * speeds * moving_s + 1e-6)
        reach_mm = axis.max_acceleration_mm_per_s2 * moving_s**2
        if steady:
            assert np.abs(np.diff(path, 2)).max() <= reach_mm + 2 * axis.step_mm + 1e-6
        else:
            assert np.all(np.abs(moves_mm) <= frames * reach_mm / 4 + 1e-6)
    assert program.violations() == []
