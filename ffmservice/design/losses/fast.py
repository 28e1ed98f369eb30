"""The fast engine: the variance of filtered backprojection, in closed form.

Let g be the projected voxel weights, convolved along the rows with the squared ramp kernel. With
redundancy weights r the loss is Σ r² g / w. Stock weights are fixed. Statistical weights follow
the counts, so the rays on one line pool their information; see also `fast_directions`.
"""

import functools
from typing import Protocol

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.design.losses.fast_directions import Directions, combine
from ffmservice.design.losses.fast_pooling import Pooling
from ffmservice.design.losses.loss import Loss, Score
from ffmservice.geometry.grid import Volume
from ffmservice.projection.projector import Projector
from ffmservice.projection.redundancy import stock_weights

NOISE_PIXEL_MM = 1.0
NOISE_SLICE_MM = 2.0
"""Variances are those of a ramp-filtered image with this pixel and slice, in 1/mm²."""

_LEAST_INFORMATION = 1e-12


class Backprojection:
    """How the variance of each bin's line integral reaches each voxel."""

    def __init__(self, projector: Projector, view_widths_rad: Array) -> None:
        self.projector = projector
        self._widths_rad = view_widths_rad[:, None, None]
        geometry, grid = projector.geometry, projector.grid
        to_axis = geometry.source_axis_mm / geometry.source_detector_mm
        columns = np.arange(geometry.shape[2])
        squared = _ramp_kernel(np.subtract.outer(columns, columns)) ** 2
        self._squared_ramp = (squared / squared.sum(axis=0).max()).astype(np.float32)
        area_mm2 = geometry.bin_area_mm2 * to_axis**2
        # One area turns a line integral into a sum over voxels, the other sums the squared ramp.
        scale = area_mm2**2 / (grid.voxel_volume_mm3 * 12 * NOISE_PIXEL_MM**3 * NOISE_SLICE_MM)
        # A fan thinner than a voxel sums only its own share of that voxel, unless it travels.
        swept_mm = np.ptp(geometry.v_edges_mm) * to_axis
        swept_mm += np.ptp(geometry.source_mm @ geometry.v_axis[0])
        scale *= max(1.0, grid.spacing_mm[0] / swept_mm)
        self._scale = (scale * self._widths_rad).astype(np.float32)

    @functools.cached_property
    def pooling(self) -> Pooling:
        return Pooling(self.projector.geometry)

    def per_angle(self, sinogram: Array) -> Array:
        """Views may hold unequal numbers of frames, so they compare only by their density."""
        return sinogram / self._widths_rad

    def filtered(self, sinogram: Array) -> Array:
        """The step between the projector and a variance. It is its own transpose."""
        return self._scale * np.tensordot(sinogram.astype(np.float32), self._squared_ramp, 1)


class FastLoss(Loss, Protocol):
    def value(self, information: Array) -> float:
        """The loss without its slope, which may be quicker."""

    def coarse_value(self, information: Array) -> float:
        """The same for details much larger than a voxel, which no alias helps."""

    def variances(self, information: Array) -> Array:
        """Each voxel's variance. It means something only where every view sees the voxel."""


class StockLoss:
    """A scanner's own FDK: ½, half-fan or Parker weights, whatever the counts."""

    def __init__(
        self, backprojection: Backprojection, voxel_weights: Array, pitch: float = 0.0
    ) -> None:
        self._backprojection, projector = backprojection, backprojection.projector
        self._demand = backprojection.filtered(projector.forward(voxel_weights))
        # A helix measures each line 1 / pitch times as often as one turn does.
        self._squared_weights = (stock_weights(projector.geometry)[:, None] * (pitch or 1.0)) ** 2

    def score(self, information: Array) -> Score:
        terms = self._demand * self._by_bin(information)
        return Score(float(terms.sum()), terms / np.maximum(information, _LEAST_INFORMATION))

    def value(self, information: Array) -> float:
        return float(np.vdot(self._demand, self._by_bin(information)))

    coarse_value = value

    def variances(self, information: Array) -> Array:
        back = self._backprojection
        return back.projector.adjoint(back.filtered(self._by_bin(information)))

    def _by_bin(self, information: Array) -> Array:
        density = self._backprojection.per_angle(np.maximum(information, _LEAST_INFORMATION))
        return self._squared_weights / density


class PooledLoss:
    """A statistical reconstruction: the rays on one line pool, and directions help each other."""

    def __init__(self, backprojection: Backprojection, voxel_weights: Array) -> None:
        self._backprojection, projector = backprojection, backprojection.projector
        box = Volume(voxel_weights, projector.grid).cropped(voxel_weights > 0)
        self._directions = Directions(box.grid, projector.geometry)
        self._voxels = np.flatnonzero(box.values)
        self._weights = box.values.ravel()[self._voxels].astype(float)

    def score(self, information: Array) -> Score:
        back = self._backprojection
        pooled, parts = self._parts(information, self._directions)
        variances, slopes = combine(parts[:, self._voxels])
        demands = np.zeros_like(parts)
        demands[:, self._voxels] = slopes * self._weights
        demand = back.filtered(self._directions.forward(demands)) * back.pooling.shares
        slope = back.per_angle(back.pooling.spread(demand / pooled**2))
        return Score(float(variances @ self._weights), slope)

    def value(self, information: Array) -> float:
        _, parts = self._parts(information, self._directions)
        return float(combine(parts[:, self._voxels])[0] @ self._weights)

    def coarse_value(self, information: Array) -> float:
        _, parts = self._parts(information, self._directions)
        return float(parts[:, self._voxels].sum(axis=0) @ self._weights)

    def variances(self, information: Array) -> Array:
        projector = self._backprojection.projector
        _, parts = self._parts(information, Directions(projector.grid, projector.geometry))
        return combine(parts)[0].reshape(projector.grid.shape)

    def _parts(self, information: Array, directions: Directions) -> tuple[Array, Array]:
        back = self._backprojection
        pooled = back.pooling.gather(back.per_angle(np.maximum(information, _LEAST_INFORMATION)))
        return pooled, directions.adjoint(back.filtered(back.pooling.shares / pooled))


def _ramp_kernel(offsets: Array) -> Array:
    """The ramp filter, cut off at the Nyquist frequency, at offsets in bins."""
    return np.sinc(offsets) / 2 - np.sinc(offsets / 2) ** 2 / 4
