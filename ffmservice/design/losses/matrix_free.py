"""The matrix-free engine: the paper's loss in 3D, estimated from random probes.

For random signs z, Tr(B H⁻¹ Bᵀ) is the mean of zᵀ B H⁻¹ Bᵀ z. The estimate's noise comes from the
pairs of correlated voxels within a probe. So the voxels get 16 colours, such that near ones
differ, and each probe of a block holds the signs of one colour.
"""

import copy
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError
from ffmservice.core.progress import Progress, part, silent
from ffmservice.core.simd import LANES
from ffmservice.design.losses.loss import Score
from ffmservice.design.losses.matrix_free_solver import ProbeSolver, as_block
from ffmservice.projection.projector import Projector

# How far the colour moves on with each slice, row and column.
_COLOUR_STEPS = (7, 3, 1)


@dataclass(frozen=True, eq=False, kw_only=True)
class ProbeScore(Score):
    """A score, and how far to trust it."""

    products: Array
    """[blocks, 16, 16]: yᵀ B H⁻¹ Bᵀ z for each two probes y, z of a block. The diagonal holds the
    probes' own losses, and each block's trace is an independent estimate of `loss`."""
    variances: Array
    """[grid]: an estimate of diag(H⁻¹), surest where the voxel weights are largest. Zero where a
    voxel is known or has no weight."""
    steps: int
    """Of conjugate gradients, for the slowest block."""
    shortfall: float
    """The share by which `loss` may be too low because the solver stopped. It exceeds the
    tolerance only if the solver ran out of steps."""


def loss_ratio(above: ProbeScore, below: ProbeScore) -> tuple[float, float]:
    """The ratio of two losses from the same probes, and its standard error.

    Most of the probes' noise is common to both, so the ratio is surer than either loss.
    """
    ratio = above.loss / below.loss
    return ratio, _standard_error(above.products - ratio * below.products) / below.loss


class MatrixFreeLoss:
    """Tr(B H⁻¹ Bᵀ), with H = Aᵀ diag(information) A + diag(`precision`).

    `voxel_weights` is diag(BᵀB) on the projector's grid. `precision` is λ: a positive number, or
    one for each voxel. A voxel drops out where that is infinite.

    The probes stay the same from call to call, so the estimate is itself a loss that can be
    minimised. A design fits its probes a little: score it with `fresh` ones. `probes` is rounded
    up to whole blocks of 16, and `tolerance` is the share of the loss that the solver may miss.
    """

    def __init__(
        self,
        projector: Projector,
        voxel_weights: Array,
        precision: ArrayLike,
        probes: int = LANES,
        seed: int = 0,
        *,
        tolerance: float = 0.005,
        progress: Progress = silent,
    ) -> None:
        self.projector, self.tolerance, self.progress = projector, tolerance, progress
        everywhere = np.broadcast_to(np.asarray(precision, float), projector.grid.shape)
        self._unknown = everywhere != np.inf
        self._precision = np.where(self._unknown, everywhere, 1.0)
        if not (self._precision > 0).all():
            raise InputError(
                "SINGULAR_INFORMATION",
                "The matrix-free engine needs λ above zero in every voxel that is not known: "
                "nothing else holds the voxels that the rays miss.",
            )
        self._voxel_weights = voxel_weights * self._unknown
        self._seeds = np.random.SeedSequence(seed)
        self._responses: list[Array] = []
        self._draw(probes)

    def fresh(self, probes: int | None = None) -> "MatrixFreeLoss":
        """The same loss with new probes, independent of all those drawn from this seed so far."""
        other = copy.copy(self)
        other._draw(len(self._signs) * LANES if probes is None else probes)
        return other

    def reweighted(self, voxel_weights: Array) -> "MatrixFreeLoss":
        """The loss for other voxel weights, with the same signs and warm start."""
        other = copy.copy(self)
        other._voxel_weights = voxel_weights * self._unknown
        return other

    def score(self, information: Array, *, warm: bool = True) -> ProbeScore:
        """Start from the last call's solution, unless `warm` is false.

        Compare designs from cold starts: the solver then misses about as much of each.
        """
        if not (np.isfinite(information).all() and information.min() >= 0):
            raise ValueError("The information must be finite and not negative.")
        # Photon counts span more decades than float32 can square, so H and B are scaled to about 1.
        peak = float(information.max()) or 1.0
        diagonal = self.projector.normal_diagonal(information / peak).astype(float) * peak
        inverse = self._unknown / (diagonal + self._precision)
        weight_unit = float(self._voxel_weights.max()) or 1.0
        weights = self._voxel_weights / weight_unit
        unit = 1 / np.average(inverse, weights=weights) if weights.any() else peak
        solver = ProbeSolver(
            self.projector,
            information / unit,
            diagonal / unit,
            self._precision / unit,
            self._unknown,
        )

        blocks, solutions = len(self._signs), []
        slope, weighted_variances = np.zeros(information.shape), np.zeros(weights.shape)
        for index, signs in enumerate(self._signs):
            targets = as_block(signs * np.sqrt(weights)) * self._colours()
            start = self._responses[index] if warm and self._responses else None
            progress = part(self.progress, index / blocks, (index + 1) / blocks)
            solution = solver.solve(targets, start, self.tolerance, progress)
            slope += self.projector.squared_integrals(solution.responses)
            weighted_variances += np.einsum("rcsp,rcsp->src", targets, solution.responses)
            solutions.append(solution)
        self._responses = [solution.responses for solution in solutions]

        products = weight_unit / unit * np.array([one.values for one in solutions])
        variances = weighted_variances / (blocks * unit * np.where(weights > 0, weights, 1))
        return ProbeScore(
            float(np.einsum("bpp->", products) / blocks),
            slope * (weight_unit / unit**2 / blocks),
            _standard_error(products),
            products=products,
            # These two bounds on diag(H⁻¹) hold exactly.
            variances=np.clip(variances, inverse, 1 / self._precision) * (weights > 0),
            steps=max(one.steps for one in solutions),
            shortfall=max(one.shortfall for one in solutions),
        )

    def _draw(self, probes: int) -> None:
        generator = np.random.default_rng(self._seeds.spawn(1)[0])
        blocks = max(1, -(-probes // LANES))
        self._signs = generator.choice(np.array([-1, 1], np.int8), (blocks, *self._unknown.shape))
        self._responses = []

    def _colours(self) -> Array:
        """A block that is true where a voxel belongs to a probe."""
        colours = np.tensordot(_COLOUR_STEPS, np.indices(self._unknown.shape), axes=1) % LANES
        return np.asarray(as_block(colours) == np.arange(LANES))


def _standard_error(products: Array) -> float:
    """Of the mean trace.

    Several blocks show each colour's scatter directly. For a single block, the products of two
    different colours stand in: they are pure noise, from pairs of voxels that lie nearer than
    those of one colour, so even the quietest such pairing errs on the high side.
    """
    if len(products) > 1:
        losses = np.einsum("bpp->bp", products)
        return float(np.sqrt(losses.var(axis=0, ddof=1).sum() / len(losses)))
    squares = products[0] ** 2
    quietest = min(np.roll(squares, apart, axis=1).trace() for apart in range(1, LANES))
    return float(np.sqrt(2 * quietest))
