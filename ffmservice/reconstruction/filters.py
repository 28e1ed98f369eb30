"""Filtering along the detector's rows, as matrices, and the rows' extension past the edge."""

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.geometry.views import ScanGeometry

_WATER_PER_MM = 0.02
_EDGE_FIT_MM = 15.0


def ramp_filter(geometry: ScanGeometry, from_mm: Array, to_mm: Array) -> Array:
    """[to, from]: the fan-beam ramp between columns at these u, with its cosine weight."""
    steps, bend_rad = _separation(geometry, from_mm, to_mm)
    ramp = _ramp(steps, _pitch_mm(geometry)) / np.sinc(bend_rad / np.pi) ** 2
    scale = geometry.source_axis_mm * geometry.source_detector_mm
    return scale * ramp * np.cos(geometry.fan_angle_rad(from_mm))


def hilbert_filters(geometry: ScanGeometry, from_mm: Array, to_mm: Array) -> tuple[Array, Array]:
    """[to, from] for a row, and for its change per radian of the source's angle.

    Their sum is the Hilbert transform of the data's derivative at a constant ray direction, over
    2π. Unlike the ramp's output, it may be weighted for redundancy afterwards, voxel by voxel.
    """
    steps, bend_rad = _separation(geometry, from_mm, to_mm)
    ramp, shrink = _ramp(steps, _pitch_mm(geometry)), np.sinc(bend_rad / np.pi)
    hilbert = (steps % 2) / (np.pi**2 * np.where(steps, steps, 1) * shrink)
    if geometry.curved:
        return geometry.source_detector_mm * ramp * np.cos(bend_rad) / shrink**2, hilbert
    fan = geometry.fan_angle_rad(from_mm)
    range_mm = geometry.source_detector_mm / np.cos(fan)
    return ramp * range_mm - hilbert * np.sin(fan), hilbert * np.cos(fan)


def gaussian_matrix(count: int, sigma: float) -> Array:
    """[count, count]: a Gaussian blur of `sigma` samples, whose rows each sum to 1."""
    index = np.arange(count)
    blur = np.exp(-0.5 * ((index[:, None] - index) / max(sigma, 1e-3)) ** 2)
    blur[blur < 1e-9] = 0  # denormal numbers are slow
    return blur / blur.sum(axis=1, keepdims=True)


def beyond_edge(rows: Array, pitch_mm: float, count: int, trim: bool = False) -> Array:
    """[..., count, n]: how `rows` [..., columns, n] would go on after their last column.

    They go on as the water cylinder does that has their value and slope at the edge. `pitch_mm`
    is at the isocentre. `trim` leaves out the zeros past the widest cylinder.
    """
    fitted = int(np.clip(round(_EDGE_FIT_MM / pitch_mm), 2, rows.shape[-2]))
    line = np.linalg.pinv(np.vander(np.arange(1 - fitted, 1) * pitch_mm, 2)).astype(np.float32)
    slope, value = np.split(line @ rows[..., -fitted:, :], 2, axis=-2)
    value = np.maximum(value, 0)
    if trim:
        count = min(count, int(value.max() / (2 * _WATER_PER_MM * pitch_mm)) + 1)
    out_mm = (np.arange(1, count + 1, dtype=np.float32) * np.float32(pitch_mm))[:, None]
    squared = value * (value + 2 * np.minimum(slope, 0) * out_mm)
    squared -= (2 * _WATER_PER_MM * out_mm) ** 2
    return np.sqrt(np.maximum(squared, 0, out=squared), out=squared)


def _pitch_mm(geometry: ScanGeometry) -> float:
    return float(geometry.u_edges_mm[1] - geometry.u_edges_mm[0])


def _separation(geometry: ScanGeometry, from_mm: Array, to_mm: Array) -> tuple[Array, Array]:
    """In columns, and as an angle if the detector is curved."""
    apart_mm = to_mm[:, None] - from_mm
    steps = np.round(apart_mm / _pitch_mm(geometry)).astype(int)
    return steps, geometry.curved * apart_mm / geometry.source_detector_mm


def _ramp(steps: Array, pitch_mm: float) -> Array:
    odd = -(steps % 2) / (np.pi * np.where(steps, steps, 1)) ** 2
    return np.where(steps == 0, 0.25, odd) / pitch_mm
