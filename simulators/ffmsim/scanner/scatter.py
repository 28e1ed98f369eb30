"""Scatter at the detector, by following the scan's own photons through the patient.

Scatter changes slowly over the detector and with the angle. So it is scored in coarse cells and
sectors of the orbit, and smoothed.
"""

import math

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.progress import Progress, silent
from ffmservice.dose.detection import scatter_sums, table_energies_kev
from ffmservice.dose.direct import BinSource
from ffmservice.dose.patient import ContinuedCt
from ffmservice.dose.transport import Phantom, run_batches
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.geometry.resampling import resample
from ffmservice.physics.detector import detected_shares
from ffmservice.physics.hounsfield import HounsfieldTable
from ffmsim.scanner.exposure import Exposure

_VOXEL_MM = 6.0
_EMPTY_HU = -900.0
_SECTOR_DEG = 8.0
_CELL_MM = 20.0
_BLUR_CELLS = 1.2
_USUAL_SECTORS = 25
"""A scan with fewer needs no more photons in each."""
_FEWEST_HISTORIES, _LARGEST_BATCH = 500, 32768
"""In each of a sector's two halves, whose difference gives the error."""
_GROWTH = 0.3
"""Scatter over primary grows about as the attenuation to this power, less 1."""


class Scatterer:
    """The patient `ct`, continued past its ends, as a source of scatter."""

    def __init__(self, ct: Volume, table: HounsfieldTable) -> None:
        self._ct, self._table = ct, table
        self._phantoms: dict[float, Phantom] = {}

    def sums(
        self,
        exposure: Exposure,
        air_kev: Array,
        primary_kev: Array,
        detector_response: bool,
        histories: int,
        seed: int,
        progress: Progress = silent,
    ) -> tuple[Array, float]:
        """The photons detected behind the grid, their keV and keV², as [3, views, rows, columns].

        Also gives the relative standard error of their mean level. The signals without and with
        the patient only carry a sector's scatter over to its views, whose exposures may differ.
        """
        geometry, detector = exposure.geometry, exposure.device.scanner.detector
        views = geometry.shape[0]
        sectors = int(np.clip(round(np.ptp(geometry.angle_deg) / _SECTOR_DEG), 1, views))
        starts = np.arange(sectors) * views // sectors
        sources, lines_kev, photons = exposure.gathered(starts)
        rows, columns = (
            math.ceil(np.ptp(edges_mm) / _CELL_MM)
            for edges_mm in (geometry.v_edges_mm, geometry.u_edges_mm)
        )
        phantom = self._phantom(float(lines_kev[-1]))
        detected = None
        if detector_response:
            detected = detected_shares(detector, table_energies_kev(phantom))
        half = max(histories // (2 * max(sectors, _USUAL_SECTORS)), _FEWEST_HISTORIES)
        rounds = math.ceil(half / _LARGEST_BATCH)

        def work(batch: int, random: np.random.Generator) -> Array:
            sector = slice(batch // 2, batch // 2 + 1)
            view = sources.of_views(sector)
            source, panel = (
                BinSource(view, lines_kev, photons[:, sector]),
                view.rebinned(rows, columns),
            )
            found, count = np.zeros((3, rows, columns)), half // rounds
            for _ in range(rounds):
                collisions = phantom.transport(
                    *source.draw(count, random), random, with_flights=True
                )
                found += scatter_sums(phantom, collisions, panel, random, detected)
            return found * (source.photons / count / rounds)

        halves = np.reshape(
            list(run_batches(work, 2 * sectors, seed, progress)), (sectors, 2, 3, rows, columns)
        )
        strength = np.array([_strength(*pair) for pair in zip(air_kev, primary_kev, strict=True)])
        of_sector = np.add.reduceat(strength, starts)
        lit = of_sector > 0
        if not lit.any():
            return np.zeros((3, *geometry.shape), np.float32), 0.0
        cells = halves[lit].mean(axis=1) / of_sector[lit, None, None, None]
        cells = np.tensordot(_smoothing(sectors, views, lit) * strength[:, None], cells, 1)
        down, across = _smoothing(rows, geometry.shape[1]), _smoothing(columns, geometry.shape[2])
        cells *= detector.grid_scatter_transmission * rows * columns / air_kev[0].size
        sums = down @ cells.swapaxes(0, 1).astype(np.float32) @ across.T
        first, second = halves[lit, :, 1].sum(axis=(2, 3)).T
        error = np.linalg.norm((first - second) / (first + second + 1e-300)) / lit.sum()
        return np.maximum(sums, 0, out=sums), float(error)

    def _phantom(self, max_kev: float) -> Phantom:
        if max_kev not in self._phantoms:
            self._phantoms[max_kev] = ContinuedCt(_coarse(self._ct), self._table, max_kev).phantom
        return self._phantoms[max_kev]


def _coarse(ct: Volume) -> Volume:
    """Without the air around the patient, and with the first index along them."""
    order = np.roll(np.arange(3), -int(np.abs(ct.grid.axes[:, 2]).argmax()))
    matter = (ct.values > _EMPTY_HU).any(axis=int(order[0]), keepdims=True)
    if matter.any():
        ct = ct.cropped(np.broadcast_to(matter, ct.grid.shape))
    size_mm = (ct.grid.spacing_mm * ct.grid.shape)[order]
    slices, rows, columns = np.ceil(size_mm / _VOXEL_MM).astype(int).tolist()
    shape, center_mm = (slices, rows, columns), ct.grid.corners_mm().mean(axis=0)
    grid = Grid.centered(shape, size_mm / shape, center_mm, ct.grid.axes[order])
    return Volume(resample(ct, grid), grid)


def _strength(air_kev: Array, primary_kev: Array) -> float:
    """In rough proportion to a view's scatter. Even the air scatters a little."""
    grown = air_kev**_GROWTH * primary_kev ** (1 - _GROWTH) - primary_kev
    return float(np.maximum(grown, 0).sum(dtype=float) + 1e-4 * primary_kev.sum(dtype=float))


def _smoothing(cells: int, bins: int, known: Array | None = None) -> Array:
    """[bins, known cells]: a line fitted about each bin, since a blur would flatten the edges."""
    apart = np.arange(cells) + 0.5 - (np.arange(bins)[:, None] + 0.5) * cells / bins
    apart = apart if known is None else apart[:, known]
    squares = (apart / _BLUR_CELLS) ** 2
    weights = np.exp(-0.5 * (squares - squares.min(axis=1, keepdims=True)))
    weights /= weights.sum(axis=1, keepdims=True)
    mean = (weights * apart).sum(axis=1, keepdims=True)
    spread = (weights * (apart - mean) ** 2).sum(axis=1, keepdims=True)
    return np.asarray(weights * (1 - mean * (apart - mean) / (spread + 0.01)), np.float32)
