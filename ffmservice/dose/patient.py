"""A CT as the dose engine sees it: a patient who goes on beyond its ends."""

import math

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.dose.transport import Collisions, Phantom
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.physics.hounsfield import HounsfieldTable

CONTINUED_MM = 150.0
"""Three times the length over which scatter falls by a factor of e."""
_MOST_MEDIA = 2**16


def continued(hu: Array, slices: int) -> Array:
    """`hu` with that many more slices at each end, as if the patient went on unchanged.

    Resampling may leave an end slice only partly filled, so the fuller of the last two is copied.
    """
    first, last = (max(pair, key=np.sum) for pair in (hu[:2], hu[:-3:-1]))
    return np.concatenate([np.tile(first, (slices, 1, 1)), hu, np.tile(last, (slices, 1, 1))])


class ContinuedCt:
    """A CT, ready for transport. Its continuation scatters and attenuates, but is not scored."""

    def __init__(self, hu: Volume, table: HounsfieldTable, max_kev: float) -> None:
        slices, rows, columns = hu.grid.shape
        added = math.ceil(CONTINUED_MM / hu.grid.spacing_mm[0])
        affine = hu.grid.affine.copy()
        affine[:3, 3] = hu.grid.to_patient([-added, 0, 0])
        lowest, highest = table.hu[0], float(np.clip(hu.values.max(), table.hu[0], table.hu[-1]))
        step = max(0.25, (highest - lowest) / (_MOST_MEDIA - 2))
        media = ((np.clip(hu.values, lowest, highest) - lowest) / step).astype(np.uint16)
        media_hu = lowest + step * np.arange(int(media.max()) + 1)
        self.phantom = Phantom(
            Volume(continued(media, added), Grid((slices + 2 * added, rows, columns), affine)),
            table.materials(),
            table.rows(media_hu),
            table.densities_g_cm3(media_hu),
            max_kev,
        )
        self.first_voxel = added * rows * columns
        """Where the CT starts in the flattened phantom."""
        self._size = hu.values.size

    def inside(self, collisions: Collisions) -> tuple[Array, Array]:
        """The voxel of the flattened CT, and the keV absorbed, for each collision within it."""
        voxel = collisions.voxel - self.first_voxel
        within = (voxel >= 0) & (voxel < self._size)
        return voxel[within], collisions.absorbed_kev[within]
