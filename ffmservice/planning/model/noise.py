"""The one noise model: from the photons that are sent along a ray to its information w.

The detector sums energy. For one photon sent, let v be the variance of its signal, and k the change
of that signal for a unit of the task's contrast at the reference energy. Then q photons give the
line integral the variance 1 / w = v / (k² q).
"""

import functools

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.design.controls.terms import horner, log_polynomial
from ffmservice.geometry.scanner import Detector
from ffmservice.physics.contrast import ContrastTask, relative_contrast
from ffmservice.physics.detector import detected_shares
from ffmservice.planning.model.attenuation import Attenuation


class NoiseModel:
    """For `spectra` [hardness nodes, energies] of one photon each, and one contrast."""

    def __init__(
        self, spectra: Array, attenuation: Attenuation, detector: Detector, task: ContrastTask
    ) -> None:
        kev = attenuation.spectrum.energies_kev
        absorbed = detected_shares(detector, kev)
        parts = np.stack([absorbed * kev * relative_contrast(task, kev), absorbed * kev**2])
        contrast, variance = attenuation.passed(spectra * parts[:, None])
        self.per_photon_at_nodes = contrast / variance * contrast
        """k² / v: the paper's ρ, for a spectrum and a real detector."""

    def information(self, photons: Array, hardness: Array) -> Array:
        return photons * np.exp(horner(self._log_per_photon, hardness))

    @functools.cached_property
    def _log_per_photon(self) -> Array:
        return log_polynomial(self.per_photon_at_nodes)
