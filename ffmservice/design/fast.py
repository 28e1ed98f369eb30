"""The fast engine: the variance of filtered backprojection, in closed form.

Let g be the projected voxel weights, convolved along the rows with the squared ramp kernel. With
redundancy weights r the loss is Σ r² g / w. Stock weights are fixed. Statistical weights follow
the counts, so the rays on one line pool their information.
"""

import functools
from abc import ABC, abstractmethod

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.design.fast_pooling import Pooling
from ffmservice.design.loss import Score
from ffmservice.projection.projector import Projector
from ffmservice.projection.redundancy import stock_weights, view_steps_rad

NOISE_PIXEL_MM = 1.0
NOISE_SLICE_MM = 2.0
"""Variances are those of a ramp-filtered image with this pixel and slice, in 1/mm²."""

_LEAST_INFORMATION = 1e-12


class Backprojection:
    """How the variance of each bin's line integral reaches each voxel."""

    def __init__(self, projector: Projector) -> None:
        self.projector = projector
        geometry, grid = projector.geometry, projector.grid
        to_axis = geometry.source_axis_mm / geometry.source_detector_mm
        columns = np.arange(geometry.shape[2])
        squared = _ramp_kernel(np.subtract.outer(columns, columns)) ** 2
        self._squared_ramp = (squared / squared.sum(axis=0).max()).astype(np.float32)
        area_mm2 = geometry.bin_area_mm2 * to_axis**2
        # One area turns a line integral into a sum over voxels, the other sums the squared ramp.
        scale = area_mm2**2 / (grid.voxel_volume_mm3 * 12 * NOISE_PIXEL_MM**3 * NOISE_SLICE_MM)
        self._scale = (scale * view_steps_rad(geometry) ** 2)[:, None, None]

    @functools.cached_property
    def pooling(self) -> Pooling:
        return Pooling(self.projector.geometry)

    def demand(self, voxel_weights: Array) -> Array:
        """g: the weighted variance that one unit of variance in each bin leaves in the image."""
        return self._scale * (self.projector.forward(voxel_weights) @ self._squared_ramp)

    @functools.cached_property
    def obliquity(self) -> Array:
        """[views, 1, columns]: what square voxels add to a statistical reconstruction's demand.

        Along their diagonals they hold higher frequencies, which that reconstruction must find.
        """
        geometry = self.projector.geometry
        rays = geometry.column_points_mm() - geometry.source_mm[:, None]
        along_axes = (rays @ self.projector.grid.axes[1:].T) ** 2
        secant_squared = along_axes.sum(axis=-1) / along_axes.max(axis=-1)
        return secant_squared[:, None] * np.pi / 4  # its mean over all directions is 4/π

    def variances(self, bin_variances: Array) -> Array:
        """The transpose of `demand`."""
        return self.projector.adjoint(self._scale * (bin_variances @ self._squared_ramp))


class FastLoss(ABC):
    """The loss under one kind of redundancy weights."""

    def __init__(self, backprojection: Backprojection, demand: Array) -> None:
        self.backprojection = backprojection
        self.demand = demand

    @abstractmethod
    def score(self, information: Array) -> Score: ...

    @abstractmethod
    def _bin_variances(self, information: Array) -> Array: ...

    def variances(self, information: Array) -> Array:
        """Each voxel's variance. It means something only where every view sees the voxel."""
        return self.backprojection.variances(self._bin_variances(information))


class StockLoss(FastLoss):
    """A scanner's own FDK: ½, half-fan or Parker weights, whatever the counts."""

    def __init__(self, backprojection: Backprojection, demand: Array, pitch: float = 0.0) -> None:
        super().__init__(backprojection, demand)
        # A helix measures each line 1 / pitch times as often as one turn does.
        weights = stock_weights(backprojection.projector.geometry) * (pitch or 1.0)
        self._squared_weights = weights[:, None] ** 2

    def score(self, information: Array) -> Score:
        terms = self.demand * self._bin_variances(information)
        return Score(float(terms.sum()), terms / np.maximum(information, _LEAST_INFORMATION))

    def _bin_variances(self, information: Array) -> Array:
        return self._squared_weights / np.maximum(information, _LEAST_INFORMATION)


class PooledLoss(FastLoss):
    """A reconstruction that weights the rays on one line by their information."""

    def __init__(self, backprojection: Backprojection, demand: Array) -> None:
        super().__init__(backprojection, demand)
        self._factors = backprojection.pooling.shares * backprojection.obliquity
        self._line_demand = demand * self._factors

    def score(self, information: Array) -> Score:
        pooling = self.backprojection.pooling
        pooled = self._pooled(information)
        terms = self._line_demand / pooled
        return Score(float(terms.sum()), pooling.spread(terms / pooled))

    def _bin_variances(self, information: Array) -> Array:
        return self._factors / self._pooled(information)

    def _pooled(self, information: Array) -> Array:
        return np.maximum(self.backprojection.pooling.gather(information), _LEAST_INFORMATION)


def _ramp_kernel(offsets: Array) -> Array:
    """The ramp filter, cut off at the Nyquist frequency, at offsets in bins."""
    return np.sinc(offsets) / 2 - np.sinc(offsets / 2) ** 2 / 4
