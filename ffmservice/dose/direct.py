"""A direct Monte Carlo run of any fluence: slow and noisy, but with nothing interpolated."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.progress import Progress, silent
from ffmservice.dose.interactions import JOULES_PER_KEV
from ffmservice.dose.patient import ContinuedCt
from ffmservice.dose.transport import batch_sizes, mean_and_error, run_batches
from ffmservice.geometry.grid import Volume
from ffmservice.geometry.views import ScanGeometry
from ffmservice.physics.hounsfield import HounsfieldTable


@dataclass(frozen=True, eq=False)
class SimulatedDose:
    """What a direct run found."""

    joules: Array
    """In each voxel."""
    totals: Array
    """For each map of weights: the sum of weight × joules."""
    standard_errors: Array
    """Of `totals`."""


class BinSource:
    """Draws photons in proportion to a fluence [energies, views, rows, columns]."""

    def __init__(self, geometry: ScanGeometry, energies_kev: Array, photons: Array) -> None:
        if photons.shape != (len(energies_kev), *geometry.shape) or not photons.min() >= 0:
            raise ValueError("photons must be [energies, views, rows, columns] and not negative")
        self._geometry, self._energies_kev = geometry, np.asarray(energies_kev, float)
        self._normal, self._distance_mm = geometry.normal, geometry.source_detector_mm
        self._running = np.cumsum(photons, dtype=float)
        self.photons = float(self._running[-1])

    def draw(self, count: int, random: np.random.Generator) -> tuple[Array, Array, Array]:
        """Starts, directions and energies, spread evenly over the fluence and within each bin."""
        geometry = self._geometry
        ranks = (np.arange(count) + random.random(count)) * (self.photons / count)
        bins = np.searchsorted(self._running[:-1], ranks, side="right")
        shape = len(self._energies_kev), *geometry.shape
        energy, view, row, column = np.unravel_index(bins, shape)
        u_mm, v_mm = (
            edges[index] + random.random(count) * (edges[1] - edges[0])
            for edges, index in ((geometry.u_edges_mm, column), (geometry.v_edges_mm, row))
        )
        rays = (geometry.origin_mm - geometry.source_mm).take(view, axis=0)
        if geometry.curved:
            fan = u_mm / self._distance_mm
            u_mm = self._distance_mm * np.sin(fan)
            rays += (self._distance_mm * (np.cos(fan) - 1))[:, None] * self._normal.take(view, 0)
        rays += u_mm[:, None] * geometry.u_axis.take(view, axis=0)
        rays += v_mm[:, None] * geometry.v_axis.take(view, axis=0)
        rays /= np.sqrt(np.einsum("px,px->p", rays, rays))[:, None]
        return geometry.source_mm.take(view, axis=0), rays, self._energies_kev[energy]


def simulate_dose(
    hu: Volume,
    table: HounsfieldTable,
    geometry: ScanGeometry,
    energies_kev: Array,
    photons: Array,
    histories: int,
    seed: int,
    weights: Sequence[Array] = (),
    progress: Progress = silent,
) -> SimulatedDose:
    """Send `photons` [energies, views, rows, columns] through the patient, at those very energies.

    Each of `weights` lies on the grid of `hu`, and gets a total with its standard error.
    """
    source = BinSource(geometry, energies_kev, photons)
    patient = ContinuedCt(hu, table, float(np.max(energies_kev)))
    sizes, flat_weights = batch_sizes(histories), [one.ravel() for one in weights]

    def work(batch: int, random: np.random.Generator) -> tuple[Array, Array, list[float]]:
        collisions = patient.phantom.transport(*source.draw(sizes[batch], random), random)
        voxel, kev = patient.inside(collisions)
        return voxel, kev, [float((one.take(voxel) * kev).sum()) for one in flat_weights]

    absorbed_kev, totals = np.zeros(hu.values.size), []
    for voxel, kev, weighted in run_batches(work, len(sizes), seed, progress):
        np.add.at(absorbed_kev, voxel, kev)
        totals.append(weighted)
    mean, error = mean_and_error(np.array(totals), sizes)
    scale = source.photons * JOULES_PER_KEV
    joules = absorbed_kev.reshape(hu.grid.shape) * (scale / histories)
    return SimulatedDose(joules, mean * scale, error * scale)
