"""The share of photons of each energy that cross the patient, in every bin."""

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.geometry.scanner import Scanner
from ffmservice.physics.materials import BONE, REFERENCE_KEV, WATER, WATER_PER_MM
from ffmservice.physics.spectrum import node_shares, tube_spectrum

BONE_IN_WATER = float(BONE.attenuation_per_mm(REFERENCE_KEV)) / WATER_PER_MM
_ENERGIES = 28
_DARKEST = 30.0


class Attenuation:
    def __init__(self, water_mm: Array, bone_mm: Array, scanner: Scanner) -> None:
        self.spectrum = tube_spectrum(scanner)
        ends = self.spectrum.energies_kev[[0, -1]]
        energies_kev = np.geomspace(max(ends[0], ends[1] / 8), ends[1] + 1e-3, _ENERGIES)
        per_mm = np.stack([each.attenuation_per_mm(energies_kev) for each in (WATER, BONE)], 1)
        shares = -per_mm.astype(np.float32) @ np.stack([water_mm.ravel(), bone_mm.ravel()])
        self._shares = np.exp(np.clip(shares, -_DARKEST, 0, out=shares), out=shares)
        self._to_nodes = node_shares(self.spectrum.energies_kev, energies_kev)
        self._shape = water_mm.shape
        equivalent_mm = np.maximum(water_mm + np.float32(BONE_IN_WATER) * bone_mm, 0)
        self.collided = -np.expm1(np.float32(-WATER_PER_MM) * equivalent_mm)
        """The share that does not get through, at the reference energy."""

    def passed(self, by_line: Array) -> Array:
        """[..., views, rows, columns]: what gets through, of amounts [..., spectrum's lines]."""
        weights = (by_line @ self._to_nodes).astype(np.float32)
        return (weights @ self._shares).reshape(*by_line.shape[:-1], *self._shape)
