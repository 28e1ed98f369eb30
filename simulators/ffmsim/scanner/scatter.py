"""Scatter at the detector, as a sum of pencil-beam kernels that depend on the thickness crossed.

The kernels come from photon transport in slabs of water, with Compton and Rayleigh scattering.
"""

import functools
from collections.abc import Callable

import numpy as np
import xraylib

from ffmservice.core.arrays import Array
from ffmservice.geometry.views import ScanGeometry
from ffmservice.physics.materials import REFERENCE_KEV, WATER, WATER_PER_MM

THICKNESSES_MM = np.array([0.0, 15, 35, 60, 100, 150, 200, 250, 300, 360, 430, 520])
RADII_MM = np.array([0.0, 10, 20, 35, 55, 80, 120, 170, 240, 340, 480, 700, 1000])

_CELL_MM = 24.0
_PHOTONS = 1500
_LEAST_GAP_MM = 60.0
_ENERGIES_KEV = np.linspace(20, REFERENCE_KEV, 11)
_ANGLE_EDGES_RAD = np.pi * np.linspace(0, 1, 65) ** 2
_ELECTRON_KEV = 511.0


def scatter_kev(
    geometry: ScanGeometry, air_kev: Array, primary_kev: Array, grid_transmission: float
) -> Array:
    """The signal that scatter adds to each bin, from the signals without and with the patient."""
    v_mm, gather_rows, spread_rows = _cells(geometry.v_edges_mm)
    u_mm, gather_columns, spread_columns = _cells(geometry.u_edges_mm)
    air, primary = (gather_rows @ (bins @ gather_columns.T) for bins in (air_kev, primary_kev))
    thickness_mm = np.log((air + 1e-20) / (primary + 1e-20)) / WATER_PER_MM
    u, v = (axis.ravel() for axis in np.meshgrid(u_mm, v_mm))
    apart_mm = np.hypot(u[:, None] - u, v[:, None] - v)
    kernels = slab_kernels(geometry.source_detector_mm - geometry.source_axis_mm)
    # Kernels fall off with thickness nearly as the primary beam does, so that part is taken out.
    per_primary = kernels * np.exp(WATER_PER_MM * THICKNESSES_MM)[:, None]
    total = np.zeros((len(air), len(u)), np.float32)
    for hat, kernel in zip(np.eye(len(kernels))[1:], per_primary[1:], strict=True):
        source = (primary * np.interp(thickness_mm, THICKNESSES_MM, hat)).astype(np.float32)
        spread = np.exp(np.interp(apart_mm, RADII_MM, np.log(kernel)), dtype=np.float32)
        total += source.reshape(len(air), -1) @ spread
    total *= grid_transmission * geometry.bin_area_mm2
    return spread_rows @ total.reshape(air.shape) @ spread_columns.T


def _cells(edges_mm: Array) -> tuple[Array, Array, Array]:
    """Coarse cells' centres, the [cells, bins] that sums into them, and [bins, cells] back."""
    centers_mm = (edges_mm[1:] + edges_mm[:-1]) / 2
    count = int(np.clip(round(np.ptp(edges_mm) / _CELL_MM), 1, len(centers_mm)))
    gather = np.arange(len(centers_mm)) * count // len(centers_mm) == np.arange(count)[:, None]
    cells_mm = gather @ centers_mm / gather.sum(axis=1)
    spread = np.stack([np.interp(centers_mm, cells_mm, unit) for unit in np.eye(count)], axis=1)
    return cells_mm, gather.astype(np.float32), spread.astype(np.float32)


@functools.cache
def slab_kernels(axis_detector_mm: float) -> Array:
    """[thicknesses, radii]: scattered energy per mm² at the detector, over the pencil's energy.

    The slab is centred on the axis. Every collision is scored at every radius, so that a few
    photons are enough.
    """
    rng = np.random.default_rng(0)
    compton, rayleigh = _per_steradian(xraylib.DCS_Compt), _per_steradian(xraylib.DCS_Rayl)
    rings_sr = -2 * np.pi * np.diff(np.cos(_ANGLE_EDGES_RAD))
    cumulative = np.cumsum(np.hstack([compton * rings_sr, rayleigh * rings_sr]), axis=1)
    attenuation = WATER.attenuation_per_mm(_ENERGIES_KEV)

    def per_mm(energy_kev: Array) -> Array:
        return np.interp(energy_kev, _ENERGIES_KEV, attenuation)

    kernels = np.zeros((len(THICKNESSES_MM), len(RADII_MM)))
    for index, thickness_mm in list(enumerate(THICKNESSES_MM))[1:]:
        gap_mm = max(axis_detector_mm - thickness_mm / 2, _LEAST_GAP_MM)
        targets = np.c_[RADII_MM, 0 * RADII_MM, np.full(len(RADII_MM), thickness_mm + gap_mm)]
        # First collisions are spread evenly, since the deep ones matter as much as the shallow.
        depth_mm = (np.arange(_PHOTONS) + 0.5) * thickness_mm / _PHOTONS
        weight = WATER_PER_MM * np.exp(-WATER_PER_MM * depth_mm) * thickness_mm / _PHOTONS
        heading = np.tile([0.0, 0.0, 1.0], (_PHOTONS, 1))
        place, energy = heading * depth_mm[:, None], np.full(_PHOTONS, REFERENCE_KEV)
        while len(place):
            row = np.abs(energy[:, None] - _ENERGIES_KEV).argmin(axis=1)
            way = targets - place[:, None]
            range_mm = np.linalg.norm(way, axis=2)
            cos = np.clip(np.einsum("nrx,nx->nr", way, heading) / range_mm, -1, 1)
            ring = np.searchsorted(_ANGLE_EDGES_RAD[1:-1], np.arccos(cos))
            exit_mm = (thickness_mm - place[:, 2:]) * range_mm / way[..., 2]
            share = (weight / attenuation[row])[:, None] * way[..., 2] / range_mm**3
            before = energy[:, None]
            for table, after in ((compton, _after_compton(before, cos)), (rayleigh, before)):
                arriving = after / REFERENCE_KEV * np.exp(-per_mm(after) * exit_mm)
                kernels[index] += (share * table[row[:, None], ring] * arriving).sum(axis=0)

            scattering = cumulative[row, -1]
            weight = weight * scattering / attenuation[row]
            drawn = (cumulative[row] < (rng.random(len(row)) * scattering)[:, None]).sum(axis=1)
            coherent, ring = np.divmod(drawn, len(rings_sr))
            cos = np.cos(rng.uniform(_ANGLE_EDGES_RAD[ring], _ANGLE_EDGES_RAD[ring + 1]))
            sideways = np.cross(heading, rng.standard_normal(heading.shape))
            sideways /= np.linalg.norm(sideways, axis=1, keepdims=True)
            heading = cos[:, None] * heading + np.sqrt(1 - cos**2)[:, None] * sideways
            energy = np.where(coherent, energy, _after_compton(energy, cos))
            place = place + heading * rng.exponential(1 / per_mm(energy))[:, None]
            alive = (place[:, 2] > 0) & (place[:, 2] < thickness_mm) & (energy > _ENERGIES_KEV[0])
            alive &= weight > 1e-9
            place, heading, energy, weight = (a[alive] for a in (place, heading, energy, weight))
    return kernels


def _after_compton(energy_kev: Array, cos: Array) -> Array:
    return energy_kev / (1 + energy_kev / _ELECTRON_KEV * (1 - cos))


@functools.cache
def _per_steradian(cross_section: Callable[[int, float, float], float]) -> Array:
    """[energies, rings]: water's scattering per mm and steradian."""

    def at(angle_rad: float) -> Array:
        return WATER.coefficient_per_mm(lambda z, e: cross_section(z, e, angle_rad), _ENERGIES_KEV)

    angles_rad = np.maximum((_ANGLE_EDGES_RAD[1:] + _ANGLE_EDGES_RAD[:-1]) / 2, 0.005)
    return np.stack([at(angle_rad) for angle_rad in angles_rad.tolist()], axis=1)
