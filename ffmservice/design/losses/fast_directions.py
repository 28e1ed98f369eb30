"""A voxel's variance under a statistical reconstruction, from the part that each direction gives.

Filtered backprojection learns each spatial frequency from the rays at right angles to it. A grid
of voxels cannot tell a frequency from its aliases, which lie in other directions, so a statistical
reconstruction learns it from those rays too. A dark direction then costs less than its 1 / w.
"""

import functools
import itertools

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.geometry.grid import Grid
from ffmservice.geometry.views import ScanGeometry
from ffmservice.projection.projector import Projector

_DIRECTIONS = 12
_FREQUENCIES_ACROSS = 12
_LEAST_SHARE = 1e-6


class Directions:
    """A projector, split by the direction of its rays within a slice."""

    def __init__(self, grid: Grid, geometry: ScanGeometry) -> None:
        self._projector = Projector(grid, geometry)
        rays = (geometry.column_points_mm() - geometry.source_mm[:, None]) @ grid.axes[1:].T
        self._places = np.arctan2(rays[..., 0], rays[..., 1]) / np.pi * _DIRECTIONS

    def adjoint(self, sinogram: Array) -> Array:
        """[directions, voxels]. Its sum over the directions is the projector's adjoint."""
        parts = self._projector.adjoint_mixed(sinogram, self._places, _DIRECTIONS)
        return parts.reshape(_DIRECTIONS, -1)

    def forward(self, parts: Array) -> Array:
        """The transpose of `adjoint`."""
        volumes = parts.reshape(_DIRECTIONS, *self._projector.grid.shape)
        return self._projector.forward_mixed(volumes, self._places)


def combine(parts: Array) -> tuple[Array, Array]:
    """Each voxel's variance from `parts` [directions, voxels], and its slope by each part.

    Equal parts give their sum, as in filtered backprojection.
    """
    totals = parts.sum(axis=0)
    precisions = 1 / np.maximum(parts / np.where(totals > 0, totals, 1), _LEAST_SHARE)
    by_frequency = 1 / (_aliases() @ precisions)
    return totals * by_frequency.sum(axis=0), (_aliases().T @ by_frequency**2) * precisions**2


@functools.cache
def _aliases() -> Array:
    """[frequencies, directions]: what the rays of each direction tell of a frequency in a slice."""
    cycles = (np.arange(_FREQUENCIES_ACROSS) + 0.5) / _FREQUENCIES_ACROSS - 0.5
    down, across = (each.ravel() for each in np.meshgrid(cycles, cycles[cycles > 0]))
    told = np.zeros((len(down), _DIRECTIONS))
    for rows, columns in itertools.product((-1, 0, 1), repeat=2):
        y, x = down + rows, across + columns
        # Joseph's rays interpolate linearly across their main axis, and AᵀA falls as 1 / frequency.
        strength = np.sinc(np.maximum(abs(x), abs(y))) ** 4 / np.hypot(x, y)
        told += strength[:, None] * _direction_shares(np.arctan2(y, x) + np.pi / 2)
    return (told * np.sum(1 / told.sum(axis=1)) / _DIRECTIONS).astype(np.float32)


def _direction_shares(angles_rad: Array) -> Array:
    """[..., directions]: each angle, shared between the two directions next to it."""
    apart = (angles_rad[..., None] / np.pi * _DIRECTIONS - np.arange(_DIRECTIONS)) % _DIRECTIONS
    return np.maximum(1 - np.minimum(apart, _DIRECTIONS - apart), 0)
