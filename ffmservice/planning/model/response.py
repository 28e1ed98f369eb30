"""What one photon does in each bin, at each hardness that a device can give the beam."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError
from ffmservice.design.controls.terms import LevelTable, hardness_nodes, horner, log_polynomial
from ffmservice.design.losses.loss import Loss
from ffmservice.devices.base import Device
from ffmservice.physics.contrast import ContrastTask
from ffmservice.physics.spectrum import node_shares
from ffmservice.planning.model.attenuation import Attenuation
from ffmservice.planning.model.noise import Background, Excess, NoiseModel, dose_factor

_LEVELS = 513
_NODES = 5


class Response:
    """One device's beam in one patient. Arrays named `*_at_nodes` go by `hardness_nodes`."""

    def __init__(
        self,
        device: Device[Any],
        attenuation: Attenuation,
        dose_kev: Array,
        task: ContrastTask,
        background: Background | None,
    ) -> None:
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

        self.transmission_at_nodes = attenuation.passed(at_nodes)
        self.noise = NoiseModel(at_nodes, attenuation, device.scanner.detector, task, background)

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
    squared_uniformity: Array | float = 1.0
    """The same for the background, whose variance goes as 1 / fluence²."""

    @functools.cached_property
    def transmission(self) -> Array:
        return self.response.transmission(self.hardness)

    @functools.cached_property
    def excess(self) -> Excess | None:
        unevenness = self.uniformity / self.squared_uniformity
        return self.response.noise.excess(self.fluence, self.hardness, unevenness)

    @functools.cached_property
    def information(self) -> Array:
        """w, for the plan's own task."""
        return self.information_for(self.response.noise.task)

    def information_for(self, task: ContrastTask) -> Array:
        primary = self.primary_information(task)
        return primary / self.excess.factor if self.excess else primary

    def primary_information(self, task: ContrastTask | None = None) -> Array:
        """What w would be without the background."""
        return self.fluence * self.uniformity * self.response.noise.rho(self.hardness, task)

    def factor_to_reach(
        self, loss: Loss, wanted_loss: float, task: ContrastTask | None = None
    ) -> float:
        """The factor on the fluence, and so on the dose, at which the loss is `wanted_loss`."""
        information = self.information_for(task) if task else self.information
        score = loss.score(information)
        return dose_factor(
            score.loss, self.electronic_share(score.slope * information), wanted_loss
        )

    def electronic_share(self, parts: Array) -> float:
        """Of a loss that has these parts in the bins."""
        if not self.excess:
            return 0.0
        return float(np.vdot(parts, self.excess.electronic / self.excess.factor) / parts.sum())

    def by_energy(self) -> Array:
        """[energies, views, rows, columns], as the dose model takes it."""
        return self._dose_shares * self.fluence.astype(np.float32)

    def mean(self, per_photon: Array) -> Array:
        """A quantity at the dose model's energies, averaged over each bin's spectrum."""
        return np.einsum("e...,e...->...", self._dose_shares, per_photon)

    def total(self, per_photon: Array) -> float:
        return float(np.vdot(self.fluence, self.mean(per_photon)))

    def scaled(self, factor: Array | float) -> "Beamlets":
        return replace(self, fluence=self.fluence * factor)

    @functools.cached_property
    def _dose_shares(self) -> Array:
        return self.response.dose_shares(self.hardness)
