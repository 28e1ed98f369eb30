"""The two engines that run at clinical size, set up for a scene."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError
from ffmservice.design.loss import Loss
from ffmservice.design.matrix_free import MatrixFreeLoss
from ffmservice.devices.base import Device
from ffmservice.physics.materials import HU_PER_ATTENUATION
from ffmservice.planning.options import Reconstruction
from ffmservice.planning.scene.anatomy import BODY
from ffmservice.planning.scene.scene import Scene

_POOLED_ROUNDS = 8
_PROBED_ROUNDS = 4
_FEWEST_PROBES = 16
_SMALL_BINS = 100_000
_DESIGN_TOLERANCE = 0.02
_AIR_BELOW_HU = -950.0


@dataclass(frozen=True, eq=False)
class Engine:
    loss: Loss
    rounds: int
    reweighted: Callable[[Array], Loss]
    """The loss for other voxel weights."""
    variances: Callable[[Array], Array]
    """Each voxel's, from the information."""


def fast_engine(scene: Scene, reconstruction: Reconstruction) -> Engine:
    loss = scene.fast_loss(reconstruction)
    rounds = 1 if reconstruction == "stock" else _POOLED_ROUNDS
    return Engine(
        loss, rounds, lambda weights: scene.fast_loss(reconstruction, weights), loss.variances
    )


def matrix_free_engine(loss: MatrixFreeLoss) -> Engine:
    def variances(information: Array) -> Array:
        from scipy import ndimage  # slow to import, and only the peak-noise goal needs it

        estimates = loss.score(information).variances
        # A single voxel's estimate is too noisy to chase, and the true map is smooth.
        counted = ndimage.gaussian_filter((estimates > 0).astype(float), 1.0)
        return ndimage.gaussian_filter(estimates, 1.0) / np.maximum(counted, 1e-9)

    return Engine(loss, _PROBED_ROUNDS, loss.reweighted, variances)


def matrix_free_loss(scene: Scene, device: Device[Any]) -> MatrixFreeLoss:
    precision = prior_precision(scene)
    if not np.isfinite(precision[np.sum(scene.target_weights, axis=0) > 0]).any():
        raise InputError("PRIOR_COVERS_ROI", "The prior knows every voxel of the ROI already.")
    # Few bins share a free bin's probes, so it fits their noise more than a control can. On a
    # small grid probes are cheap, and there are few voxels to average over.
    probes = _FEWEST_PROBES * (1 if device.deliverable else 2)
    probes *= int(np.clip(_SMALL_BINS // np.prod(scene.binning.shape), 1, 4))
    return MatrixFreeLoss(
        scene.projector,
        scene.voxel_weights,
        precision,
        probes=probes,
        seed=scene.options.seed,
        tolerance=_DESIGN_TOLERANCE,
    )


def prior_precision(scene: Scene) -> Array:
    """λ in each voxel of the design grid; infinite where the voxel is known."""
    prior, regions = scene.options.prior, scene.anatomy.regions
    to_protocol = scene.protocol.total(scene.cost_msv) / scene.uniform.total(scene.cost_msv)
    diagonal = scene.projector.normal_diagonal(scene.uniform.information * to_protocol)
    in_roi = np.average(diagonal, weights=np.sum(scene.target_weights, axis=0))
    precision = np.full(scene.grid.shape, prior.relative_precision * float(in_roi))
    for name in sorted(prior.uncertainty_hu, key=lambda name: name.casefold() != BODY):
        deviation = prior.uncertainty_hu[name] / HU_PER_ATTENUATION
        precision[scene.on_grid(regions[name]) > 0.5] = deviation**-2
    for name in prior.known_structures:
        precision[scene.on_grid(regions[name]) > 0.5] = np.inf
    if prior.known_support:
        solid = scene.anatomy.body | (scene.anatomy.hu.values > _AIR_BELOW_HU)
        precision[scene.on_grid(solid) <= 0] = np.inf
    return precision
