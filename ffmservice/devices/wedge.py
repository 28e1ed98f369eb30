"""A row of wedges across the fan, each driven in and out of the beam on its own."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from ffmservice.core.arrays import Array
from ffmservice.devices.base import Beam, DeviceSettings, LinearDevice
from ffmservice.devices.cells import hat_means, step_means
from ffmservice.devices.motion import Axis
from ffmservice.physics.materials import material


class WedgeSettings(DeviceSettings):
    """Lengths, speeds and accelerations are of the thickness in the beam. All are assumed."""

    variant: Literal["piecewise-linear", "stepped"] = "piecewise-linear"
    """Overlapping triangular wedges, or wedge pairs that each give one flat thickness."""
    wedges: Annotated[int, Field(ge=2, le=64)] = 15
    material: str = "Fe"
    min_thickness_mm: NonNegativeFloat = 0.0
    max_thickness_mm: Annotated[float, Field(gt=0, le=200)] = 12.0
    step_mm: Annotated[float, Field(ge=1e-5)] = 0.005
    max_speed_mm_per_s: PositiveFloat = 25.0
    max_acceleration_mm_per_s2: PositiveFloat = 2500.0

    @model_validator(mode="after")
    def _check_wedges(self) -> Self:
        material(self.material)
        if self.min_thickness_mm >= self.max_thickness_mm:
            raise ValueError("max_thickness_mm must exceed min_thickness_mm")
        return self


class Wedge(LinearDevice[WedgeSettings]):
    """The wedges share the fan evenly and point at the source. A level is the thickness in mm."""

    name = "wedge"
    summary = "Metal wedges across the fan, piecewise-linear or stepped"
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
        fan_rad, wedges = self.scanner.fan_range_rad, self.settings.wedges
        if self.settings.variant == "stepped":
            return step_means(np.linspace(*fan_rad, wedges + 1), beam.fan_edges_rad)[None]
        return hat_means(np.linspace(*fan_rad, wedges), beam.fan_edges_rad)[None]

    def transmission(self, levels: Array, energies_kev: Array) -> Array:
        per_mm = material(self.settings.material).attenuation_per_mm(energies_kev)
        return np.exp(-np.outer(levels, per_mm))
