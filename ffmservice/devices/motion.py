"""How far a control can move from one frame to the next."""

import math
from dataclasses import dataclass

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.geometry.scanner import Protocol

_CONTINUOUS_DUTY = 0.9
_SLACK = 1e-9


def is_continuous(protocol: Protocol) -> bool:
    """Whether the beam stays on, so that controls must move during the exposure."""
    return protocol.pulse_ms / 1000 * protocol.frame_rate_hz >= _CONTINUOUS_DUTY


@dataclass(frozen=True)
class Axis:
    """One control. Its positions are `min_mm` plus a whole number of steps."""

    name: str
    min_mm: float
    max_mm: float
    step_mm: float
    max_rise_mm_per_s: float
    max_fall_mm_per_s: float
    max_acceleration_mm_per_s2: float = math.inf

    @property
    def steps(self) -> int:
        return math.floor((self.max_mm - self.min_mm) / self.step_mm + _SLACK)

    def frame_steps(self, protocol: Protocol) -> tuple[int, int]:
        """The most steps down, and up, between two frames.

        Under a pulsed beam each move starts and ends at rest, in the gap between two pulses.
        """
        fall, rise = (
            min(self.steps, math.floor(self._reach_mm(speed, protocol) / self.step_mm + _SLACK))
            for speed in (self.max_fall_mm_per_s, self.max_rise_mm_per_s)
        )
        return fall, rise

    def frame_bend_mm(self, protocol: Protocol) -> float:
        """The largest second difference of the path over frames, before rounding to steps."""
        if not is_continuous(protocol):
            return math.inf
        return self.max_acceleration_mm_per_s2 / protocol.frame_rate_hz**2

    def _reach_mm(self, speed: float, protocol: Protocol) -> float:
        interval_s = 1 / protocol.frame_rate_hz
        if is_continuous(protocol):
            return speed * interval_s
        gap_s = interval_s - protocol.pulse_ms / 1000
        ramp_s = speed / self.max_acceleration_mm_per_s2
        if 2 * ramp_s > gap_s:
            return self.max_acceleration_mm_per_s2 * gap_s**2 / 4
        return speed * (gap_s - ramp_s)


def round_to_steps(path_mm: Array, axes: tuple[Axis, ...], protocol: Protocol) -> Array:
    """The path [frames, axes] on whole steps, held inside every range and speed limit."""
    if not axes:
        return path_mm
    low, step, top = np.array([(axis.min_mm, axis.step_mm, axis.steps) for axis in axes]).T
    fall, rise = np.array([axis.frame_steps(protocol) for axis in axes]).T
    steps = limit_moves(np.clip(np.floor((path_mm - low) / step + 0.5), 0, top), fall, rise)
    return np.round(low + steps * step, 9)


def limit_moves(path: Array, fall: Array | float, rise: Array | float) -> Array:
    """Follow `path` along its first axis as closely as the largest moves allow."""
    moves = np.diff(path, axis=0)
    if np.all(moves <= rise) and np.all(-moves <= fall):
        return path
    followed = path.copy()
    for frame in range(1, len(path)):
        before = followed[frame - 1]
        followed[frame] = np.minimum(np.maximum(path[frame], before - fall), before + rise)
    return followed
