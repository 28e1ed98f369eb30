"""How each kind of hardware follows its commands. All magnitudes are assumed."""

import math
from dataclasses import dataclass

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.devices.motion import move_time_s
from ffmservice.devices.program import Program


@dataclass(frozen=True)
class Imperfections:
    lag_ms: float = 0.2
    """The time constant with which a control follows its command."""
    position_error: float = 0.0002
    """The standard deviation of a position, as a share of the control's range."""
    seed: int = 0


class Drive:
    """Servo motors: limited speed, a first-order lag, and jitter. It fits any plugin."""

    def __init__(self, program: Program, imperfections: Imperfections) -> None:
        axes, protocol = program.device.axes, program.acquisition.scanner.protocol
        self._low_mm = np.array([axis.min_mm for axis in axes])
        self._high_mm = np.array([axis.max_mm for axis in axes])
        self._range_mm = self._high_mm - self._low_mm
        self._interval_s, moving_s = 1 / protocol.frame_rate_hz, move_time_s(protocol)
        self._fall_mm = np.array([axis.max_fall_mm_per_s for axis in axes]) * moving_s
        self._rise_mm = np.array([axis.max_rise_mm_per_s for axis in axes]) * moving_s
        # A lag's exact answer, at mid-pulse, to a ramp over the time between two pulses.
        lag_s = max(imperfections.lag_ms / 1000, 1e-9)
        settled = math.exp(-(self._interval_s - moving_s) / 2 / lag_s)
        self._trailing = -math.expm1(-moving_s / lag_s) * lag_s / moving_s * settled
        self._memory = math.exp(-self._interval_s / lag_s)
        self._jitter_mm = imperfections.position_error * self._range_mm
        self._random = np.random.default_rng(imperfections.seed)
        self._demand_mm = program.controls_mm[0].copy()
        self._behind_mm = np.zeros(len(axes))
        self._slack_mm = np.zeros(len(axes))

    def move(self, command_mm: Array) -> Array:
        """Where the controls are at the next mid-pulse."""
        move_mm = np.clip(command_mm - self._demand_mm, -self._fall_mm, self._rise_mm)
        self._demand_mm += move_mm
        self._behind_mm = self._behind_mm * self._memory + move_mm * self._trailing
        position_mm = self._demand_mm - self._behind_mm + self._error_mm(move_mm)
        return np.clip(position_mm, self._low_mm, self._high_mm)

    def _error_mm(self, move_mm: Array) -> Array:
        return self._jitter_mm * self._random.standard_normal(len(move_mm))


class WedgeDrive(Drive):
    """Lead screws, whose play a wedge takes up each time that it turns round."""

    def _error_mm(self, move_mm: Array) -> Array:
        play_mm = 2 * self._jitter_mm
        self._slack_mm = np.clip(self._slack_mm + move_mm, -play_mm, play_mm)
        return super()._error_mm(move_mm) - self._slack_mm


class PumpDrive(Drive):
    """Pumps. Draining leaves a film on the walls, which takes a while to run off."""

    _FILM_SHARE = 0.01
    _RUN_OFF_S = 0.1

    def _error_mm(self, move_mm: Array) -> Array:
        film_mm = self._slack_mm * math.exp(-self._interval_s / self._RUN_OFF_S)
        self._slack_mm = np.clip(film_mm - self._FILM_SHARE * move_mm, 0, 8 * self._jitter_mm)
        return super()._error_mm(move_mm) + self._slack_mm


class ValveDrive(Drive):
    """Channels that end up exactly full or empty, and are part full only while they switch."""

    def _error_mm(self, move_mm: Array) -> Array:
        return np.zeros(len(move_mm))


class PlateDrive(Drive):
    """One plate rides on the other's stage, on a flexure that gives when the stage moves off."""

    def _error_mm(self, move_mm: Array) -> Array:
        jolt = (move_mm[1] - self._slack_mm[1]) / (2 * self._rise_mm[1])
        self._slack_mm = move_mm
        return super()._error_mm(move_mm) - np.array([8 * self._jitter_mm[0] * jolt, 0.0])


def drive_for(program: Program, imperfections: Imperfections) -> Drive:
    """The drive of the program's device, at rest at its first frame."""
    device = program.device
    kind = {"wedge": WedgeDrive, "fluid": PumpDrive, "aperture": PlateDrive}.get(device.name, Drive)
    if device.name == "fluid" and device.settings.variant == "binary":
        kind = ValveDrive
    return kind(program, imperfections)
