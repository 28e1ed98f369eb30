"""Solves H X = T for a block of probes, by preconditioned block conjugate gradients.

The engine needs Tᵀ H⁻¹ T and not X. Its estimate 2 TᵀX − XᵀHX rises to that value with every
step, and falls short by the square of X's error.
"""

from dataclasses import dataclass

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.progress import Progress
from ffmservice.core.threads import one_blas_thread
from ffmservice.projection.projector import Projector

MOST_STEPS = 300

_FEWEST_STEPS = 8
_STAGE = "Solving for the probes"
# The ramp's shape, from trials on half-fan and truncated scans. Frequencies are in Nyquists.
_RAMP_POWER = 1.4
_RAMP_OFFSET = 0.05
# A voxel whose rays give less than this share of its prior precision is left out of the ramp.
_SEEN_SHARE = 0.1
# Smaller weights would only make denormal numbers, which are slow.
_LEAST_WEIGHT = 1e-20
# What float32 can still tell apart in a product of blocks.
_RESOLUTION = 1e-5


@dataclass(frozen=True, eq=False)
class Solution:
    responses: Array
    """The block X."""
    values: Array
    """[probes, probes]: Tᵀ H⁻¹ T, with its diagonal from below."""
    steps: int
    shortfall: float
    """An estimate of the share by which the trace of `values` is still too low."""


class ProbeSolver:
    """H = Aᵀ diag(information) A + diag(precision), over the voxels that are `unknown`.

    `diagonal` is that of H's first term. Blocks are float32, so the caller scales H to about 1.
    """

    def __init__(
        self,
        projector: Projector,
        information: Array,
        diagonal: Array,
        precision: Array,
        unknown: Array,
    ) -> None:
        self._projector = projector
        self._weights = np.where(information > _LEAST_WEIGHT, information, 0).astype(np.float32)
        self._precision = as_block(precision * unknown)
        inverse = unknown / (diagonal + precision)
        seen = diagonal / (diagonal + _SEEN_SHARE * precision)
        self._around_ramp = as_block(np.sqrt(seen * inverse))
        self._beside_ramp = as_block((1 - seen) * inverse)
        self._ramp = _Ramp(projector.grid.shape)

    def solve(
        self, targets: Array, start: Array | None, tolerance: float, progress: Progress
    ) -> Solution:
        """Stop when the values are within about `tolerance`. `start` may have any scale."""
        # BLAS threads would spin between the ramp's products, on the cores that the rays need.
        with one_blas_thread():
            return self._iterate(targets, start, tolerance, progress)

    def _iterate(
        self, targets: Array, start: Array | None, tolerance: float, progress: Progress
    ) -> Solution:
        responses, residual = np.zeros_like(targets), targets.copy()

        def descend(directions: Array) -> tuple[Array, Array, float]:
            """Move each probe to its best point along all the directions."""
            images = self._apply(directions)
            inverse = _pseudo_inverse(_products(directions, images))
            pulls = _products(directions, residual)
            lengths = inverse @ pulls
            np.add(responses, _mixed(directions, lengths), out=responses)
            np.subtract(residual, _mixed(images, lengths), out=residual)
            return images, inverse, float(np.sum(lengths * pulls))

        totals = [0.0 if start is None else descend(start)[2]]
        directions = self._precondition(residual)
        shortfall, done = 1.0, 0.0
        while shortfall > tolerance and len(totals) <= MOST_STEPS:
            progress(_STAGE, done)
            images, inverse, gain = descend(directions)
            totals.append(totals[-1] + gain)
            update = self._precondition(residual)
            if len(totals) > _FEWEST_STEPS:
                shortfall = _shortfall(totals, float(np.vdot(residual, update)))
            directions = update - _mixed(directions, inverse @ _products(images, update))
            done = max(done, tolerance / max(shortfall, tolerance), 1 - 20 / (len(totals) + 20))
        values = _products(targets, responses) + _products(responses, residual)
        return Solution(responses, values, len(totals) - 1, shortfall)

    def _apply(self, block: Array) -> Array:
        image = self._precision * block
        image += self._projector.normal_block(block, self._weights)
        return image

    def _precondition(self, residual: Array) -> Array:
        # Both factors are zero on known voxels, which keeps those out of every direction.
        result = self._ramp(self._around_ramp * residual)
        result *= self._around_ramp
        result += self._beside_ramp * residual
        return result


def as_block(volume: Array) -> Array:
    """A volume laid out to broadcast against a block."""
    return np.ascontiguousarray(volume.transpose(1, 2, 0)[..., None], np.float32)


def _shortfall(totals: list[float], fit: float) -> float:
    """The share of the total that later steps would add, from the last two quarters of the steps.

    If the error falls as 1 / steps, as it does in a truncated scan, what remains equals both their
    gain and three times its geometric extrapolation. If it falls faster, both overstate it.
    `fit`, the preconditioned residual, guards against a plateau.
    """
    quarter = -(-(len(totals) - 1) // 4)
    earlier, later = np.diff(totals[-1 - 2 * quarter :: quarter])
    remaining = earlier + later
    if later < earlier:
        remaining = min(remaining, 3 * later**2 / (earlier - later))
    return float(max(remaining, fit) / totals[-1]) if totals[-1] > 0 else 0.0


class _Ramp:
    """Roughly inverts AᵀWA at a unit diagonal: a ramp within slices, and a sharpening across.

    At these sizes a cosine transform is faster as a matrix product than as an FFT.
    """

    def __init__(self, shape: tuple[int, int, int]) -> None:
        (slices, along), (self._rows, down), (self._columns, across) = map(_cosines, shape)
        ramp = (np.hypot(down[:, None], across) + _RAMP_OFFSET) ** _RAMP_POWER
        self._gain = (ramp * np.mean(1 / ramp)).astype(np.float32)[..., None]
        # Linear interpolation couples neighbouring slices as 1 : 4 : 1.
        sharpening = 2 / (2 + np.cos(np.pi * along))
        self._slices = (slices.T * sharpening @ slices).astype(np.float32)

    def __call__(self, block: Array) -> Array:
        rows, columns = block.shape[:2]
        waves = self._rows @ (self._slices @ block).reshape(rows, -1)
        waves = self._columns @ waves.reshape(rows, columns, -1)
        waves *= self._gain
        return (self._rows.T @ (self._columns.T @ waves).reshape(rows, -1)).reshape(block.shape)


def _cosines(size: int) -> tuple[Array, Array]:
    """The orthonormal cosine transform, and the frequency of each of its rows."""
    frequencies = np.arange(size) / size
    waves = np.cos(np.pi * np.outer(frequencies, np.arange(size) + 0.5))
    return (waves / np.linalg.norm(waves, axis=1)[:, None]).astype(np.float32), frequencies


def _products(one: Array, other: Array) -> Array:
    """[probes, probes]: the inner products of two blocks, summed over rows in double precision."""
    by_row = len(one), -1, one.shape[-1]
    return np.sum(one.reshape(by_row).swapaxes(1, 2) @ other.reshape(by_row), axis=0, dtype=float)


def _mixed(block: Array, shares: Array) -> Array:
    by_row = len(block), -1, len(shares)
    return (block.reshape(by_row) @ shares.astype(np.float32)).reshape(block.shape)


def _pseudo_inverse(products: Array) -> Array:
    """Ignores directions that are empty, solved to the last digit, or a repeat of others."""
    lengths = products.diagonal()
    scales = np.where(lengths > _LEAST_WEIGHT, lengths, np.inf) ** -0.5
    scales = np.outer(scales, scales)
    return scales * np.linalg.pinv(
        scales * (products + products.T) / 2, _RESOLUTION, hermitian=True
    )
