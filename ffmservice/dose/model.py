"""Dose as a linear map of the fluence, and its transpose."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.progress import Progress, silent
from ffmservice.dose.interactions import JOULES_PER_KEV
from ffmservice.dose.nodes import energy_nodes
from ffmservice.dose.primary import PrimaryTracer
from ffmservice.geometry.grid import Volume
from ffmservice.geometry.views import ScanGeometry
from ffmservice.physics.hounsfield import HounsfieldTable


@dataclass(frozen=True, eq=False)
class DoseModel:
    """One patient in one scan."""

    geometry: ScanGeometry
    _primary: PrimaryTracer

    @property
    def energies_kev(self) -> Array:
        """The nodes onto which `node_shares` splits a spectrum."""
        return self._primary.nodes.energies_kev

    def per_photon(self, weights: Array) -> Array:
        """[nodes, views, rows, columns]: X per photon, from X ≥ 0 per joule in each voxel."""
        kev, _ = self._primary.per_photon(self.geometry, weights)
        per_photon = np.maximum(kev, 0) * np.float32(JOULES_PER_KEV)
        return np.ascontiguousarray(per_photon.transpose(3, 0, 2, 1))

    def deposit(self, photons: Array) -> Array:
        """The joules in each voxel, from photons [nodes, views, rows, columns]."""
        kev, _ = self._primary.deposit(self.geometry, photons.transpose(1, 3, 2, 0))
        return np.ascontiguousarray(np.maximum(kev, 0) * JOULES_PER_KEV)

    def moved(self, geometry: ScanGeometry) -> "DoseModel":
        """The same patient after the couch has moved by up to a few cm or degrees."""
        return replace(self, geometry=geometry)

    def to_arrays(self) -> dict[str, Array]:
        """What `dose_model_from_arrays` needs and cannot quickly work out again."""
        return {"max_kev": self.energies_kev[-1:]}


def build_dose_model(
    hu: Volume,
    table: HounsfieldTable,
    geometry: ScanGeometry,
    max_kev: float,
    *,
    scatter: bool,
    seed: int,
    progress: Progress = silent,
) -> DoseModel:
    """The model for spectra up to `max_kev`. The slices of `hu` lie across the rotation axis."""
    return DoseModel(geometry, PrimaryTracer.of(hu, table, energy_nodes(max_kev)))


def dose_model_from_arrays(
    arrays: Mapping[str, Array], hu: Volume, table: HounsfieldTable, geometry: ScanGeometry
) -> DoseModel:
    """Restore a model for the patient that it was built for."""
    nodes = energy_nodes(float(arrays["max_kev"][0]))
    return DoseModel(geometry, PrimaryTracer.of(hu, table, nodes))
