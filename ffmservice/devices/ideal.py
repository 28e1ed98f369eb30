"""Free bins: the upper reference for every real device."""

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.devices.base import Beam, Device, DeviceSettings
from ffmservice.devices.motion import Axis


class Ideal(Device[DeviceSettings]):
    """The open beam. The planner lowers each bin's fluence freely, so there is nothing to move."""

    name = "ideal"
    summary = "Free bins, from zero to the open beam at full current; not deliverable"
    settings_type = DeviceSettings
    deliverable = False

    @property
    def axes(self) -> tuple[Axis, ...]:
        return ()

    @property
    def level_range(self) -> tuple[float, float]:
        return 0.0, 0.0

    def levels(self, controls_mm: Array, beam: Beam) -> Array:
        return np.zeros((len(controls_mm), 1, len(beam.fan_rad)))

    def transmission(self, levels: Array, energies_kev: Array) -> Array:
        return np.ones((len(levels), len(energies_kev)))
