"""Monte Carlo photon transport in voxels."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.progress import Progress
from ffmservice.core.threads import in_parallel, thread_count
from ffmservice.dose import interactions
from ffmservice.dose.histories import LOWEST_KEV, STEP_KEV, follow
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.physics.materials import Material

_Result = TypeVar("_Result")

_ANGLE_TABLE_STEP = 0.04  # in log energy
_LEVELS = 64
_BLOCK_MM = 8.0, 48.0
_BLOCK_FREE_PATHS = 8
"""A block is about this many mean free paths of the most opaque medium, within `_BLOCK_MM`."""
_LARGEST_BATCH = 32768
_FEWEST_BATCHES = 100
_BATCHES_PER_ROUND = 6


@dataclass(frozen=True, eq=False)
class Collisions:
    """Every collision of a batch."""

    photon: Array
    first: Array
    """Whether it is that photon's first."""
    voxel: Array
    """Into the flattened phantom."""
    incident_kev: Array
    absorbed_kev: Array
    escaped_kev: float
    flights: Array
    """[collisions, 6] if asked for: the point, and the direction before it, as `Phantom.local`."""


class Phantom:
    """Voxels that photons of up to `max_kev` can be sent through. Around them is vacuum.

    `media` holds uint8 or uint16 on a grid with perpendicular axes. Medium m is
    `materials[material_of[m]]` at the density `density_g_cm3[m]`, which may be zero.
    """

    def __init__(
        self,
        media: Volume,
        materials: Sequence[Material],
        material_of: Array,
        density_g_cm3: Array,
        max_kev: float,
    ) -> None:
        self.grid: Grid = media.grid
        self.max_kev = max_kev
        values, spacing_mm = np.ascontiguousarray(media.values), media.grid.spacing_mm
        density = np.asarray(density_g_cm3, np.float32)
        self._materials = [replace(one, density_g_cm3=1.0) for one in materials]
        self.voxels = values, spacing_mm, material_of.astype(np.uint16), density
        self.tables = _tables(tuple(self._materials), max_kev)
        self._blocks = _blocks(values, spacing_mm, material_of, density, self.tables[0][..., 2])

    @functools.cached_property
    def chances_per_sr(self) -> Array:
        """[materials, Compton or Rayleigh, rows of the angle table, angles]"""
        energies_kev = _angle_energies_kev(self.tables[1])
        chances = [interactions.chances_per_sr(one, energies_kev) for one in self._materials]
        return np.array(chances, np.float32)

    @functools.cached_property
    def mean_absorbed_kev(self) -> Array:
        """[materials, energies]: what a collision leaves on average, by the transport's tables."""
        thresholds, angle_row_of, half_sines, line_kev, line_chances = self.tables
        kev = np.maximum(np.arange(len(angle_row_of)) * STEP_KEV, LOWEST_KEV)
        # The loss of a Compton photon is nearly proportional to its energy, within a row.
        row_kev = _angle_energies_kev(angle_row_of)[:, None]
        squares = ((half_sines[:, 0, :, 1:] + half_sines[:, 0, :, :-1]) / 2) ** 2
        lost = (1 - 1 / (1 + 2 * row_kev / interactions.ELECTRON_KEV * squares)).mean(axis=-1)
        compton_kev = (lost / row_kev.T)[:, angle_row_of] * kev**2
        emitted_kev = np.einsum("mel,ml->me", np.diff(line_chances, prepend=0), line_kev)
        photo, compton, _ = np.moveaxis(np.diff(thresholds, prepend=0), -1, 0)
        mean_kev = (photo * (kev - emitted_kev) + compton * compton_kev) / thresholds[..., 2]
        return np.asarray(mean_kev, np.float32)

    def local(self, points_mm: Array) -> Array:
        """Points in patient coordinates, as mm from the first corner along each index."""
        axes = np.ascontiguousarray(self.grid.axes.T)
        return np.asarray(points_mm @ axes - self.grid.to_patient([-0.5] * 3) @ axes)

    def transport(
        self,
        starts_mm: Array,
        directions: Array,
        energies_kev: Array,
        random: np.random.Generator,
        with_flights: bool = False,
    ) -> Collisions:
        """Follow photons from points and unit directions [photons, 3] in patient coordinates."""
        if energies_kev.max(initial=0) > self.max_kev:
            raise ValueError("a photon's energy lies above the phantom's tables")
        axes = np.ascontiguousarray(self.grid.axes.T)
        photons = self.local(starts_mm), directions @ axes, energies_kev.astype(float)
        state = random.integers(2**64, dtype=np.uint64)
        room = 10 * len(energies_kev) + 100
        while True:
            photon, first = np.empty(room, np.int32), np.empty(room, bool)
            events = photon, first, np.empty(room, np.int64), np.empty(room), np.empty(room)
            flights = np.empty((room * with_flights, 6), np.float32)
            count, escaped_kev = follow(
                self.voxels, self._blocks, self.tables, photons, state, events, flights
            )
            if count >= 0:
                voxel, incident, absorbed = (one[:count] for one in events[2:])
                return Collisions(
                    photon[:count],
                    first[:count],
                    voxel,
                    incident,
                    absorbed,
                    escaped_kev,
                    flights[:count],
                )
            room *= 4


def batch_sizes(histories: int) -> Array:
    """Nearly equal batches, enough of them for a standard error."""
    count = min(histories, max(_FEWEST_BATCHES, math.ceil(histories / _LARGEST_BATCH)))
    return np.diff(np.arange(count + 1) * histories // count)


def run_batches(
    work: Callable[[int, np.random.Generator], _Result], count: int, seed: int, progress: Progress
) -> Iterator[_Result]:
    """Each `work(batch, random)` in order. A batch's numbers depend only on it and the seed."""

    def run(start: int, stop: int) -> list[_Result]:
        batches = range(first + start, first + stop)
        return [work(batch, np.random.default_rng([seed % 2**64, batch])) for batch in batches]

    per_round = _BATCHES_PER_ROUND * thread_count()
    for first in range(0, count, per_round):
        progress("Following photons", first / count)
        for results in in_parallel(run, min(per_round, count - first)):
            yield from results


def mean_and_error(totals: Array, sizes: Array) -> tuple[Array, Array]:
    """The mean per history and its standard error, from totals [batches, ...]."""
    mean = totals.sum(axis=0) / sizes.sum()
    variance = np.tensordot(sizes, ((totals.T / sizes).T - mean) ** 2, 1) / max(len(sizes) - 1, 1)
    return mean, np.sqrt(variance / sizes.sum())


@functools.lru_cache(maxsize=4)
def _tables(
    materials: tuple[Material, ...], max_kev: float
) -> tuple[Array, Array, Array, Array, Array]:
    """At 1 g/cm³, by material and energy.

    The running sum of the three attenuation coefficients; the row of the angle table for each
    energy, and that table; the K lines, and the running sum of their chances.
    """
    energies = np.maximum(np.arange(round(max_kev / STEP_KEV) + 2) * STEP_KEV, LOWEST_KEV)
    thresholds = [
        interactions.cross_sections_per_mm(one, energies).cumsum(0).T for one in materials
    ]
    angle_row_of = np.rint(np.log(energies / LOWEST_KEV) / _ANGLE_TABLE_STEP).astype(np.uint16)
    angle_kev = _angle_energies_kev(angle_row_of)
    half_sines = [interactions.half_angle_quantiles(one, angle_kev) for one in materials]
    lines = [interactions.fluorescence(one, energies) for one in materials]
    line_kev = np.zeros((len(materials), max(map(len, lines))))
    chances = np.zeros((len(materials), len(energies), line_kev.shape[1]), np.float32)
    for index, own in enumerate(lines):
        for line, (kev, chance) in enumerate(own):
            line_kev[index, line] = kev
            chances[index, :, line:] += chance[:, None]
    return (
        np.array(thresholds, np.float32, order="C"),
        angle_row_of,
        np.array(half_sines, np.float32),
        line_kev,
        chances,
    )


def _angle_energies_kev(angle_row_of: Array) -> Array:
    return LOWEST_KEV * np.exp(np.arange(angle_row_of[-1] + 1) * _ANGLE_TABLE_STEP)


def _blocks(
    media: Array, spacing_mm: Array, material_of: Array, density: Array, per_gram: Array
) -> tuple[Array, Array, Array]:
    """Each block's level; the lengths, the blocks' sides and counts; majorants [energies, levels].

    Media are sorted into levels by their attenuation at one energy. A level's majorant covers
    every medium up to that level at every energy.
    """
    typical = density * per_gram[material_of, per_gram.shape[1] // 2]
    floor = max(float(typical.max()), 1e-12) * 1e-5
    level_of = np.log(np.maximum(typical, floor) / floor) / np.log(1e5) * (_LEVELS - 1)
    level_of = np.rint(level_of).astype(np.uint8)
    densest = np.zeros((len(per_gram), _LEVELS), np.float32)
    np.maximum.at(densest, (material_of, level_of), density)
    majorants = np.zeros((per_gram.shape[1], _LEVELS), np.float32)
    for attenuation, densities in zip(per_gram, np.maximum.accumulate(densest, 1), strict=True):
        np.maximum(majorants, attenuation[:, None] * densities, out=majorants)

    side_mm = np.clip(_BLOCK_FREE_PATHS / (floor * 1e5), *_BLOCK_MM)
    side_mm = min(side_mm, float((spacing_mm * media.shape).max()) / 6)
    sides = np.maximum(np.rint(side_mm / spacing_mm), 1).astype(int)
    rows, columns = (np.arange(0, media.shape[axis], sides[axis]) for axis in (1, 2))
    levels = np.zeros((math.ceil(len(media) / sides[0]), len(rows), len(columns)), np.uint8)
    for index, plane in enumerate(media):
        highest = np.maximum.reduceat(level_of.take(plane), columns, axis=1)
        layer = levels[index // sides[0]]
        np.maximum(layer, np.maximum.reduceat(highest, rows), out=layer)
    return (
        levels.ravel(),
        np.array([spacing_mm * media.shape, sides * spacing_mm, levels.shape]),
        majorants,
    )
