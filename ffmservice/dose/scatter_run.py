"""The Monte Carlo run that measures a patient's `ScatterResponse`."""

import math

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.kernels import kernel
from ffmservice.core.progress import Progress
from ffmservice.dose.bundles import ScatterBundles
from ffmservice.dose.histories import STEP_KEV
from ffmservice.dose.interactions import absorption_per_mm
from ffmservice.dose.patient import ContinuedCt
from ffmservice.dose.scatter import SIMULATED_NODES, ScatterResponse, to_half
from ffmservice.dose.tally_grid import TallyGrid
from ffmservice.dose.transport import run_batches
from ffmservice.geometry.grid import Volume
from ffmservice.geometry.views import ScanGeometry
from ffmservice.physics.hounsfield import HounsfieldTable

_HISTORIES = 3_000_000
_BATCHES = 192
_MOST_SHARES = 8_800_000
_CELL_MM = np.array([20.0, 30.0, 30.0])
_DETAIL_MM = 8.0
_EMPTY_CELL_G_CM3 = 0.01
_MARGIN_EFFORT = 0.3
"""The histories of a bundle that only a shifted scan would use, relative to the others'."""
_MARGIN_USE = 0.01
_TYPICAL_SPECTRUM = np.array([0.06, 0.26, 0.38, 0.24, 0.06])
"""The photons of a filtered beam at the simulated energies."""
_OUTSIDE_AIR_G_CM3 = 0.04
_TYPICAL_SCATTER_KEV = np.array([50.0])


def simulate_scatter(
    hu: Volume,
    table: HounsfieldTable,
    geometry: ScanGeometry,
    nodes_kev: Array,
    seed: int,
    progress: Progress,
    effort: float = 1.0,
) -> ScatterResponse:
    """Time and space follow `effort`, not the scan: a larger one gets coarser boxes."""
    grid, density = hu.grid, table.densities_g_cm3(hu.values)
    bundles, cells, filled = _layout(hu, density, geometry, effort * _MOST_SHARES)
    energies_kev = np.exp(np.interp(SIMULATED_NODES, range(len(nodes_kev)), np.log(nodes_kev)))
    patient = ContinuedCt(hu, table, float(energies_kev[-1]))
    column_of_cell = np.full(math.prod(cells.shape), len(filled), np.uint16)
    column_of_cell[filled] = range(len(filled))
    # One look-up gives a voxel's column and its material.
    media, _, material_of, _ = patient.phantom.voxels
    materials = material_of[media.ravel()[patient.first_voxel :][: density.size]]
    voxels = np.stack([column_of_cell[cells.of_voxels().ravel()], materials], axis=1)
    scored = patient.first_voxel, voxels, patient.phantom.mean_absorbed_kev

    # A row of the response is one bundle at one energy.
    nearest = np.rint(bundles.places(grid, geometry)).astype(int).reshape(-1, 3)
    boxes = np.ravel_multi_index(tuple(nearest.T), bundles.shape, mode="wrap")
    use = np.bincount(boxes, minlength=math.prod(bundles.shape)).repeat(len(energies_kev))
    spectrum = np.resize(_TYPICAL_SPECTRUM, len(use))
    care = np.where(use > 0, 1, _MARGIN_EFFORT) * np.sqrt(spectrum)
    in_all = _HISTORIES * effort * (1 + effort) / 2  # coarser boxes each need fewer
    histories = np.ceil(care * (in_all / care.sum())).astype(int)
    weights = np.maximum(use / use.max(), _MARGIN_USE) * spectrum / histories
    row_kev = np.resize(energies_kev, len(use))
    batches = min(math.ceil(in_all / _HISTORIES * _BATCHES), len(use))
    shares, sent_kev = np.empty((len(use), len(filled)), np.float16), np.empty(len(use))

    def work(batch: int, random: np.random.Generator) -> tuple[Array, Array]:
        rows = np.arange(batch, len(use), batches)
        own = np.repeat(np.arange(len(rows)), histories[rows])
        rays = bundles.rays(grid, rows[own] // len(energies_kev), random)
        found = patient.phantom.transport(*rays, row_kev[rows[own]], random)
        absorbed, sent = np.zeros((len(rows), len(filled) + 1), np.float32), np.zeros(len(rows))
        events = found.photon, found.first, found.voxel, found.incident_kev, found.absorbed_kev
        kept = _tally(events, own, scored, weights[rows], absorbed, sent)
        sent_kev[rows] = sent
        shares[rows] = to_half(absorbed[:, :-1] / np.maximum(sent, 1e-9, dtype="f4")[:, None])
        return found.voxel[:kept], found.absorbed_kev[:kept]

    even_kev = np.zeros(hu.values.size)
    for voxel, kev in run_batches(work, batches, seed, progress):
        np.add.at(even_kev, voxel, kev)
    presence = (sent_kev / row_kev / histories).reshape(*bundles.shape, -1).mean(axis=-1)
    detail = _smoothed(even_kev.reshape(grid.shape), hu, table, density)
    is_filled = (column_of_cell < len(filled)).reshape(cells.shape)
    per_cell = np.maximum(cells.sums(detail), 1e-12) * is_filled
    gains = _ratio(detail, cells.interpolate(per_cell)) * cells.voxels_each
    gains = np.minimum(gains, np.finfo(np.float16).max).astype(np.float16)
    return ScatterResponse(grid, bundles, presence, cells, per_cell, shares, gains)


def _layout(
    hu: Volume, density: Array, geometry: ScanGeometry, most_shares: float
) -> tuple[ScatterBundles, TallyGrid, Array]:
    coarseness = 1.0
    while True:
        bundles = ScatterBundles.covering(hu.grid, geometry, coarseness)
        cells = TallyGrid.of_size(hu.grid, _CELL_MM * coarseness)
        filled = np.flatnonzero(cells.sums(density) > _EMPTY_CELL_G_CM3 * cells.voxels_each)
        excess = math.prod(bundles.shape) * len(SIMULATED_NODES) * len(filled) / most_shares
        if excess <= 1 and len(filled) < 2**16:
            return bundles, cells, filled
        coarseness *= max(1.02, excess ** (1 / 6))


@kernel
def _tally(
    events: tuple[Array, Array, Array, Array, Array],
    row_of: Array,
    scored: tuple[int, Array, Array],
    weights: Array,
    absorbed: Array,
    sent: Array,
) -> int:
    """Add up what each row's first collisions send on, and what its later ones leave in each cell.

    A later one leaves the mean for its energy and material. What it really leaves is mostly a
    rare photoelectric absorption, which would need more histories.
    The later ones inside the CT move to the front of `events`, as voxels of the CT and weighted
    keV. Returns how many they are.
    """
    photon, first, voxel, incident_kev, absorbed_kev = events
    first_voxel, voxels, mean_kev = scored
    kept = np.uint64(0)
    for event in range(len(photon)):
        row, at = np.uint64(row_of[np.uint64(photon[event])]), np.uint64(voxel[event] - first_voxel)
        sent[row] += first[event] * (incident_kev[event] - absorbed_kev[event])
        counts = np.uint64((not first[event]) & (at < len(voxels)))
        column, material = voxels[at * counts, 0], voxels[at * counts, 1]
        kev = mean_kev[material, np.uint64(incident_kev[event] / STEP_KEV + 0.5)]
        absorbed[row, column] += kev * counts
        voxel[kept], absorbed_kev[kept] = at, kev * weights[row]
        kept += counts
    return np.int64(kept)  # type: ignore[return-value]


def _smoothed(kev: Array, hu: Volume, table: HounsfieldTable, density: Array) -> Array:
    """A noisy map of scatter, as a smooth fluence times each voxel's power to absorb it.

    This gives the detail within cells. The power of each of the table's materials, at the surface
    and below it, is corrected until its total is right. That takes in the spectrum, the way bone
    shields itself, and the steep fall of scatter in the skin.
    """
    cells, rows = TallyGrid.of_size(hu.grid, _DETAIL_MM), table.rows(hu.values)
    powers = np.array(
        [absorption_per_mm(one, _TYPICAL_SCATTER_KEV)[0] for one in table.materials()]
    )
    air = density < _OUTSIDE_AIR_G_CM3
    surface = np.any([np.roll(air, step, axis) for step in (1, -1) for axis in (1, 2)], axis=0)
    rows, powers = rows + len(powers) * surface, np.tile(powers, 2)
    wanted = np.bincount(rows.ravel(), kev.ravel(), len(powers))
    energy = cells.interpolate(cells.sums(kev))
    for _ in range(3):
        power = powers.astype(np.float32)[rows] * density
        smooth = power * _ratio(energy, cells.interpolate(cells.sums(power)))
        powers *= (wanted + 1e-9) / (np.bincount(rows.ravel(), smooth.ravel(), len(powers)) + 1e-9)
    return smooth


def _ratio(above: Array, below: Array) -> Array:
    return np.divide(above, below, out=np.zeros_like(above), where=below > 0)
