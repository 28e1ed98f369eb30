"""What one photon does in each bin, at each hardness that a device can give the beam."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError
from ffmservice.design.controls.terms import LevelTable, hardness_nodes, horner, log_polynomial
from ffmservice.devices.base import Device
from ffmservice.geometry.scanner import Scanner
from ffmservice.physics.detector import detected_shares
from ffmservice.physics.materials import BONE, REFERENCE_KEV, WATER
from ffmservice.physics.spectrum import node_shares, tube_spectrum

_LEVELS = 513
_NODES = 5
_ENERGIES = 28
_DARKEST = 30.0


class Attenuation:
    """The share of photons of each energy that cross the patient, in every bin."""

    def __init__(self, water_mm: Array, bone_mm: Array, scanner: Scanner) -> None:
        self.spectrum = tube_spectrum(scanner)
        ends = self.spectrum.energies_kev[[0, -1]]
        self.energies_kev = np.geomspace(max(ends[0], ends[1] / 8), ends[1] + 1e-3, _ENERGIES)
        per_mm = np.stack([each.attenuation_per_mm(self.energies_kev) for each in (WATER, BONE)], 1)
        passed = -per_mm.astype(np.float32) @ np.stack([water_mm.ravel(), bone_mm.ravel()])
        self.passed = np.exp(np.clip(passed, -_DARKEST, 0, out=passed), out=passed)
        self.shape = water_mm.shape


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
        transmission, contrast, variance = self._detected(WATER.attenuation_per_mm)
        self.transmission_at_nodes = transmission
        self.information_at_nodes = contrast / variance * contrast
        """The inverse variance that one photon gives the line integral at the reference energy."""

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

    def information(self, hardness: Array) -> Array:
        return np.exp(horner(self._log_information, hardness))

    def bone_information(self, hardness: Array) -> Array:
        """As `information`, for the contrast of bone against water."""
        return np.exp(horner(self._log_bone_information, hardness))

    def _detected(self, per_mm: Callable[[Any], Array]) -> Array:
        """[3, nodes, ...]: a photon's part in the count, the signal's contrast, and its variance.

        The detector sums energy. Contrast is that of `per_mm`, relative to the reference energy.
        """
        attenuation, kev = self._attenuation, self._attenuation.spectrum.energies_kev
        absorbed = detected_shares(self.device.scanner.detector, kev)
        contrast = per_mm(kev) / per_mm(REFERENCE_KEV)
        parts = np.stack([np.ones_like(kev), absorbed * kev * contrast, absorbed * kev**2])
        weights = self._at_nodes * parts[:, None] @ node_shares(kev, attenuation.energies_kev)
        return (weights.astype(np.float32) @ attenuation.passed).reshape(3, -1, *attenuation.shape)

    @functools.cached_property
    def _log_bone_information(self) -> Array:
        _, contrast, variance = self._detected(
            lambda kev: BONE.attenuation_per_mm(kev) - WATER.attenuation_per_mm(kev)
        )
        return log_polynomial(contrast / variance * contrast)

    @functools.cached_property
    def _log_transmission(self) -> Array:
        return log_polynomial(self.transmission_at_nodes)

    @functools.cached_property
    def _log_information(self) -> Array:
        return log_polynomial(self.information_at_nodes)


@dataclass(frozen=True, eq=False)
class Beamlets:
    """The photons that leave a device in each design bin."""

    response: Response
    fluence: Array
    hardness: Array
    evenness: Array | float = 1.0
    """Harmonic over arithmetic mean of the fluence in a bin: its dimmest rays set its noise."""

    @functools.cached_property
    def transmission(self) -> Array:
        return self.response.transmission(self.hardness)

    @functools.cached_property
    def information(self) -> Array:
        return self.fluence * self.evenness * self.response.information(self.hardness)

    @property
    def bone_information(self) -> Array:
        return self.fluence * self.evenness * self.response.bone_information(self.hardness)

    def by_energy(self) -> Array:
        """[energies, views, rows, columns], as the dose model takes it."""
        return self._dose_shares * self.fluence.astype(np.float32)

    def mean(self, per_photon: Array) -> Array:
        """A quantity at the dose model's energies, averaged over each bin's spectrum."""
        return np.einsum("e...,e...->...", self._dose_shares, per_photon)

    def total(self, per_photon: Array) -> float:
        return float(np.vdot(self.fluence, self.mean(per_photon)))

    def scaled(self, factor: Array | float) -> "Beamlets":
        return Beamlets(self.response, self.fluence * factor, self.hardness, self.evenness)

    @functools.cached_property
    def _dose_shares(self) -> Array:
        return self.response.dose_shares(self.hardness)
