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
from ffmsim.scanner.exposure import Exposure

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
    views, _, columns = exposure.geometry.shape
    group = -(-views * exposure.source_rows * columns // _MOST_BINS) | 1
    coarse, lines_kev, photons = exposure.gathered(np.arange(0, views, group))
    grid, weights = sensitivities[0].grid, [each.values for each in sensitivities]
    hu = Volume(resample(ct, grid, AIR_HU), grid)
    dose = simulate_dose(hu, table, coarse, lines_kev, photons, histories, seed, weights, progress)
    return 1000 * dose.totals, 1000 * dose.standard_errors
