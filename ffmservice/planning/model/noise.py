"""The one noise model: from the photons that are sent along a ray to its information w.

The detector sums energy. For one photon sent, let v be the variance of its signal, and k the change
of that signal for a unit of the task's contrast at the reference energy. With q photons in a bin,
the variance of its line integral is

    1 / w = (q v + S + E) / (q k)² = (1 + excess) / (q ρ),   ρ = k² / v,   excess = (S + E) / q v.

S is the variance of the scatter that all the rays of the view send into the bin, which is linear in
their fluence, and E is the electronic variance. Together they are the *background*. The `quantum`
model has none. The mean scatter is taken to be subtracted.
"""

import functools
from dataclasses import dataclass

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.design.controls.terms import horner, log_polynomial
from ffmservice.geometry.scanner import Detector
from ffmservice.physics.contrast import ContrastTask, relative_contrast
from ffmservice.physics.detector import detected_shares
from ffmservice.planning.model.attenuation import Attenuation
from ffmservice.planning.model.scatter.kernel import ScatterKernel

_TINY = 1e-30


@dataclass(frozen=True, eq=False)
class Background:
    """What a scan's detector sees beside the primary photons. Variances are in keV²."""

    kernel: ScatterKernel
    electronic_variance: Array
    """[views, 1, 1]: E."""


@dataclass(frozen=True, eq=False)
class Excess:
    """The parts of the background in each bin, over the primary photons' own variance."""

    scatter: Array
    electronic: Array
    sent: Array
    """The scatter that each bin sends out, as `ScatterKernel.received` takes it."""
    per_variance: Array
    """The excess that one keV² of background makes."""

    @functools.cached_property
    def factor(self) -> Array:
        """The whole variance over the primary photons'."""
        return 1 + self.scatter + self.electronic


def variance_weights(detector: Detector, energies_kev: Array) -> Array:
    """The variance that one photon adds on reaching the detector."""
    return detected_shares(detector, energies_kev) * energies_kev**2


class NoiseModel:
    """For `spectra` [hardness nodes, energies] of one photon each, in one patient and scan."""

    def __init__(
        self,
        spectra: Array,
        attenuation: Attenuation,
        detector: Detector,
        task: ContrastTask,
        background: Background | None,
    ) -> None:
        self.task, self.background = task, background
        self._spectra, self._attenuation, self._detector = spectra, attenuation, detector
        self._kev = attenuation.spectrum.energies_kev
        self.variance_at_nodes = attenuation.passed(spectra * variance_weights(detector, self._kev))
        self.rho_at_nodes = self._rho_at_nodes(task)
        self._log_rho = {task: log_polynomial(self.rho_at_nodes)}

    def rho(self, hardness: Array, task: ContrastTask | None = None) -> Array:
        task = task or self.task
        if task not in self._log_rho:
            self._log_rho[task] = log_polynomial(self._rho_at_nodes(task))
        return np.exp(horner(self._log_rho[task], hardness))

    def per_photon(self, hardness: Array) -> tuple[Array, Array]:
        """v, and the scatter that is sent out."""
        variance, sent = (horner(each, hardness) for each in (self._log_variance, self._log_sent))
        return np.exp(variance), np.exp(sent)

    def excess(self, fluence: Array, hardness: Array, unevenness: Array | float) -> Excess | None:
        """`unevenness` is how much more the background hurts where a bin is not evenly lit."""
        if not self.background:
            return None
        primary, sent = (fluence * each for each in self.per_photon(hardness))
        per_variance = unevenness / np.maximum(primary, _TINY)
        scatter = self.background.kernel.received(sent) * per_variance
        return Excess(
            scatter, self.background.electronic_variance * per_variance, sent, per_variance
        )

    def scatter_prices(self, excess: Excess, parts: Array) -> Array:
        """What each ray's scatter adds to the loss in all the others: its slope by log q.

        `parts` is each bin's part of the loss, which is the loss's slope by log (1 / w).
        """
        assert self.background
        harms = parts * excess.per_variance / excess.factor
        return self.background.kernel.prices(harms) * excess.sent

    @functools.cached_property
    def sent_at_nodes(self) -> Array:
        """The scatter that one photon sends out, after the anti-scatter grid."""
        assert self.background
        yields = self.background.kernel.yields(self._kev, self._spectra)
        passing = np.float32(self._detector.grid_scatter_transmission)
        return np.maximum(yields * self._attenuation.collided * passing, np.float32(_TINY))

    def _rho_at_nodes(self, task: ContrastTask) -> Array:
        absorbed = detected_shares(self._detector, self._kev)
        signal = absorbed * self._kev * relative_contrast(task, self._kev)
        contrast = self._attenuation.passed(self._spectra * signal)
        return contrast / self.variance_at_nodes * contrast

    @functools.cached_property
    def _log_sent(self) -> Array:
        return log_polynomial(self.sent_at_nodes)

    @functools.cached_property
    def _log_variance(self) -> Array:
        return log_polynomial(self.variance_at_nodes)


def dose_factor(loss: float, electronic_share: float, wanted_loss: float) -> float:
    """The factor f on a scan's fluence that brings its loss to `wanted_loss`.

    Quantum noise and scatter fall as 1 / f, and the electronic share e of the loss as 1 / f².
    """
    ratio = loss / wanted_loss
    half = (1 - electronic_share) * ratio / 2
    return float(half + np.sqrt(half**2 + electronic_share * ratio)) if electronic_share else ratio
