"""What leaves the tube and the device, view by view."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError
from ffmservice.devices.base import Beam, Device
from ffmservice.devices.program import Program
from ffmservice.geometry.acquisition import Acquisition, Binning
from ffmservice.geometry.views import ScanGeometry
from ffmservice.physics.spectrum import Spectrum, node_shares, tube_spectrum
from ffmservice.reconstruction.weights import mirror_error

MOST_BINS = 2**26

_LEVEL_NODES = 128
_LINE_STEP_KEV = 6.0
_MOST_VIEWS = 6000
_LEAST_VIEWS_PER_TURN = 120


def check_pixel(pixel_mm: float) -> None:
    if not 0.25 <= pixel_mm <= 20:
        raise InputError("PIXEL_SIZE_INVALID", "Give a pixel size from 0.25 to 20 mm.")


def sampling(acquisition: Acquisition, pixel_mm: float) -> Binning:
    """Pixels of about `pixel_mm` at the isocentre, and every frame but for a long helix."""
    check_pixel(pixel_mm)
    scanner, frames = acquisition.scanner, acquisition.frame_count
    _, rows, columns = acquisition.geometry(np.zeros(1)).shape
    detector, size_mm = scanner.detector, pixel_mm * scanner.magnification
    rows = int(np.clip(round(rows * detector.row_pitch_mm / size_mm), min(rows, 4), rows))
    columns = int(np.clip(round(columns * detector.column_pitch_mm / size_mm), 8, columns))
    if detector.half_fan:
        # Columns that opposite rays share let their weights change quickly without rings.
        (low_mm, high_mm), spare = detector.u_range_mm, max(1, columns // 16)
        near = range(max(8, columns - spare), min(detector.columns, columns + spare) + 1)
        columns = min(near, key=lambda count: mirror_error(low_mm, (high_mm - low_mm) / count))
    most_per_view = max(1, scanner.protocol.frames // _LEAST_VIEWS_PER_TURN)
    views = frames // min(-(-frames // _MOST_VIEWS), most_per_view)
    if views * rows * columns > MOST_BINS:
        raise InputError(
            "SCAN_TOO_LARGE",
            f"{views} views of {rows} x {columns} pixels exceed the simulator's {MOST_BINS:,} "
            "bins. Choose a larger --pixel-mm, or fewer views.",
        )
    return Binning(acquisition, (views, rows, columns))


def with_pixels_of(geometry: ScanGeometry, other: ScanGeometry) -> ScanGeometry:
    """`geometry` in pixels of just the size that those of `other` have at the isocentre.

    Noise goes as the fourth power of that size. The field changes by up to half a pixel, mostly
    at the edge that is farther from the central ray.
    """
    scale = geometry.source_detector_mm / geometry.source_axis_mm
    scale /= other.source_detector_mm / other.source_axis_mm

    def edges(own_mm: Array, others_mm: Array) -> Array:
        pitch_mm, (low_mm, high_mm) = scale * np.diff(others_mm[:2])[0], own_mm[[0, -1]]
        count = max(1, round((high_mm - low_mm) / pitch_mm))
        spare_mm = high_mm - low_mm - count * pitch_mm
        below = np.clip(low_mm / (low_mm - high_mm), 0, 1)
        return np.asarray(low_mm + below * spare_mm + pitch_mm * np.arange(count + 1))

    return replace(
        geometry,
        u_edges_mm=edges(geometry.u_edges_mm, other.u_edges_mm),
        v_edges_mm=edges(geometry.v_edges_mm, other.v_edges_mm),
    )


@dataclass(frozen=True, eq=False)
class Exposure:
    """A view gathers one frame or a few: all their charge, with the controls of the middle one."""

    device: Device[Any]
    geometry: ScanGeometry
    mas: Array
    frames: Array
    """[views]: how many each view gathers."""
    levels: Array
    """[views, rows or 1, columns]"""
    shares: Array | None = None
    """Like `levels`: what the ideal device lets through of the open beam."""

    @classmethod
    def of(
        cls, program: Program, binning: Binning, geometry: ScanGeometry | None = None
    ) -> "Exposure":
        """In the views of `binning`, and in its pixels unless `geometry` gives others."""
        geometry = geometry or binning.geometry()
        controls_mm = program.controls_mm[np.ceil(binning.view_frames).astype(int)]
        beam = Beam.of(geometry)
        levels = [
            program.device.levels(some, beam).astype(np.float32)
            for some in np.array_split(controls_mm, -(-len(controls_mm) // 64))
        ]
        mas = np.add.reduceat(program.exposure_mas, binning.frame_edges[:-1])
        return cls(program.device, geometry, mas, binning.frames_per_view, np.concatenate(levels))

    def scaled(self, factor: float) -> "Exposure":
        return replace(self, mas=self.mas * factor)

    @functools.cached_property
    def spectrum(self) -> Spectrum:
        return tube_spectrum(self.device.scanner)

    @functools.cached_property
    def level_nodes(self) -> Array:
        """Evenly spaced over the levels that occur."""
        low, high = float(self.levels.min()), float(self.levels.max())
        return np.linspace(low, max(high, low + 1e-3), _LEVEL_NODES)

    @functools.cached_property
    def node_photons(self) -> Array:
        """[nodes, energies], per steradian and mAs."""
        return self.device.transmitted(self.level_nodes, self.spectrum)

    @functools.cached_property
    def _solid_angle_sr(self) -> Array:
        return self.geometry.solid_angle_sr().astype(np.float32)

    def sr_mas(self, views: slice) -> Array:
        """[views, rows, columns]: what turns a value per steradian and mAs into one per bin."""
        scale = self.mas[views, None, None].astype(np.float32) * self._solid_angle_sr
        return scale if self.shares is None else scale * self.shares[views].astype(np.float32)

    def per_bin(self, node_values: Array) -> Array:
        """[views, rows, columns], from a positive value per steradian and mAs at each node."""
        return self._at_levels(node_values) * self.sr_mas(slice(None))

    def _at_levels(self, node_values: Array) -> Array:
        logs = np.log(node_values + np.finfo(np.float32).tiny)
        return np.exp(np.interp(self.levels, self.level_nodes, logs), dtype=np.float32)

    def gathered(self, starts: Array) -> tuple[ScanGeometry, Array, Array]:
        """A source for photon transport, with the views from each of `starts` to the next summed.

        Gives the middle views, the lines' energies, and photons [lines, views, rows, columns].
        """
        views, rows, columns = self.geometry.shape
        middles = (starts + np.append(starts[1:], views) - 1) // 2
        coarse = self.geometry.of_views(middles).rebinned(self.source_rows, columns)
        energies_kev = self.spectrum.energies_kev
        count = max(2, round(np.ptp(energies_kev) / _LINE_STEP_KEV) + 1)
        lines_kev = np.linspace(energies_kev[0], energies_kev[-1], count)
        edges = np.linspace(0, rows, self.source_rows + 1)[:, None]
        overlaps = np.diff(np.clip(edges - np.arange(rows), 0, 1), axis=0).astype(np.float32)
        weights = self.mas[:, None, None] * (1 if self.shares is None else self.shares)
        weights = weights.astype(np.float32)
        photons = [
            overlaps
            @ (np.add.reduceat(self._at_levels(line) * weights, starts) * self._solid_angle_sr)
            for line in (self.node_photons @ node_shares(energies_kev, lines_kev)).T
        ]
        return coarse, lines_kev, np.stack(photons)

    @property
    def source_rows(self) -> int:
        """How many rows `gathered` keeps."""
        flat = self.levels.shape[1] == 1 and self.shares is None
        return max(1, self.geometry.shape[1] // (8 if flat else 2))
