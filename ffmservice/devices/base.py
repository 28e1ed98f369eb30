"""What a modulator's model must tell the planner. See docs/devices.md.

A device turns its controls into one number for each ray, its *level*, and a level into a
transmission at each energy. For an attenuator the level is its thickness in mm; for a shutter it
can be minus the logarithm of the open fraction. A higher level must transmit less.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Literal, TypeVar

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.settings import Settings
from ffmservice.devices.calibration import Calibration
from ffmservice.devices.motion import Axis
from ffmservice.devices.target import Target
from ffmservice.geometry.scanner import Scanner
from ffmservice.geometry.views import ScanGeometry
from ffmservice.physics.spectrum import Spectrum


@dataclass(frozen=True, eq=False)
class Beam:
    """Cells of the beam as the source sees them. Levels are means over a cell."""

    fan_edges_rad: Array
    """[columns + 1], rising."""
    cone_edges: Array
    """[rows + 1], rising: height on the detector over its distance from the source."""

    @classmethod
    def of(cls, geometry: ScanGeometry) -> "Beam":
        """One cell for each bin of `geometry`."""
        cone_edges = geometry.v_edges_mm / geometry.source_detector_mm
        return cls(geometry.fan_angle_rad(geometry.u_edges_mm), cone_edges)

    @property
    def fan_rad(self) -> Array:
        """[columns]: the fan angle of each cell's centre."""
        return (self.fan_edges_rad[1:] + self.fan_edges_rad[:-1]) / 2


class DeviceSettings(Settings):
    """What every device's settings file holds."""

    format_version: Literal[1] = 1
    hardening: bool = True
    """Off, the device passes as many photons as before but leaves the spectrum's shape alone."""
    calibration: Calibration | None = None
    """Measured transmission, which replaces the model's."""


SettingsT = TypeVar("SettingsT", bound=DeviceSettings)


class Device(ABC, Generic[SettingsT]):
    """A modulator mounted on a scanner. Its methods must not change it.

    Args:
        settings: The device's own checked settings.
        scanner: The scanner that it is mounted on.
    """

    name: ClassVar[str]
    summary: ClassVar[str]
    settings_type: type[SettingsT]
    deliverable: ClassVar[bool] = True

    def __init__(self, settings: SettingsT, scanner: Scanner) -> None:
        self.settings = settings
        self.scanner = scanner

    @property
    @abstractmethod
    def axes(self) -> tuple[Axis, ...]:
        """The controls, with their limits."""

    @property
    @abstractmethod
    def level_range(self) -> tuple[float, float]:
        """The lowest and the highest level that any ray can meet."""

    @abstractmethod
    def levels(self, controls_mm: Array, beam: Beam) -> Array:
        """[n, rows, columns]: the level in each cell of `beam`, for `controls_mm` [n, axes].

        There may be one row, if the level is the same in all.
        """

    @abstractmethod
    def transmission(self, levels: Array, energies_kev: Array) -> Array:
        """[levels, energies]: the share of photons that pass `levels` at `energies_kev`.

        It is the model's, before any calibration.
        """

    def jacobian(self, controls_mm: Array, beam: Beam) -> Array:
        """[n, rows, columns, axes]: the slope of `levels` in `beam`, at `controls_mm`.

        n may be 1 if the slope is constant.
        """
        slopes = []
        for index, axis in enumerate(self.axes):
            step = np.zeros(len(self.axes))
            step[index] = 1e-4 * (axis.max_mm - axis.min_mm)
            rise = self.levels(controls_mm + step, beam) - self.levels(controls_mm - step, beam)
            slopes.append(rise / (2 * step[index]))
        return np.stack(slopes, axis=-1)

    def starts(self, target: Target, beam: Beam) -> list[Array]:
        """Controls [views, axes] to descend from, given the `target` on the cells of `beam`.

        Override this if there are local minima.
        """
        middle = [(axis.min_mm + axis.max_mm) / 2 for axis in self.axes]
        return [np.tile(middle, (len(target.noise), 1))]

    def transmitted(self, levels: Array, spectrum: Spectrum) -> Array:
        """[levels, energies]: the photons of `spectrum` that pass, given the settings."""
        passed = self.transmission(levels, spectrum.energies_kev) * spectrum.photons
        if calibration := self.settings.calibration:
            passed = calibration.corrected(passed, levels, spectrum, self.scanner.protocol.kvp)
        if self.settings.hardening:
            return passed
        return passed.sum(axis=1, keepdims=True) * spectrum.photons / spectrum.photons.sum()


def shapes_rows(device: Device[Any]) -> bool:
    """Whether the device's level can differ between the rows of the beam."""
    middle_mm = np.array([[(axis.min_mm + axis.max_mm) / 2 for axis in device.axes]])
    probe = Beam(np.linspace(*device.scanner.fan_range_rad, 3), np.linspace(-0.01, 0.01, 3))
    return bool(device.levels(middle_mm, probe).shape[1] > 1)


class LinearDevice(Device[SettingsT]):
    """A device whose levels are a fixed mix of its controls."""

    _last_basis: tuple[Beam, Array] | None = None

    @abstractmethod
    def basis(self, beam: Beam) -> Array:
        """[rows or 1, columns, axes]: the level that one mm of each control adds in `beam`."""

    def levels(self, controls_mm: Array, beam: Beam) -> Array:
        """`controls_mm` times the `basis` of `beam`."""
        return np.tensordot(controls_mm, self._basis_of(beam), axes=(1, 2))

    def jacobian(self, controls_mm: Array, beam: Beam) -> Array:
        """The `basis` of `beam`, whatever `controls_mm` are."""
        return self._basis_of(beam)[None]

    def _basis_of(self, beam: Beam) -> Array:
        """The planner asks about one beam many times in a row."""
        last = self._last_basis
        if last is None or last[0] is not beam:
            last = self._last_basis = beam, self.basis(beam)
        return last[1]
