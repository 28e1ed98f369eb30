"""How far a control can move from one frame to the next."""

import math
from dataclasses import dataclass

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError
from ffmservice.geometry.scanner import Protocol

_CONTINUOUS_DUTY = 0.9
_SLACK = 1e-9


def is_continuous(protocol: Protocol) -> bool:
    """Whether the beam stays on, so that controls must move during the exposure."""
    return protocol.pulse_ms / 1000 * protocol.frame_rate_hz >= _CONTINUOUS_DUTY


def move_time_s(protocol: Protocol) -> float:
    """The time that controls have to go from one frame's positions to the next."""
    interval_s = 1 / protocol.frame_rate_hz
    return interval_s if is_continuous(protocol) else interval_s - protocol.pulse_ms / 1000


@dataclass(frozen=True)
class Axis:
    """One control. Its positions are `min_mm` plus a whole number of steps.

    Raises:
        InputError: The range holds no step, or a speed is not above zero (SETTINGS_INVALID).
    """

    name: str
    min_mm: float
    max_mm: float
    step_mm: float
    max_rise_mm_per_s: float
    max_fall_mm_per_s: float
    max_acceleration_mm_per_s2: float = math.inf

    def __post_init__(self) -> None:
        span_mm = self.max_mm - self.min_mm
        if not (math.isfinite(span_mm) and 0 < self.step_mm <= span_mm * (1 + _SLACK)):
            raise InputError(
                "SETTINGS_INVALID",
                f"{self.name} runs from {self.min_mm:g} to {self.max_mm:g} mm, which does not hold "
                f"a step of {self.step_mm:g} mm. Widen the range or shorten the step.",
            )
        rates = self.max_rise_mm_per_s, self.max_fall_mm_per_s, self.max_acceleration_mm_per_s2
        if not all(rate > 0 for rate in rates):
            raise InputError(
                "SETTINGS_INVALID", f"{self.name} needs speeds and an acceleration above zero."
            )

    @property
    def steps(self) -> int:
        """How many steps the range holds."""
        return math.floor((self.max_mm - self.min_mm) / self.step_mm + _SLACK)

    def frame_steps(self, protocol: Protocol) -> tuple[float, float]:
        """The most steps down, and up, between two frames of `protocol`.

        It is 1/k if one step takes k frames.
        Under a pulsed beam each move starts and ends at rest, in the gap between two pulses.
        """
        fall, rise = (
            min(self._reach_mm(speed, protocol) / self.step_mm + _SLACK, self.steps)
            for speed in (self.max_fall_mm_per_s, self.max_rise_mm_per_s)
        )
        return _whole(fall), _whole(rise)

    def frame_bend_mm(self, protocol: Protocol) -> float:
        """The path's largest second difference over the frames of `protocol`, before rounding."""
        if not is_continuous(protocol):
            return math.inf
        return self.max_acceleration_mm_per_s2 / protocol.frame_rate_hz**2

    def _reach_mm(self, speed: float, protocol: Protocol) -> float:
        time_s, acceleration = move_time_s(protocol), self.max_acceleration_mm_per_s2
        if is_continuous(protocol) or math.isinf(acceleration):
            return speed * time_s
        ramp_s = speed / acceleration
        return acceleration * time_s**2 / 4 if 2 * ramp_s > time_s else speed * (time_s - ramp_s)


def _whole(steps: float) -> float:
    return math.floor(steps) if steps >= 1 else 1 / math.ceil(1 / steps)


def round_to_steps(path_mm: Array, axes: tuple[Axis, ...], protocol: Protocol) -> Array:
    """The path [frames, axes] on whole steps, inside every range, speed and acceleration limit."""
    if not axes:
        return path_mm
    low, step, top = np.array([(axis.min_mm, axis.step_mm, axis.steps) for axis in axes]).T
    fall, rise = np.array([axis.frame_steps(protocol) for axis in axes]).T
    path = limit_moves(np.clip((path_mm - low) / step, 0, top), fall, rise)
    for index, axis in enumerate(axes):
        path[:, index] = _limit_bends(path[:, index], axis.frame_bend_mm(protocol) / axis.step_mm)
    steps = limit_moves(np.floor(path + 0.5), np.ceil(fall), np.ceil(rise))
    if min(fall.min(), rise.min()) < 1:
        steps = _wait_for_slow_steps(steps, fall, rise)
    return np.round(low + steps * step, 9)


def frames_since_move(path: Array) -> Array:
    """For each frame of one axis, how many frames ago it last moved, or the scan began."""
    frames = np.arange(len(path))
    last_move = np.maximum.accumulate(np.where(np.diff(path, prepend=path[0]) != 0, frames, 0))
    return frames - np.r_[0, last_move[:-1]]


def _limit_bends(path: Array, bend: float) -> Array:
    """Round off corners with a running mean, which keeps the range and the speed."""
    smooth, half = path, 0
    while np.abs(np.diff(smooth, 2)).max(initial=0) > bend:
        half += 1 + half // 4
        if half > len(path):
            return np.full_like(path, path.mean())
        sums = np.cumsum(np.r_[0, np.pad(path, half, mode="edge")])
        smooth = (sums[2 * half + 1 :] - sums[: len(path)]) / (2 * half + 1)
    return smooth


def _wait_for_slow_steps(steps: Array, fall: Array, rise: Array) -> Array:
    followed, waited = steps.copy(), np.ones(steps.shape[1])
    limits = np.array([fall, rise])
    for frame in range(1, len(steps)):
        down, up = np.where(waited * limits >= 1 - _SLACK, np.ceil(limits), 0)
        before = followed[frame - 1]
        followed[frame] = np.minimum(np.maximum(steps[frame], before - down), before + up)
        waited = np.where(followed[frame] == before, waited + 1, 1)
    return followed


def limit_moves(path: Array, fall: Array | float, rise: Array | float) -> Array:
    """Follow `path` along its first axis as closely as the largest moves allow."""
    followed = np.array(path, float).reshape(len(path), -1)
    moves = np.diff(followed, axis=0)
    falls, rises = (np.broadcast_to(each, followed.shape[1]).tolist() for each in (fall, rise))
    for axis in np.flatnonzero(((moves > rise) | (-moves > fall)).any(axis=0)).tolist():
        # Plain numbers are many times quicker than NumPy's, one at a time.
        values, down, up = followed[:, axis].tolist(), falls[axis], rises[axis]
        for frame in range(1, len(values)):
            before = values[frame - 1]
            if not before - down <= values[frame] <= before + up:
                values[frame] = min(max(values[frame], before - down), before + up)
        followed[:, axis] = values
    return followed.reshape(path.shape)
