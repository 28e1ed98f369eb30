"""The energy that photons leave where they first collide."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.threads import in_parallel
from ffmservice.dose import footprints
from ffmservice.dose.nodes import EnergyNodes
from ffmservice.dose.patient import continued
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.geometry.views import ScanGeometry
from ffmservice.physics.hounsfield import HounsfieldTable

# Transmission is not linear in the mean path, so wider bins are traced in parts. In voxels:
_WIDEST_COLUMN = 2.1
_TALLEST_ROW = 3.0
_LARGEST_LEAN = 0.35
"""How far a column may stray from its in-plane path, top to bottom, when the couch is tilted."""


@dataclass(frozen=True, eq=False)
class PrimaryTracer:
    """One patient, ready for any geometry whose axis lies roughly across the slices."""

    grid: Grid
    nodes: EnergyNodes
    tissue: Array
    """[rows × columns, slices + 2, 2]: mm of water and of bone per mm."""

    @classmethod
    def of(cls, hu: Volume, table: HounsfieldTable, nodes: EnergyNodes) -> "PrimaryTracer":
        tissue = table.water_and_bone(continued(hu.values, 1))
        lines = tissue.reshape(2, tissue.shape[1], -1).T
        return cls(hu.grid, nodes, np.ascontiguousarray(lines, np.float32))

    def per_photon(self, geometry: ScanGeometry, weights: Array) -> tuple[Array, Array]:
        """The weighted keV absorbed and the keV scattered, each [views, columns, rows, nodes]."""
        sums, no_kermas = self._sums(weights), np.zeros((0, 0), np.float32)
        rays = _Rays(self, geometry)
        absorbed, scattered = rays.zeros(), rays.zeros()
        in_parallel(
            lambda start, stop: rays.trace(sums, absorbed, scattered, no_kermas, start, stop),
            len(absorbed),
        )
        return rays.bin_means(absorbed), rays.bin_means(scattered)

    def deposit(self, geometry: ScanGeometry, photons: Array) -> tuple[Array, Array]:
        """For photons [views, columns, rows, nodes, SCANS]: each scan's keV by voxel, and the keV
        scattered per photon."""
        sums, rays = self._sums(np.zeros(self.grid.shape, np.float32)), _Rays(self, geometry)
        shared_out = rays.shared_out(photons.reshape(*photons.shape[:3], -1))
        scattered = rays.zeros()

        def add_up(start: int, stop: int) -> Array:
            kermas = np.zeros((len(sums), (self.grid.shape[0] + 3) * footprints.KERMAS), np.float32)
            rays.trace(sums, shared_out, scattered, kermas, start, stop)
            return kermas

        kev = np.zeros((len(sums), self.grid.shape[0], footprints.SCANS), np.float32)
        for kermas in in_parallel(add_up, len(photons)):
            footprints.add_absorbed(self.tissue, kermas, kev)
        return kev.T.reshape(-1, *self.grid.shape), rays.bin_means(scattered)

    def _sums(self, weights: Array) -> Array:
        lines = np.ascontiguousarray(weights.reshape(len(weights), -1).T, np.float32)
        sums = np.empty((len(lines), (self.tissue.shape[1] + 1) * footprints.FIELDS), np.float32)
        footprints.running_sums(self.tissue, lines, sums)
        return sums


class _Rays:
    """A geometry's bins, cut into parts that are fine enough for the grid."""

    def __init__(self, tracer: PrimaryTracer, geometry: ScanGeometry) -> None:
        grid, nodes = tracer.grid, tracer.nodes
        views, rows, columns = geometry.shape
        to_axis = geometry.source_axis_mm / geometry.source_detector_mm
        width_mm, height_mm = np.ptp(geometry.u_edges_mm), np.ptp(geometry.v_edges_mm)
        column_voxels = width_mm * to_axis / columns / grid.spacing_mm[1:].min()
        row_voxels = height_mm * to_axis / rows / grid.spacing_mm[0]
        self._column_parts = math.ceil(column_voxels / _WIDEST_COLUMN)
        self._row_parts = math.ceil(row_voxels / _TALLEST_ROW)
        self._fine = geometry.rebinned(rows * self._row_parts, columns * self._column_parts)
        self._shape = views, columns, rows * self._row_parts, len(nodes.energies_kev)
        self._grid = grid
        self._coefficients = np.array(
            [nodes.attenuation, nodes.absorbed_kev, nodes.scattered_kev], np.float32
        )
        self._v_axes = geometry.v_axis @ np.linalg.inv(grid.affine[:3, :3]).T
        lean = np.abs(self._v_axes[:, 1:]).max() * height_mm * to_axis
        groups = min(self._shape[2], max(1, math.ceil(lean / _LARGEST_LEAN)))
        self._row_groups = np.array_split(np.arange(self._shape[2]), groups)

    def zeros(self) -> Array:
        return np.zeros(self._shape, np.float32)

    def bin_means(self, parts: Array) -> Array:
        total = parts[:, :, :: self._row_parts]
        for part in range(1, self._row_parts):
            total = total + parts[:, :, part :: self._row_parts]
        return total / np.float32(self._row_parts * self._column_parts)

    def shared_out(self, photons: Array) -> Array:
        """The transpose of `bin_means`."""
        parts = self._row_parts * self._column_parts
        each = np.repeat(photons / parts, self._row_parts, axis=2) if parts > 1 else photons
        return np.ascontiguousarray(each, np.float32)

    def trace(
        self, sums: Array, bins: Array, scattered: Array, kermas: Array, start: int, stop: int
    ) -> None:
        views = slice(start, stop)
        fine, v_axes = self._fine.of_views(views), self._v_axes[views]
        sources = self._grid.to_index(fine.source_mm)
        edges_mm = _column_edges_mm(fine)
        edges = self._grid.to_index(edges_mm)
        rays = (edges_mm[:, 1:] + edges_mm[:, :-1]) / 2 - fine.source_mm[:, None]
        squared = np.einsum("vcx,vcx->vc", rays, rays)[..., None]
        along_v = np.einsum("vcx,vx->vc", rays, fine.v_axis)[..., None]
        for group in self._row_groups:
            rows = slice(group[0], group[-1] + 1)
            v_mm, v_edges_mm = fine.v_mm[rows], fine.v_edges_mm[rows.start : rows.stop + 1]
            values, sent = (np.ascontiguousarray(one[views, :, rows]) for one in (bins, scattered))
            footprints.trace_columns(
                sums,
                self._grid.shape[1:],
                sources,
                edges + v_edges_mm.mean() * v_axes[:, None],
                v_axes,
                v_edges_mm,
                np.sqrt(squared + v_mm * (2 * along_v + v_mm), dtype=np.float32),
                self._coefficients,
                values,
                sent,
                kermas,
            )
            bins[views, :, rows], scattered[views, :, rows] = values, sent


def _column_edges_mm(geometry: ScanGeometry) -> Array:
    """[views, columns + 1, 3], at v = 0."""
    edges_mm = geometry.u_edges_mm
    half_mm = (edges_mm[1] - edges_mm[0]) / 2
    around_edges = np.append(edges_mm - half_mm, edges_mm[-1] + half_mm)
    return replace(geometry, u_edges_mm=around_edges).column_points_mm()
