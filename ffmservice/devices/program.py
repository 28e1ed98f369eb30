"""What the tube and the device do in every real frame: a schedule, as arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.devices.base import Device
from ffmservice.devices.motion import frames_since_move
from ffmservice.devices.unmodified import Unmodified
from ffmservice.geometry.acquisition import Acquisition

_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Program:
    """Planned or read back. A frame that was not exposed has no current."""

    acquisition: Acquisition
    device: Device[Any]
    controls_mm: Array
    """[frames, axes]"""
    current_ma: Array
    pulse_ms: Array

    @property
    def exposure_mas(self) -> Array:
        return self.current_ma * self.pulse_ms / 1000

    def violations(self) -> list[str]:
        """One sentence for each limit that is broken, naming the first frame that breaks it."""
        scanner = self.acquisition.scanner
        tube, protocol = scanner.tube, scanner.protocol
        frames, axes = self.acquisition.frame_count, self.device.axes
        shapes = self.controls_mm.shape, self.current_ma.shape, self.pulse_ms.shape
        if shapes != ((frames, len(axes)), (frames,), (frames,)):
            return [f"The scan needs {frames} frames with {len(axes)} controls each."]
        slew_ma = tube.max_slew_ma_per_s / protocol.frame_rate_hz
        steady = isinstance(self.device, Unmodified)
        offered = scanner.steady_exposures() if steady else []
        longest_ms = max([protocol.pulse_ms, *(pulse_ms for _, pulse_ms in offered)])
        checks = [
            ("tube current (mA)", self.current_ma, tube.min_current_ma, scanner.highest_current_ma),
            ("change of tube current (mA)", _moves(self.current_ma), -slew_ma, slew_ma),
            ("pulse (ms)", self.pulse_ms, tube.min_pulse_ms, longest_ms),
            ("tube load so far (mAs)", np.cumsum(self.exposure_mas), 0, scanner.highest_total_mas),
        ]
        faults = self.acquisition.machine_faults()
        if steady:
            checks += [
                (f"change from the first {what}", values - values[0], 0, 0)
                for what, values in (
                    ("current (mA)", self.current_ma),
                    ("pulse (ms)", self.pulse_ms),
                )
            ]
            if offered and (first := (self.current_ma[0], self.pulse_ms[0])) not in offered:
                faults.append("The console does not offer {:g} mA for {:g} ms.".format(*first))
        for axis, path in zip(axes, self.controls_mm.T, strict=True):
            rates = axis.frame_steps(protocol)
            fall, rise = np.ceil(rates) * axis.step_mm
            bend = axis.frame_bend_mm(protocol) + 2 * axis.step_mm
            steps = (path - axis.min_mm) / axis.step_mm
            moved = np.sign(_moves(np.round(steps)))
            pace = np.abs(moved) / np.maximum(frames_since_move(np.round(steps)), 1)
            checks += [
                (f"{axis.name} position (mm)", path, axis.min_mm, axis.max_mm),
                (f"{axis.name} move (mm)", _moves(path), -fall, rise),
                (f"{axis.name} steps per frame", moved * pace, -rates[0], rates[1]),
                (f"{axis.name} change of move (mm)", np.r_[0, np.diff(path, 2)], -bend, bend),
                (f"{axis.name} distance from a step", steps - np.round(steps), -1e-3, 1e-3),
            ]
        return faults + [
            f"Frame {frame}: {what} is {values[frame]:g}, outside {low:g} to {high:g}."
            for what, values, low, high in checks
            for frame in np.flatnonzero(
                ~((values >= low - _TOLERANCE) & (values <= high + _TOLERANCE))
            )[:1]
        ]


def protocol_program(acquisition: Acquisition, device: Device[Any]) -> Program:
    """The protocol's constant current through a device that has no controls."""
    protocol, frames = acquisition.scanner.protocol, acquisition.frame_count
    current, pulse = np.full(frames, protocol.current_ma), np.full(frames, protocol.pulse_ms)
    return Program(acquisition, device, np.zeros((frames, 0)), current, pulse)


def _moves(path: Array) -> Array:
    return np.diff(path, prepend=path[0])
