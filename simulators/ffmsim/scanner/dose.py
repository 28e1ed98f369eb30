"""The dose of an exposure, by following its photons through the patient."""

from collections.abc import Sequence

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.progress import Progress, silent
from ffmservice.dose.direct import simulate_dose
from ffmservice.geometry.case import AIR_HU
from ffmservice.geometry.grid import Volume
from ffmservice.geometry.resampling import resample
from ffmservice.physics.hounsfield import HounsfieldTable
from ffmservice.physics.spectrum import node_shares
from ffmsim.scanner.exposure import Exposure

_LINE_STEP_KEV = 6.0
_MOST_BINS = 2**19


def weighted_doses(
    exposure: Exposure,
    ct: Volume,
    sensitivities: Sequence[Volume],
    table: HounsfieldTable,
    histories: int,
    seed: int,
    progress: Progress = silent,
) -> tuple[Array, Array]:
    """The dose in mSv and its standard error, for each of some maps in Sv/J on one grid."""
    geometry, energies_kev = exposure.geometry, exposure.spectrum.energies_kev
    views, rows, columns = geometry.shape
    flat = exposure.levels.shape[1] == 1 and exposure.shares is None
    coarse_rows = max(1, rows // (8 if flat else 2))
    group = -(-views * coarse_rows * columns // _MOST_BINS) | 1
    starts = np.arange(0, views, group)
    middles = (starts + np.minimum(starts + group, views) - 1) // 2
    coarse = geometry.of_views(middles).rebinned(coarse_rows, columns)

    count = max(2, round(np.ptp(energies_kev) / _LINE_STEP_KEV) + 1)
    lines_kev = np.linspace(energies_kev[0], energies_kev[-1], count)
    gather = _overlaps(coarse_rows, rows)
    photons = np.stack(
        [
            np.add.reduceat(gather @ exposure.per_bin(line), starts)
            for line in (exposure.node_photons @ node_shares(energies_kev, lines_kev)).T
        ]
    )
    grid, weights = sensitivities[0].grid, [each.values for each in sensitivities]
    hu = Volume(resample(ct, grid, AIR_HU), grid)
    dose = simulate_dose(hu, table, coarse, lines_kev, photons, histories, seed, weights, progress)
    return 1000 * dose.totals, 1000 * dose.standard_errors


def _overlaps(coarse: int, fine: int) -> Array:
    """[coarse, fine]: the share of each fine row that lies in each coarse one."""
    edges = np.linspace(0, fine, coarse + 1)[:, None]
    return np.diff(np.clip(edges - np.arange(fine), 0, 1), axis=0).astype(np.float32)
