"""Dose as a linear map of the fluence, and its transpose."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError
from ffmservice.core.progress import Progress, silent
from ffmservice.dose.footprints import SCANS
from ffmservice.dose.interactions import JOULES_PER_KEV
from ffmservice.dose.nodes import energy_nodes
from ffmservice.dose.primary import PrimaryTracer
from ffmservice.dose.scatter import ScatterResponse
from ffmservice.dose.scatter_run import simulate_scatter
from ffmservice.geometry.grid import Volume
from ffmservice.geometry.views import ScanGeometry
from ffmservice.physics.hounsfield import HounsfieldTable

_FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False)
class DoseModel:
    """One patient in one scan."""

    geometry: ScanGeometry
    _primary: PrimaryTracer
    _scatter: ScatterResponse | None

    @property
    def energies_kev(self) -> Array:
        """The nodes onto which `node_shares` splits a spectrum."""
        return self._primary.nodes.energies_kev

    def per_photon(self, weights: Array) -> Array:
        """[nodes, views, rows, columns]: X per photon, from X ≥ 0 per joule in each voxel."""
        _require_shape(weights, self._primary.grid.shape)
        kev, scattered_kev = self._primary.per_photon(self.geometry, weights)
        if self._scatter:
            kev += scattered_kev * self._scatter.weighted_shares(self.geometry, weights)
        per_photon = np.maximum(kev, 0) * np.float32(JOULES_PER_KEV)
        return np.ascontiguousarray(per_photon.transpose(3, 0, 2, 1))

    def deposit(self, photons: Array) -> Array:
        """The joules in each voxel, from photons [nodes, views, rows, columns].

        This is the transpose of `per_photon`, except where either has to cut off a negative value
        that the sharpening of noisy scatter left, far from a tiny organ or from a lone ray.
        """
        return self.deposits([photons])[0]

    def deposits(self, scans: Sequence[Array]) -> list[Array]:
        """`deposit` for up to four scans, in little more than the time of one."""
        views, rows, columns = self.geometry.shape
        photons = np.zeros((views, columns, rows, len(self.energies_kev), SCANS), np.float32)
        for index, scan in enumerate(scans):
            _require_shape(scan, (len(self.energies_kev), views, rows, columns))
            photons[..., index] = scan.transpose(1, 3, 2, 0)
        primary_kev, scattered_kev = self._primary.deposit(self.geometry, photons)
        maps = [np.ascontiguousarray(kev) for kev in primary_kev[: len(scans)]]
        if self._scatter:
            sent = (photons[..., index] * scattered_kev for index in range(len(scans)))
            maps = list(map(np.add, maps, self._scatter.deposits(self.geometry, sent)))
        return [np.maximum(kev, 0) * np.float32(JOULES_PER_KEV) for kev in maps]

    def moved(self, geometry: ScanGeometry) -> "DoseModel":
        """The same patient after the couch has moved by up to a few cm or degrees."""
        return replace(self, geometry=geometry)

    def to_arrays(self) -> dict[str, Array]:
        """What `dose_model_from_arrays` needs and cannot quickly work out again."""
        scatter = self._scatter.to_arrays() if self._scatter else {}
        return {
            "format_version": np.array([_FORMAT_VERSION]),
            "max_kev": self.energies_kev[-1:],
            **scatter,
        }


def build_dose_model(
    hu: Volume,
    table: HounsfieldTable,
    geometry: ScanGeometry,
    max_kev: float,
    *,
    scatter: bool,
    seed: int,
    progress: Progress = silent,
    effort: float = 1.0,
    like: DoseModel | None = None,
) -> DoseModel:
    """The model for spectra up to `max_kev`. The slices of `hu` lie across the rotation axis.

    `like` is any other model of this `hu` and `table`, and saves work.
    """
    nodes = energy_nodes(max_kev)
    response = None
    if scatter:
        response = simulate_scatter(hu, table, geometry, nodes.energies_kev, seed, progress, effort)
    tracer = replace(like._primary, nodes=nodes) if like else PrimaryTracer.of(hu, table, nodes)
    return DoseModel(geometry, tracer, response)


def dose_model_from_arrays(
    arrays: Mapping[str, Array], hu: Volume, table: HounsfieldTable, geometry: ScanGeometry
) -> DoseModel:
    """Restore a model for the patient that it was built for."""
    if arrays["format_version"][0] != _FORMAT_VERSION:
        raise InputError(
            "FORMAT_VERSION_UNKNOWN",
            "This dose model was saved by a later release. Upgrade ffmservice, or plan again.",
        )
    nodes = energy_nodes(float(arrays["max_kev"][0]))
    response = ScatterResponse.from_arrays(arrays, hu.grid) if "shares" in arrays else None
    return DoseModel(geometry, PrimaryTracer.of(hu, table, nodes), response)


def _require_shape(values: Array, shape: tuple[int, ...]) -> None:
    """The kernels do not check their indices."""
    if values.shape != shape:
        raise ValueError(f"expected an array of shape {shape}, not {values.shape}")
