"""The correction of beam hardening in water and in bone, for each thickness of a filter."""

from dataclasses import dataclass

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.physics.materials import BONE, REFERENCE_KEV, WATER, WATER_PER_MM

_FIT_MM = np.linspace(2, 600, 60)
_TERMS = 4
_KNEE = 3.0
_BONE_PER_MM = float(BONE.attenuation_per_mm(REFERENCE_KEV))
_SOFT_PER_MM, _COMPACT_PER_MM = 1.06 * WATER_PER_MM, 2.15 * WATER_PER_MM
_BONE_FIT_MM = np.meshgrid(np.linspace(0, 500, 21), np.geomspace(1, 120, 12))
"""Of water, and of bone."""
_BONE_KNEE_MM = 50.0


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


@dataclass(frozen=True, eq=False)
class BoneCorrection:
    """What a line integral w that is corrected for water lacks, if its ray crosses b mm of bone.

    That is b × Σ dⱼₖ xʲ yᵏ with x = w / (w + 3) and y = b / (b + 50).
    """

    levels: Array
    coefficients: Array
    """[levels, j, k], in 1/mm."""

    @classmethod
    def fit(
        cls, water: WaterCorrection, energies_kev: Array, air_signal: Array
    ) -> "BoneCorrection":
        """After `water`, which was fitted to the same `air_signal` [levels, energies]."""
        water_mm, bone_mm = (paths_mm.ravel() for paths_mm in _BONE_FIT_MM)
        depths = np.outer(WATER.attenuation_per_mm(energies_kev), water_mm)
        depths += np.outer(BONE.attenuation_per_mm(energies_kev), bone_mm)
        spectra = air_signal + np.finfo(float).tiny
        measured = -np.log(spectra / spectra.sum(axis=1, keepdims=True) @ np.exp(-depths))
        found = water.apply(measured, water.levels[:, None])
        lacking = WATER_PER_MM * water_mm + _BONE_PER_MM * bone_mm - found
        x, y = found / (found + _KNEE), bone_mm / (bone_mm + _BONE_KNEE_MM)
        x, y = np.broadcast_arrays(x, y)
        terms = np.polynomial.polynomial.polyvander2d(x, y, [_TERMS - 1] * 2)
        # Thin bone is the common case, so its errors count for more.
        weights = np.sqrt(bone_mm)[:, None]
        fitted = np.linalg.pinv(terms * weights) @ (lacking[..., None] / weights)
        return cls(water.levels, fitted.reshape(-1, _TERMS, _TERMS))

    def offsets(self, line_integrals: Array, bone_mm: Array, levels: Array) -> Array:
        """What to add to float32 values of w, behind `levels` that broadcast against them."""
        x, bone_mm = np.maximum(line_integrals, 0), np.maximum(bone_mm, 0)
        x, y = x / (x + np.float32(_KNEE)), bone_mm / (bone_mm + np.float32(_BONE_KNEE_MM))
        total = np.zeros_like(x)
        for row in self.coefficients.transpose(1, 2, 0)[::-1]:
            inner = np.zeros_like(x)
            for column in row[::-1]:
                inner *= y
                inner += np.interp(levels, self.levels, column).astype(np.float32)
            total *= x
            total += inner
        return np.multiply(total, bone_mm, out=total)


def bone_shares(attenuation_per_mm: Array) -> Array:
    """The mm of cortical bone in each mm: none up to 60 HU, and nothing else from 1150 HU on."""
    mixed = np.interp(attenuation_per_mm, (_SOFT_PER_MM, _COMPACT_PER_MM), (0, _COMPACT_PER_MM))
    return np.where(attenuation_per_mm < _COMPACT_PER_MM, mixed, attenuation_per_mm) / _BONE_PER_MM
