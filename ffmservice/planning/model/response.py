"""What one photon does in each bin, at each hardness that a device can give the beam."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError
from ffmservice.design.controls.terms import LevelTable, hardness_nodes, horner, log_polynomial
from ffmservice.devices.base import Device
from ffmservice.physics.contrast import ContrastTask
from ffmservice.physics.spectrum import node_shares
from ffmservice.planning.model.attenuation import Attenuation
from ffmservice.planning.model.noise import NoiseModel

_LEVELS = 513
_NODES = 5


class Response:
    """One device's beam in one patient. Arrays named `*_at_nodes` go by `hardness_nodes`."""

    def __init__(self, device: Device[Any], attenuation: Attenuation, dose_kev: Array) -> None:
        self.device = device
        spectrum = attenuation.spectrum
        passed = device.transmitted(np.linspace(*device.level_range, _LEVELS), spectrum)
        photons = passed.sum(axis=1)
        if not np.all(np.isfinite(photons) & (photons > 1e-30 * spectrum.photons.sum())):
            raise InputError(
                "SETTINGS_INVALID",
                f"At its thickest, the device {device.name!r} passes no photons at all. "
                "Narrow its range.",
            )
        shapes = passed / photons[:, None]
        # Hardness is the distance that the spectrum has come, so a K-edge cannot turn it back.
        moves = np.abs(np.diff(np.cumsum(shapes, axis=1), axis=0)).mean(axis=1)
        distance = np.r_[0, np.cumsum(moves)]
        neutral = distance[-1] < 1e-6
        hardness = np.zeros(_LEVELS) if neutral else 2 * distance / distance[-1] - 1
        self.table = LevelTable(device.level_range, np.log(photons), hardness)
        nodes = hardness_nodes(1 if neutral else _NODES)
        at_nodes = shapes[:1] if neutral else node_shares(nodes, hardness) @ shapes
        self._dose_shares = at_nodes @ node_shares(spectrum.energies_kev, dose_kev)

        self._at_nodes, self._attenuation = at_nodes, attenuation
        self.transmission_at_nodes = attenuation.passed(at_nodes)
        self._noise: dict[ContrastTask, NoiseModel] = {}

    def noise(self, task: ContrastTask = "soft-tissue") -> NoiseModel:
        if task not in self._noise:
            detector = self.device.scanner.detector
            self._noise[task] = NoiseModel(self._at_nodes, self._attenuation, detector, task)
        return self._noise[task]

    def dose_at_nodes(self, per_photon: Array) -> Array:
        """From the dose of one photon at each of the dose model's energies."""
        return np.tensordot(self._dose_shares.astype(np.float32), per_photon, axes=1)

    def dose_shares(self, hardness: Array) -> Array:
        """[energies, ...]: the spectrum on the dose model's energies."""
        count = len(self._dose_shares)
        polynomials = np.linalg.solve(np.vander(hardness_nodes(count)), self._dose_shares)
        shares = horner(polynomials.astype(np.float32)[..., None, None, None], hardness[None])
        return np.maximum(shares, 0)

    def transmission(self, hardness: Array) -> Array:
        return np.exp(horner(self._log_transmission, hardness))

    @functools.cached_property
    def _log_transmission(self) -> Array:
        return log_polynomial(self.transmission_at_nodes)


@dataclass(frozen=True, eq=False)
class Beamlets:
    """The photons that leave a device in each design bin."""

    response: Response
    fluence: Array
    hardness: Array
    uniformity: Array | float = 1.0
    """Harmonic over arithmetic mean of the fluence in a bin: its dimmest rays set its noise."""

    @functools.cached_property
    def transmission(self) -> Array:
        return self.response.transmission(self.hardness)

    @functools.cached_property
    def information(self) -> Array:
        return self.information_for("soft-tissue")

    def information_for(self, task: ContrastTask) -> Array:
        return self.response.noise(task).information(self.fluence * self.uniformity, self.hardness)

    def by_energy(self) -> Array:
        """[energies, views, rows, columns], as the dose model takes it."""
        return self._dose_shares * self.fluence.astype(np.float32)

    def mean(self, per_photon: Array) -> Array:
        """A quantity at the dose model's energies, averaged over each bin's spectrum."""
        return np.einsum("e...,e...->...", self._dose_shares, per_photon)

    def total(self, per_photon: Array) -> float:
        return float(np.vdot(self.fluence, self.mean(per_photon)))

    def scaled(self, factor: Array | float) -> "Beamlets":
        return Beamlets(self.response, self.fluence * factor, self.hardness, self.uniformity)

    @functools.cached_property
    def _dose_shares(self) -> Array:
        return self.response.dose_shares(self.hardness)
