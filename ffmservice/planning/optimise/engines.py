"""The two engines that run at clinical size, set up for a model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError
from ffmservice.design.losses.loss import Loss
from ffmservice.design.losses.matrix_free import MatrixFreeLoss
from ffmservice.devices.base import Device
from ffmservice.physics.materials import HU_PER_ATTENUATION
from ffmservice.planning.model.anatomy import BODY
from ffmservice.planning.model.scan_model import ScanModel
from ffmservice.planning.options import Reconstruction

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


def fast_engine(model: ScanModel, reconstruction: Reconstruction) -> Engine:
    loss = model.image.fast_loss(reconstruction)
    rounds = 1 if reconstruction == "stock" else _POOLED_ROUNDS
    return Engine(
        loss, rounds, lambda weights: model.image.fast_loss(reconstruction, weights), loss.variances
    )


def matrix_free_engine(loss: MatrixFreeLoss) -> Engine:
    def variances(information: Array) -> Array:
        from scipy import ndimage  # slow to import, and only the peak-noise goal needs it

        estimates = loss.score(information).variances
        # A single voxel's estimate is too noisy to chase, and the true map is smooth.
        counted = ndimage.gaussian_filter((estimates > 0).astype(float), 1.0)
        return ndimage.gaussian_filter(estimates, 1.0) / np.maximum(counted, 1e-9)

    return Engine(loss, _PROBED_ROUNDS, loss.reweighted, variances)


def matrix_free_loss(model: ScanModel, device: Device[Any]) -> MatrixFreeLoss:
    precision = prior_precision(model)
    if not np.isfinite(precision[np.sum(model.image.target_weights, axis=0) > 0]).any():
        raise InputError("PRIOR_COVERS_ROI", "The prior knows every voxel of the ROI already.")
    # Few bins share a free bin's probes, so it fits their noise more than a control can. On a
    # small grid probes are cheap, and there are few voxels to average over.
    probes = _FEWEST_PROBES * (1 if device.deliverable else 2)
    probes *= int(np.clip(_SMALL_BINS // np.prod(model.binning.shape), 1, 4))
    return MatrixFreeLoss(
        model.image.projector,
        model.image.voxel_weights,
        precision,
        probes=probes,
        seed=model.options.seed,
        tolerance=_DESIGN_TOLERANCE,
    )


def prior_precision(model: ScanModel) -> Array:
    """λ in each voxel of the design grid; infinite where the voxel is known."""
    prior, regions = model.options.prior, model.anatomy.regions
    to_protocol = model.dose.spent_msv(model.beam.protocol) / model.dose.spent_msv(
        model.beam.uniform
    )
    diagonal = model.image.projector.normal_diagonal(model.beam.uniform.information * to_protocol)
    in_roi = np.average(diagonal, weights=np.sum(model.image.target_weights, axis=0))
    precision = np.full(model.image.grid.shape, prior.relative_precision * float(in_roi))
    for name in sorted(prior.uncertainty_hu, key=lambda name: name.casefold() != BODY):
        deviation = prior.uncertainty_hu[name] / HU_PER_ATTENUATION
        precision[model.image.on_grid(regions[name]) > 0.5] = deviation**-2
    for name in prior.known_structures:
        precision[model.image.on_grid(regions[name]) > 0.5] = np.inf
    if prior.known_support:
        solid = model.anatomy.body | (model.anatomy.hu.values > _AIR_BELOW_HU)
        precision[model.image.on_grid(solid) <= 0] = np.inf
    return precision
