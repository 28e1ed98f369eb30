"""From the exposure that a frame should have to the tube's settings."""

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.devices.motion import limit_moves
from ffmservice.geometry.scanner import Scanner

_PULSE_DECIMALS = 3


def tube_settings(exposure_mas: Array, scanner: Scanner) -> tuple[Array, Array]:
    """Current in mA and pulse in ms. The pulse shortens only once the current is at its lowest."""
    tube, protocol = scanner.tube, scanner.protocol
    step_ma = tube.current_step_ma
    wanted = (exposure_mas * 1000 / protocol.pulse_ms - tube.min_current_ma) / step_ma
    top = np.floor((scanner.highest_current_ma - tube.min_current_ma) / step_ma + 1e-9)
    slew = np.floor(tube.max_slew_ma_per_s / protocol.frame_rate_hz / step_ma + 1e-9)
    steps = limit_moves(np.clip(np.round(wanted), 0, top), slew, slew)
    current_ma = np.round(tube.min_current_ma + steps * step_ma, 9)
    shortened_ms = np.round(exposure_mas * 1000 / current_ma, _PULSE_DECIMALS)
    pulse_ms = np.where(wanted < 0, shortened_ms, protocol.pulse_ms)
    return current_ma, np.clip(pulse_ms, tube.min_pulse_ms, protocol.pulse_ms)
