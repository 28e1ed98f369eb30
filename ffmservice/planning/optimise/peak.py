"""The least peak noise, by weighting the noisiest voxels more and more."""

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.planning.model.scan_model import ScanModel

_STEP = 2.5


class PeakWeights:
    """The objective is the loss with each ROI's mean variance replaced by its largest."""

    def __init__(self, model: ScanModel) -> None:
        self._body = model.image.body_weights
        self._shares = [float(weights.sum()) for weights in model.image.target_weights]
        self._inside = [weights >= weights.max() / 2 for weights in model.image.target_weights]
        self._log_weights = [np.zeros(inside.sum()) for inside in self._inside]

    def objective(self, variances: Array) -> float:
        peaks = [variances[inside].max() for inside in self._inside]
        return float(np.dot(self._shares, peaks) + np.vdot(self._body, variances))

    def next(self, variances: Array) -> Array:
        """The voxel weights for the next design, given the variances of the last."""
        total = self._body.copy()
        for share, inside, logs in zip(self._shares, self._inside, self._log_weights, strict=True):
            logs += _STEP * np.log(np.maximum(variances[inside], 1e-300))
            weights = np.exp(logs - logs.max())
            total[inside] += share * weights / weights.sum()
        return total
