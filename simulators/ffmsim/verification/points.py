"""Where the images are reconstructed: a sample of the weighted voxels, and two slices."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ffmservice.core.arrays import Array
from ffmservice.geometry.acquisition import Acquisition
from ffmservice.geometry.grid import Grid, Volume

_POINTS = 20_000
_LEAST_IMAGE_PIXEL_MM = 2.5
_FIELD_INSET_MM = 1.25


@dataclass(frozen=True, eq=False)
class Points:
    """`weights` go with `weighted_mm`; the points of the ROI all count alike."""

    weighted_mm: Array
    weights: Array
    roi_mm: Array

    @classmethod
    def drawn(
        cls, acquisition: Acquisition, voxel_weights: Volume, roi: Volume, seed: int
    ) -> "Points":
        rng = np.random.default_rng(seed)
        # Light voxels can be far noisier than heavy ones, so they get more than their share.
        weighted_mm, roots = _draw(np.sqrt(voxel_weights.values), voxel_weights.grid, rng)
        roi_mm, _ = _draw(roi.values, roi.grid, rng)
        imaged = values_at(voxel_weights, roi_mm, order=0) > 0
        roi_mm = roi_mm[imaged] if imaged.any() else roi_mm
        return cls(_in_field(weighted_mm, acquisition), roots, _in_field(roi_mm, acquisition))

    def thinned(self, weighted: int, roi: int) -> "Points":
        """At most so many of each kind, which are spread as evenly as all."""
        step, roi_step = -(-len(self.weights) // weighted), -(-len(self.roi_mm) // roi)
        return Points(self.weighted_mm[::step], self.weights[::step], self.roi_mm[::roi_step])


def values_at(volume: Volume, points_mm: Array, order: int = 1) -> Array:
    indices = np.moveaxis(volume.grid.to_index(points_mm), -1, 0)
    return ndimage.map_coordinates(volume.values, indices, order=order, mode="grid-constant")


def slices(
    acquisition: Acquisition, voxel_weights: Volume, through_mm: Array, pixel_mm: float
) -> dict[str, Grid]:
    """Across and along the rotation axis, as wide as the weighted voxels reach."""
    along, down, across = acquisition.grid_axes
    corners = voxel_weights.cropped(voxel_weights.values > 0).grid.corners_mm()
    grids = {}
    for name, axes in (("axial", [along, down, across]), ("coronal", [down, -along, across])):
        flattened = corners - np.outer((corners - through_mm) @ axes[0], axes[0])
        grids[name] = Grid.enclosing(flattened, max(pixel_mm, _LEAST_IMAGE_PIXEL_MM), axes)
    return grids


def _in_field(points_mm: Array, acquisition: Acquisition) -> Array:
    """A design voxel can be thicker than a circle's beam, which images nothing beside it."""
    if acquisition.scanner.protocol.pitch:
        return points_mm
    along, (low_mm, high_mm) = acquisition.grid_axes[0], acquisition.field_mm
    inset_mm = min(_FIELD_INSET_MM, (high_mm - low_mm) / 2)
    heights_mm = (points_mm - acquisition.isocenter_mm) @ along
    inside_mm = np.clip(heights_mm, low_mm + inset_mm, high_mm - inset_mm)
    return points_mm + np.outer(inside_mm - heights_mm, along)


def _draw(density: Array, grid: Grid, rng: np.random.Generator) -> tuple[Array, Array]:
    """Points spread evenly over `density`, anywhere within their voxels, and its value at each."""
    running = np.cumsum(density, dtype=float)
    ranks = (np.arange(_POINTS) + rng.random(_POINTS)) * (running[-1] / _POINTS)
    voxels = np.searchsorted(running[:-1], ranks, side="right")
    indices = np.stack(np.unravel_index(voxels, grid.shape), axis=1)
    points_mm = grid.to_patient(indices + rng.uniform(-0.5, 0.5, indices.shape))
    return points_mm, density.ravel()[voxels].astype(float)
