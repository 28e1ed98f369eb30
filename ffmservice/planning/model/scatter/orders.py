"""What one ray's scatter adds to points of the detector, order by order of collision.

The patient is water of varying density. Single scatter is integrated along the ray, with Compton's
and Rayleigh's cross sections. Later collisions pass between coarse lumps: the first and the last
flight keep Compton's angles, and all those between are isotropic, summed as a geometric series.
A Rayleigh collision beside a Compton one is taken to go straight on. Nothing here is fitted.
"""

import functools
from collections.abc import Callable

import numpy as np
import xraylib

from ffmservice.core.arrays import Array
from ffmservice.dose.interactions import ELECTRON_KEV, cross_sections_per_mm
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.geometry.resampling import resample
from ffmservice.physics.materials import REFERENCE_KEV, WATER, WATER_PER_MM
from ffmservice.planning.model.scatter.paths import mean_densities

ENERGIES_KEV = np.array([45.0, REFERENCE_KEV, 110.0])

_VOXEL_MM = 9.0
_STEP_VOXELS = 1.4
_COLLISIONS_PER_RAY = 8
_HALF_SINES = np.linspace(0, 1, 129)
_MOST_LUMPS = 450
_LEAST_LUMP_SHARE = 0.03
_OWN_PATH = 0.709
"""In sides of a lump: what a sum of 1/r² over a cubic lattice lacks, over 4π."""
_MEAN_COSINE = 3**-0.5
"""Of the flights that stay in their lump."""


class ScatterOrders:
    """For `water`, in mm per mm. `weight` gives what a photon of some keV adds at the detector."""

    def __init__(self, water: Volume, weight: Callable[[Array], Array]) -> None:
        box = water.grid
        self._grid = Grid.enclosing(box.corners_mm(), _VOXEL_MM, box.axes)
        self._density = resample(water, self._grid)
        self._origin_mm = self._grid.corners_mm().mean(axis=0)
        self._radius_mm = float(np.hypot(*self._grid.shape[1:])) * _VOXEL_MM / 2

        compton, rayleigh, after_kev = _angle_tables()
        lumped_kev = ENERGIES_KEV / (1 + 2 * ENERGIES_KEV / ELECTRON_KEV)  # after two right angles
        weights = weight(ENERGIES_KEV)
        power = np.log(weight(lumped_kev) / weights) / np.log(lumped_kev / ENERGIES_KEV)
        kept = (after_kev / ENERGIES_KEV[:, None]) ** power[:, None]
        self._compton, self._rayleigh = as_single(compton * kept), as_single(rayleigh)
        self._total_per_mm = as_single(WATER.attenuation_per_mm(ENERGIES_KEV))
        self._in_per_mm, self._lumped_per_mm = map(_deflecting_per_mm, (ENERGIES_KEV, lumped_kev))
        self._out_per_mm = _deflecting_per_mm(after_kev)
        mean_compton = np.trapezoid(self._compton * 2 * _HALF_SINES, _HALF_SINES)

        self._lumps_mm, volumes_mm3, side_mm = self._lumps()
        self._lump_lengths = np.einsum("ix,ix->i", self._lumps_mm, self._lumps_mm)
        apart_mm, water_mm = self._between(self._lumps_mm, self._lumps_mm, 2 * _STEP_VOXELS)
        np.fill_diagonal(apart_mm, np.inf)
        self._per_mm_apart = 1 / np.maximum(apart_mm, np.float32(side_mm / 2))
        self._flights, self._series = [], []
        for per_mm, compton_per_sr in zip(self._lumped_per_mm, mean_compton, strict=True):
            flights = np.exp(-per_mm * water_mm) * self._per_mm_apart**2 * volumes_mm3
            own_mm = _OWN_PATH * volumes_mm3 / side_mm**2
            np.fill_diagonal(flights, -4 * np.pi * np.expm1(-per_mm * own_mm) / per_mm)
            series = np.linalg.inv(np.eye(len(flights)) - compton_per_sr * flights)
            self._flights.append(flights)
            self._series.append(as_single(compton_per_sr * series))

    def reach(
        self, source_mm: Array, ends_mm: Array, points_mm: Array, normals: Array
    ) -> tuple[Array, Array]:
        """For the rays from `source_mm` to `ends_mm`, and a detector's points and normals.

        Returns [energies, rays, points], what a photon adds to a mm² there over its own weight,
        and [rays], the share of the photons that collide at the reference energy.
        """
        source_mm, ends_mm, points_mm = (
            as_single(each - self._origin_mm) for each in (source_mm, ends_mm, points_mm)
        )
        rays = ends_mm - source_mm
        rays /= np.linalg.norm(rays, axis=1, keepdims=True)
        sites_mm, depths_mm, lengths_mm = self._sites(source_mm, rays)
        along = np.repeat(rays, _COLLISIONS_PER_RAY, axis=0)

        apart_mm, water_mm, per_mm2 = self._to_detector(sites_mm, points_mm, normals)
        cosines = (along @ points_mm.T - np.sum(along * sites_mm, 1, keepdims=True)) / apart_mm
        angles = _angle_index(cosines)
        nearest = (self._lump_lengths - 2 * sites_mm @ self._lumps_mm.T).argmin(axis=1)
        later = self._later_orders(rays.mean(axis=0), points_mm, normals)
        reached = np.empty((len(ENERGIES_KEV), *water_mm.shape), np.float32)
        for k, (entering, total) in enumerate(
            zip(self._in_per_mm, self._total_per_mm, strict=True)
        ):
            leaving = np.exp(-self._out_per_mm[k][angles] * water_mm)
            compton = self._compton[k][angles] * leaving * per_mm2 + later[k][nearest]
            rayleigh = self._rayleigh[k][angles] * np.exp(-total * (water_mm + depths_mm)) * per_mm2
            reached[k] = compton * np.exp(-entering * depths_mm) + rayleigh
        by_ray = reached.reshape(len(reached), len(rays), _COLLISIONS_PER_RAY, -1).mean(axis=2)
        return by_ray * lengths_mm[:, None], -np.expm1(-WATER_PER_MM * lengths_mm)

    def _sites(self, source_mm: Array, rays: Array) -> tuple[Array, Array, Array]:
        """Points at equal steps of water along each ray, their depths, and the rays' lengths."""
        step_mm = _VOXEL_MM / 2
        steps_mm = np.arange(-self._radius_mm, self._radius_mm, step_mm, dtype=np.float32)
        points_mm = source_mm + (steps_mm - (rays @ source_mm)[:, None])[..., None] * rays[:, None]
        indices = np.rint(self._index(points_mm)).astype(int)
        inside = np.all((indices >= 0) & (indices < self._grid.shape), axis=-1)
        flat = np.ravel_multi_index(tuple(np.moveaxis(indices, -1, 0)), self._grid.shape, "clip")
        passed_mm = np.cumsum(self._density.ravel()[flat] * inside, axis=1) * np.float32(step_mm)
        shares = (np.arange(_COLLISIONS_PER_RAY, dtype=np.float32) + 0.5) / _COLLISIONS_PER_RAY
        depths_mm = passed_mm[:, -1:] * shares
        at = (passed_mm[:, None] < depths_mm[..., None]).sum(axis=-1)
        sites_mm = np.take_along_axis(points_mm, at[..., None], axis=1)
        return sites_mm.reshape(-1, 3), depths_mm.reshape(-1, 1), passed_mm[:, -1]

    def _later_orders(self, beam: Array, points_mm: Array, normals: Array) -> list[Array]:
        """For each energy [lumps, points]: what follows from a mm of first collisions in a lump."""
        _, water_mm, per_mm2 = self._to_detector(self._lumps_mm, points_mm, normals)
        depths_mm = self._lumps_mm @ (beam / np.linalg.norm(beam))
        cosines = (depths_mm - depths_mm[:, None]) * self._per_mm_apart
        np.fill_diagonal(cosines, _MEAN_COSINE)
        angles, found = _angle_index(cosines), []
        for k, (flights, series) in enumerate(zip(self._flights, self._series, strict=True)):
            seen = np.exp(-self._lumped_per_mm[k] * water_mm) * per_mm2
            turn = self._compton[k][angles]
            flown = flights * turn
            found.append((flown * turn) @ seen + flown @ (series @ (flown @ seen)))
        return found

    def _to_detector(self, from_mm: Array, points_mm: Array, normals: Array) -> tuple[Array, ...]:
        """The distance, the water on the way, and the solid angle of a mm² at each point."""
        apart_mm, water_mm = self._between(from_mm, points_mm, _STEP_VOXELS)
        facing_mm = np.abs(np.sum(points_mm * normals, axis=1) - from_mm @ normals.T)
        return apart_mm, water_mm, as_single(facing_mm) / apart_mm**3

    def _between(self, from_mm: Array, to_mm: Array, step: float) -> tuple[Array, Array]:
        squares = np.sum(from_mm**2, axis=1)[:, None] + np.sum(to_mm**2, axis=1)
        apart_mm = np.sqrt(np.maximum(squares - 2 * from_mm @ to_mm.T, 1))
        means = mean_densities(self._density, self._index(from_mm), self._index(to_mm), step)
        return apart_mm, apart_mm * means

    def _index(self, points_mm: Array) -> Array:
        return self._grid.to_index(points_mm + self._origin_mm)

    def _lumps(self) -> tuple[Array, Array, float]:
        """Cubes of voxels: the centre and the volume of their water, and their side."""
        indices = np.argwhere(self._density > 0.01)
        density = self._density[tuple(indices.T)]
        for side in range(4, 64):
            cubes = np.ravel_multi_index(tuple(indices.T // side), self._grid.shape)
            water = np.bincount(cubes, density, 1)
            kept = water >= min(_LEAST_LUMP_SHARE * side**3, water.max())
            if kept.sum() <= _MOST_LUMPS:
                break
        moments = np.stack([np.bincount(cubes, density * each, 1) for each in indices.T], axis=1)
        centers_mm = self._grid.to_patient(moments[kept] / np.maximum(water[kept, None], 1e-9))
        volumes_mm3 = water[kept] * _VOXEL_MM**3
        return as_single(centers_mm - self._origin_mm), as_single(volumes_mm3), side * _VOXEL_MM


def _angle_index(cosines: Array) -> Array:
    half_sines = np.sqrt(np.clip((1 - cosines) / 2, 0, 1))
    return (half_sines * (len(_HALF_SINES) - 1) + 0.5).astype(np.intp)


def _deflecting_per_mm(energies_kev: Array) -> Array:
    """Water's attenuation without Rayleigh scatter."""
    nodes_kev = np.geomspace(25, ENERGIES_KEV[-1], 24)
    logs = np.log(cross_sections_per_mm(WATER, nodes_kev)[:2].sum(axis=0))
    return np.exp(np.interp(np.log(energies_kev), np.log(nodes_kev), logs), dtype=np.float32)


@functools.cache
def _angle_tables() -> tuple[Array, Array, Array]:
    """[energies, angles]: Compton and Rayleigh scatter per mm and sr, and Compton's keV after."""
    angles = np.maximum(2 * np.arcsin(_HALF_SINES), 0.01)

    def table(cross_section: Callable[[int, float, float], float]) -> Array:
        return np.stack(
            [
                WATER.coefficient_per_mm(functools.partial(_at, cross_section, angle), ENERGIES_KEV)
                for angle in angles.tolist()
            ],
            axis=1,
        )

    kev = ENERGIES_KEV[:, None]
    after_kev = kev / (1 + 2 * kev / ELECTRON_KEV * _HALF_SINES**2)
    return table(xraylib.DCS_Compt), table(xraylib.DCS_Rayl), after_kev


def _at(function: Callable[[int, float, float], float], angle: float, z: int, kev: float) -> float:
    return function(z, kev, angle)


def as_single(values: Array) -> Array:
    return np.asarray(values, np.float32)
