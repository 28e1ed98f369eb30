"""The scanner's own static filter: with tube current modulation, what clinics have today."""

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.devices.base import Beam, Device, DeviceSettings
from ffmservice.devices.motion import Axis
from ffmservice.physics.materials import material


class StaticBowtie(Device[DeviceSettings]):
    """It has no controls. A level is its thickness in mm."""

    name = "bowtie"
    summary = "The scanner's static bowtie; only the tube current is modulated"
    settings_type = DeviceSettings

    @property
    def axes(self) -> tuple[Axis, ...]:
        return ()

    @property
    def level_range(self) -> tuple[float, float]:
        thickness_mm = self.scanner.bowtie.thickness_mm
        return min(thickness_mm), max(thickness_mm)

    def levels(self, controls_mm: Array, beam: Beam) -> Array:
        bowtie = self.scanner.bowtie
        profile = np.interp(np.degrees(beam.fan_rad), bowtie.fan_angle_deg, bowtie.thickness_mm)
        return np.tile(profile, (len(controls_mm), 1, 1))

    def transmission(self, levels: Array, energies_kev: Array) -> Array:
        per_mm = material(self.scanner.bowtie.material).attenuation_per_mm(energies_kev)
        return np.exp(-np.outer(levels, per_mm))
