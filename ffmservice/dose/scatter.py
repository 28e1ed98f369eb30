"""The energy that photons leave after their first collision.

The primary tracer gives the energy that each bin's first collisions send on. Where that energy
ends up changes slowly from ray to ray, so it is simulated for bundles and coarse cells only.
"""

import functools
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, fields

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.dose.bundles import ScatterBundles, blend
from ffmservice.dose.footprints import NODES
from ffmservice.dose.sharpening import Sharpening
from ffmservice.dose.tally_grid import TallyGrid
from ffmservice.geometry.grid import Grid
from ffmservice.geometry.views import ScanGeometry
from ffmservice.physics.spectrum import node_shares

SIMULATED_NODES = np.array([1.4, 2.8, 4.0, 5.2, 7.0])
"""The energies that are simulated, as fractional indices of the nodes."""
_FROM_SIMULATED = node_shares(np.arange(NODES), SIMULATED_NODES).astype(np.float32)
_HALF_SCALE = np.float32(2**14)
"""Lifts small shares into the range of half-precision numbers."""


@dataclass(frozen=True, eq=False)
class ScatterResponse:
    """Where one patient absorbs the scatter from each bundle."""

    grid: Grid
    bundles: ScatterBundles
    presence: Array
    """[angles, offsets, heights]: the share of each bundle's energy that is scattered."""
    cells: TallyGrid
    even_kev: Array
    """What each cell absorbs from an even fluence. Those with none have no column in `shares`."""
    shares: Array
    """[bundles × simulated energies, cells]: of the scattered energy, as from `to_half`."""
    gains: Array
    """From the cells' interpolated energy to each voxel's, times the voxels in a cell."""

    def weighted_shares(self, geometry: ScanGeometry, weights: Array) -> Array:
        """[views, columns, rows, nodes]: X per joule scattered, from X per joule absorbed."""
        per_cell = self.cells.interpolate_transposed(weights * self._gains)[..., None]
        per_cell = self._cell_sharpening.of_means(per_cell)[self.even_kev > 0, 0]
        boxes = (self._shares @ per_cell).reshape(*self.presence.shape, -1) @ _FROM_SIMULATED.T
        boxes = self._bundle_sharpening.of_means(boxes)
        places = self.bundles.places(self.grid, geometry)
        rays = np.zeros((*places.shape[:3], NODES), np.float32)
        blend(boxes, self.presence, places.reshape(-1, 3), rays.reshape(-1, NODES), False)
        return rays

    def deposits(self, geometry: ScanGeometry, scans: Iterable[Array]) -> list[Array]:
        """The energy in each voxel, from the energy scattered [views, columns, rows, nodes]."""
        places = self.bundles.places(self.grid, geometry).reshape(-1, 3)
        return [self._deposit(places, scattered) for scattered in scans]

    def _deposit(self, places: Array, scattered: Array) -> Array:
        boxes = np.zeros((*self.presence.shape, NODES), np.float32)
        rays = np.ascontiguousarray(scattered, np.float32).reshape(-1, NODES)
        blend(boxes, self.presence, places, rays, True)
        boxes = self._bundle_sharpening.of_totals(boxes)
        per_cell = np.zeros((*self.cells.shape, 1), np.float32)
        per_cell[self.even_kev > 0, 0] = (boxes @ _FROM_SIMULATED).ravel() @ self._shares
        return (
            self.cells.interpolate(self._cell_sharpening.of_totals(per_cell)[..., 0]) * self._gains
        )

    def to_arrays(self) -> dict[str, Array]:
        own = {name: getattr(self, name) for name in ("presence", "even_kev", "shares", "gains")}
        return {**asdict(self.bundles), "cell_sides": self.cells.sides, **own}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], grid: Grid) -> "ScatterResponse":
        return cls(
            grid,
            ScatterBundles(*(arrays[field.name] for field in fields(ScatterBundles))),
            arrays["presence"],
            TallyGrid(grid.shape, arrays["cell_sides"]),
            *(arrays[name] for name in ("even_kev", "shares", "gains")),
        )

    @property
    def _cell_sharpening(self) -> Sharpening:
        return Sharpening(self.even_kev[..., None], ([-1], [-1], [-1]))

    @property
    def _bundle_sharpening(self) -> Sharpening:
        across, along = ([*range(count), *range(-count - 1, 0)] for count in self.bundles.margins)
        return Sharpening(self.presence[..., None], ([], across, along))

    @functools.cached_property
    def _shares(self) -> Array:
        return _from_half(self.shares, 1 / _HALF_SCALE)

    @functools.cached_property
    def _gains(self) -> Array:
        return _from_half(self.gains, 1 / self.cells.voxels_each)


def to_half(shares: Array) -> Array:
    """Shares between 0 and 1, in two bytes each."""
    return np.minimum(shares * _HALF_SCALE, np.finfo(np.float16).max).astype(np.float16)


def _from_half(values: Array, scale: float | np.float32) -> Array:
    """Through a table, which is several times faster than NumPy's own conversion."""
    finite = np.arange(0x7C00, dtype=np.uint16).view(np.float16).astype(np.float32)
    return (finite * np.float32(scale))[values.view(np.uint16)]
