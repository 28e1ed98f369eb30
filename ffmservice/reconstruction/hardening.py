"""The correction of beam hardening in water, for each thickness of a filter."""

from dataclasses import dataclass

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.physics.materials import WATER, WATER_PER_MM

_FIT_MM = np.linspace(2, 600, 60)
_TERMS = 4
_KNEE = 3.0


@dataclass(frozen=True, eq=False)
class WaterCorrection:
    """From p = ln(air / signal) to the line integral at 70 keV of the water that gives this p.

    That is p × Σ cₖ xᵏ with x = p / (p + 3), which stays tame beyond the thicknesses fitted.
    """

    levels: Array
    """[levels], rising: the filter's thicknesses, or a device's levels."""
    coefficients: Array
    """[levels, terms]"""

    @classmethod
    def fit(cls, levels: Array, energies_kev: Array, air_signal: Array) -> "WaterCorrection":
        """`air_signal` [levels, energies] is what each energy adds to the detector's reading."""
        passed = np.exp(-np.outer(WATER.attenuation_per_mm(energies_kev), _FIT_MM))
        spectra = air_signal + np.finfo(float).tiny
        measured = -np.log(spectra / spectra.sum(axis=1, keepdims=True) @ passed)
        terms = (measured / (measured + _KNEE))[..., None] ** np.arange(_TERMS)
        return cls(levels, np.linalg.pinv(terms * measured[..., None]) @ (WATER_PER_MM * _FIT_MM))

    def apply(self, measured: Array, levels: Array) -> Array:
        """Correct float32 values of p, behind `levels` that broadcast against them."""
        x = np.maximum(measured, 0)
        x /= x + np.float32(_KNEE)
        total = np.zeros_like(measured)
        for column in self.coefficients.T[::-1]:
            total *= x
            total += np.interp(levels, self.levels, column).astype(np.float32)
        return np.multiply(total, measured, out=total)
