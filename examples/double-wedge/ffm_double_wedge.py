"""A double wedge: two halves of a bowtie that slide across the fan, each on its own motor."""

import numpy as np
from pydantic import PositiveFloat

from ffmservice.core.arrays import Array
from ffmservice.devices.base import Beam, Device, DeviceSettings
from ffmservice.devices.motion import Axis
from ffmservice.physics.materials import material


class DoubleWedgeSettings(DeviceSettings):
    """All values are assumed. Lengths across the fan are at the wedges."""

    material: str = "Al"
    source_distance_mm: PositiveFloat = 150.0
    thickness_mm: PositiveFloat = 30.0
    ramp_mm: PositiveFloat = 20.0
    """From a wedge's tip to its full thickness."""
    travel_mm: PositiveFloat = 80.0
    step_mm: PositiveFloat = 0.01
    speed_mm_per_s: PositiveFloat = 200.0
    acceleration_mm_per_s2: PositiveFloat = 10000.0


class DoubleWedge(Device[DoubleWedgeSettings]):
    """A control is the place of a wedge's tip. A level is the thickness of both, in mm."""

    name = "double-wedge"
    summary = "Two half-bowties that set the beam's width and centre"
    settings_type = DoubleWedgeSettings

    @property
    def axes(self) -> tuple[Axis, ...]:
        s = self.settings
        limits = s.step_mm, s.speed_mm_per_s, s.speed_mm_per_s, s.acceleration_mm_per_s2
        return tuple(
            Axis(name, -s.travel_mm / 2, s.travel_mm / 2, *limits) for name in ("left", "right")
        )

    @property
    def level_range(self) -> tuple[float, float]:
        return 0.0, 2 * self.settings.thickness_mm  # the wedges can pass each other

    def levels(self, controls_mm: Array, beam: Beam) -> Array:
        s = self.settings
        across_mm = s.source_distance_mm * np.tan(beam.fan_rad)
        left_mm, right_mm = controls_mm[:, :1], controls_mm[:, 1:]
        depths = np.clip(np.array([left_mm - across_mm, across_mm - right_mm]) / s.ramp_mm, 0, 1)
        ramps = depths**2 * (3 - 2 * depths)  # smooth at both ends, which helps the descent
        return s.thickness_mm * ramps.sum(axis=0)[:, None]

    def transmission(self, levels: Array, energies_kev: Array) -> Array:
        per_mm = material(self.settings.material).attenuation_per_mm(energies_kev)
        return np.exp(-np.outer(levels, per_mm))
