"""What reaches a detector behind a phantom: scatter by forced detection, and the primary beam."""

import math

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.threads import in_parallel
from ffmservice.dose import forcing
from ffmservice.dose.histories import LOWEST_KEV, STEP_KEV
from ffmservice.dose.transport import Collisions, Phantom
from ffmservice.geometry.views import ScanGeometry
from ffmservice.physics.spectrum import Spectrum

_RAYS_PER_COLLISION = 0.5
_EVEN_SHARE = 0.1
"""Of the rays, which go to all collisions alike in case the guess at their worth is wrong."""
_PRIMARY_RAYS = 2**18
_VALUES_AT_ONCE = 2**21


def table_energies_kev(phantom: Phantom) -> Array:
    """The energies at which `scatter_sums` takes a detector's response."""
    return np.maximum(np.arange(phantom.tables[0].shape[1]) * STEP_KEV, LOWEST_KEV)


def scatter_sums(
    phantom: Phantom,
    collisions: Collisions,
    panel: ScanGeometry,
    random: np.random.Generator,
    detected: Array | None = None,
) -> Array:
    """[3, rows, columns]: the scattered photons in each bin, and the sums of their keV and keV².

    Each collision, recorded with its flight, is scored by its chance of sending a photon straight
    to random points of the one view of `panel`. Those that are likely to matter get more points.
    `detected` is the share that counts at each of `table_energies_kev`; by default, all.
    """
    sums, flights = np.zeros((3, *panel.shape[1:])), collisions.flights
    if not len(flights):
        return sums
    per_gram = np.ascontiguousarray(phantom.tables[0][..., 2].T)
    directions = np.concatenate([panel.u_axis, panel.v_axis, panel.normal]) @ phantom.grid.axes.T
    axes = np.concatenate([phantom.local(panel.origin_mm), directions])
    edges = np.array([panel.u_edges_mm[[0, -1]], panel.v_edges_mm[[0, -1]]])
    middle = axes[0] + edges.mean(axis=1) @ axes[1:3]
    worth, typical = np.empty(len(flights)), round(collisions.incident_kev.mean() / STEP_KEV)
    forcing.rate(phantom.voxels, per_gram[typical], flights, middle, worth)
    worth *= collisions.incident_kev
    rays = _RAYS_PER_COLLISION * (_EVEN_SHARE + (1 - _EVEN_SHARE) * worth / worth.mean())
    forcing.score(
        phantom.voxels,
        phantom.tables,
        phantom.chances_per_sr,
        per_gram,
        (flights, collisions.voxel, collisions.incident_kev, rays),
        (
            axes,
            np.append(edges[:, 0], np.diff(edges)),
            panel.curved * panel.source_detector_mm,
            np.ones(len(per_gram)) if detected is None else detected,
        ),
        random.random(4),
        sums,
    )
    return sums


def primary_kev(
    phantom: Phantom, panel: ScanGeometry, field_mm: Array, spectrum: Spectrum
) -> Array:
    """[rows, columns]: the keV that reach each bin without a collision, per photon emitted.

    The source is isotropic within a centred rectangle of `field_mm` on the flat `panel`.
    """
    distance_mm, halves_mm = panel.source_detector_mm, np.maximum(field_mm, 1e-6) / 2
    (u_mm, widths_mm, columns), (v_mm, heights_mm, rows) = (
        _lit_points(edges_mm, half_mm)
        for edges_mm, half_mm in zip((panel.u_edges_mm, panel.v_edges_mm), halves_mm, strict=True)
    )
    field_sr = 4 * np.arcsin(np.prod(halves_mm / np.hypot(halves_mm, distance_mm)))
    table_rows = np.rint(spectrum.energies_kev / STEP_KEV).astype(int)
    per_gram = phantom.tables[0][:, table_rows, 2].astype(float)
    line_kev = spectrum.energies_kev * spectrum.photons / spectrum.photons.sum()
    source, at_once = phantom.local(panel.source_mm)[0], _VALUES_AT_ONCE // max(per_gram.shape) + 1

    def trace(start: int, stop: int) -> Array:
        total = np.zeros(panel.shape[1:])
        for first in range(start, stop, at_once):
            j, i = np.divmod(np.arange(first, min(first + at_once, stop)), len(u_mm))
            ends = panel.origin_mm + u_mm[i, None] * panel.u_axis + v_mm[j, None] * panel.v_axis
            masses = np.zeros((len(ends), len(per_gram)))
            forcing.add_masses(phantom.voxels, source, phantom.local(ends), masses)
            sr = widths_mm[i] * heights_mm[j] * distance_mm
            sr /= (distance_mm**2 + u_mm[i] ** 2 + v_mm[j] ** 2) ** 1.5
            np.add.at(total, (rows[j], columns[i]), np.exp(-masses @ per_gram) @ line_kev * sr)
        return total

    return np.asarray(sum(in_parallel(trace, len(u_mm) * len(v_mm))) / field_sr)


def _lit_points(edges_mm: Array, half_mm: float) -> tuple[Array, Array, Array]:
    """Points across the lit part of each bin, the length that each stands for, and its bin."""
    lit_mm = np.clip(edges_mm, -half_mm, half_mm)
    bins = np.flatnonzero(np.diff(lit_mm) > 0)
    each = math.ceil(math.sqrt(_PRIMARY_RAYS) / len(bins))
    steps_mm = np.diff(lit_mm)[bins] / each
    points_mm = lit_mm[bins, None] + steps_mm[:, None] * (np.arange(each) + 0.5)
    return points_mm.ravel(), steps_mm.repeat(each), bins.repeat(each)
