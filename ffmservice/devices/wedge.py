"""A row of wedges across the fan, each driven in and out of the beam on its own."""

from typing import Annotated

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat

from ffmservice.core.arrays import Array
from ffmservice.devices.base import Beam, DeviceSettings, LinearDevice
from ffmservice.devices.motion import Axis
from ffmservice.physics.materials import material


class WedgeSettings(DeviceSettings):
    """Lengths, speeds and accelerations are of the thickness in the beam. All are assumed."""

    wedges: Annotated[int, Field(ge=2, le=64)] = 15
    material: str = "Fe"
    min_thickness_mm: NonNegativeFloat = 0.0
    max_thickness_mm: PositiveFloat = 12.0
    step_mm: PositiveFloat = 0.005
    max_speed_mm_per_s: PositiveFloat = 25.0
    max_acceleration_mm_per_s2: PositiveFloat = 2500.0


class Wedge(LinearDevice[WedgeSettings]):
    """A level is the thickness in mm."""

    name = "wedge"
    summary = "Dynamic wedges across the fan"
    settings_type = WedgeSettings

    @property
    def axes(self) -> tuple[Axis, ...]:
        s = self.settings
        speed = s.max_speed_mm_per_s
        limits = (s.step_mm, speed, speed, s.max_acceleration_mm_per_s2)
        return tuple(Axis(f"wedge_{k}", *self.level_range, *limits) for k in range(s.wedges))

    @property
    def level_range(self) -> tuple[float, float]:
        return self.settings.min_thickness_mm, self.settings.max_thickness_mm

    def basis(self, beam: Beam) -> Array:
        knots = np.linspace(*self.scanner.fan_range_rad, self.settings.wedges)
        hats = [np.interp(beam.fan_rad, knots, unit) for unit in np.eye(len(knots))]
        return np.stack(hats, axis=-1)[None]

    def transmission(self, levels: Array, energies_kev: Array) -> Array:
        per_mm = material(self.settings.material).attenuation_per_mm(energies_kev)
        return np.exp(-np.outer(levels, per_mm))
