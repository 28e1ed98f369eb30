"""Limits on the dose in single voxels, added as they are found to bind.

No mean over voxels can exceed their maximum. So a mean over the hot ones is a true linear limit,
and a few rounds of such cuts stand in for thousands of voxels.
"""

from collections.abc import Mapping

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.planning.model.anatomy import MILLI
from ffmservice.planning.model.response import Beamlets
from ffmservice.planning.model.scan_model import ScanModel
from ffmservice.planning.optimise.problem import DoseLimit

_SECTORS = 8
_HOT = 1.004


class HotSpots:
    def __init__(
        self, model: ScanModel, beamlets: Beamlets, limits_mgy: Mapping[str, float]
    ) -> None:
        self._model = model
        self._regions: dict[str, tuple[float, Array, Array]] = {}
        if not limits_mgy:
            return
        dose_mgy = model.anatomy.dose_map_mgy(model.dose.joules(beamlets)).ravel()
        for name, limit_mgy in limits_mgy.items():
            region = model.anatomy.regions[name]
            voxels = region.voxels[region.values >= 0.5 * region.values.max()]
            title = f"the maximum of {limit_mgy:g} mGy in {name!r}"
            self._regions[title] = limit_mgy, voxels, dose_mgy[voxels] / limit_mgy

    @property
    def usage(self) -> dict[str, float]:
        """The hottest voxel's share of each limit."""
        return {title: float(shares.max()) for title, (_, _, shares) in self._regions.items()}

    def cuts(self) -> list[DoseLimit]:
        """One for each sector of each region that is over its limit."""
        anatomy, cuts = self._model.anatomy, []
        shape = anatomy.hu.grid.shape
        for title, (limit_mgy, voxels, shares) in self._regions.items():
            _, rows, columns = np.unravel_index(voxels, shape)
            turns = np.arctan2(rows - rows.mean(), columns - columns.mean()) / (2 * np.pi)
            sectors = np.floor(turns * _SECTORS).astype(int) % _SECTORS
            for sector in np.unique(sectors[shares > _HOT]):
                peak = shares[sectors == sector].max()
                heat = np.maximum(shares - max(1, (1 + peak) / 2), 0) * (sectors == sector)
                weights = np.zeros(shape, np.float32)
                weights.ravel()[voxels] = (
                    MILLI * heat / heat.sum() / anatomy.mass_kg.ravel()[voxels]
                )
                cuts.append(
                    DoseLimit(title, self._model.dose.engine.per_photon(weights), limit_mgy)
                )
        return cuts
