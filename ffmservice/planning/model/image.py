"""The image that a scan is planned for: its grid, its weights B, and its losses."""

import functools

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError
from ffmservice.design.losses.fast import Backprojection, FastLoss, PooledLoss, StockLoss
from ffmservice.geometry.acquisition import Binning
from ffmservice.geometry.grid import Volume
from ffmservice.geometry.resampling import resample
from ffmservice.physics.materials import HU_PER_ATTENUATION
from ffmservice.planning.model.anatomy import Anatomy, Sparse
from ffmservice.planning.model.placement import always_seen, design_grid
from ffmservice.planning.options import PlanOptions, Reconstruction
from ffmservice.projection.projector import Projector

_LESION_SHARE = 0.9
"""Of the weights, for the goal `detectability`. The rest keeps the image around it usable."""


class ImageModel:
    """It follows from the scan's geometry alone, whatever the spectrum or the device."""

    def __init__(self, anatomy: Anatomy, binning: Binning, options: PlanOptions) -> None:
        self._anatomy, self._binning, self._options = anatomy, binning, options
        self.grid = design_grid(binning.acquisition, anatomy.hu, options)
        self._losses: dict[Reconstruction, FastLoss] = {}

    def on_grid(self, values: Array | Sparse) -> Array:
        """A map of the anatomy, averaged over the design's voxels."""
        fine = self._anatomy.hu.grid
        dense = values.dense(fine.shape) if isinstance(values, Sparse) else values
        return resample(Volume(dense, fine), self.grid)

    @functools.cached_property
    def seen(self) -> Array:
        return always_seen(self._binning.acquisition, self.grid.centers_mm())

    @functools.cached_property
    def _targets(self) -> dict[str, Array]:
        return {name: self.on_grid(target) for name, target in self._anatomy.targets.items()}

    @functools.cached_property
    def target_weights(self) -> list[Array]:
        """Each ROI's part of diag(BᵀB)."""
        options, weights = self._options, []
        for name, target in self._targets.items():
            coverage = target * self.seen
            if coverage.sum() <= 1e-6:
                raise InputError(
                    "ROI_OUTSIDE_FIELD",
                    f"The ROI {name!r} lies outside the field of view or the scan range. "
                    "Move the isocentre with --isocenter, or choose another scanner or range.",
                    name=name,
                )
            share = options.roi_share * options.roi[name] / sum(options.roi.values())
            weights.append(coverage * (share / coverage.sum()))
        return weights

    @functools.cached_property
    def body_weights(self) -> Array:
        """The rest of diag(BᵀB)."""
        targets = list(self._targets.values())
        others = (
            np.maximum(self.on_grid(self._anatomy.body) - np.max(targets, axis=0), 0) * self.seen
        )
        return others * ((1 - self._options.roi_share) / max(float(others.sum()), 1.0))

    @functools.cached_property
    def voxel_weights(self) -> Array:
        """diag(BᵀB)"""
        weights = np.sum(self.target_weights, axis=0) + self.body_weights
        if self._options.goal == "detectability":
            return _LESION_SHARE * self.lesion_weights + (1 - _LESION_SHARE) * weights
        return weights

    @property
    def lesion_center_mm(self) -> Array:
        assert self._options.lesion
        given = self._options.lesion.center_mm
        return np.array(given) if given else self._anatomy.points_mm(self._anatomy.roi).mean(axis=0)

    @functools.cached_property
    def lesion_weights(self) -> Array:
        """The lesion, with edges as soft as the voxels. They sum to 1."""
        assert self._options.lesion
        center_mm, voxel_mm = self.lesion_center_mm, self._options.design_voxel_mm
        apart_mm = np.linalg.norm(self.grid.centers_mm() - center_mm, axis=-1)
        inside = np.clip(1 + (self._options.lesion.diameter_mm / 2 - apart_mm) / voxel_mm, 0, 1)
        inside *= self.seen
        if not always_seen(self._binning.acquisition, center_mm) or not inside.any():
            raise InputError(
                "LESION_OUTSIDE_FIELD",
                "The lesion lies outside the field of view or the scan range. Give a centre in "
                "the ROI, or add the lesion's place as an ROI.",
            )
        return inside / inside.sum()

    @functools.cached_property
    def projector(self) -> Projector:
        return Projector(self.grid, self._binning.geometry())

    def fast_loss(self, reconstruction: Reconstruction, weights: Array | None = None) -> FastLoss:
        if weights is None:
            if reconstruction not in self._losses:
                self._losses[reconstruction] = self.fast_loss(reconstruction, self.voxel_weights)
            return self._losses[reconstruction]
        if reconstruction == "statistical":
            return PooledLoss(self._backprojection, weights)
        return StockLoss(
            self._backprojection, weights, self._binning.acquisition.scanner.protocol.pitch
        )

    @functools.cached_property
    def roi_loss(self) -> FastLoss:
        """In the ROIs alone, or the lesion: what scans with different fields are compared by."""
        at_lesion = self._options.goal == "detectability"
        weights = self.lesion_weights if at_lesion else np.sum(self.target_weights, axis=0)
        return self.fast_loss(self._options.planned_reconstruction, weights / weights.sum())

    def noise_map_hu(self, information: Array) -> Array:
        """The standard deviation by the fast engine; NaN where some views do not see the voxel."""
        loss = self.fast_loss(self._options.planned_reconstruction)
        deviations = np.sqrt(np.maximum(loss.variances(information), 0))
        return np.where(self.seen, HU_PER_ATTENUATION * deviations, np.nan)

    @functools.cached_property
    def _backprojection(self) -> Backprojection:
        protocol = self._binning.acquisition.scanner.protocol
        frame_rad = np.radians(abs(protocol.arc_deg)) / protocol.frames
        return Backprojection(self.projector, frame_rad * self._binning.frames_per_view)
