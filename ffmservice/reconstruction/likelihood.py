"""The paper's maximum-likelihood reconstruction, by Nesterov's fast gradient method.

Bin i counts Poisson(qᵢ exp(−[Ax]ᵢ)) photons. The negative log-likelihood is convex in the image x,
and is minimised over the nonnegative orthant or any other box.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError
from ffmservice.core.progress import Progress, silent

_LEAST_STEPS = 20
_LARGEST_EXPONENT = 60.0


@dataclass(frozen=True, eq=False)
class ImagePrior:
    """A Gaussian belief about each voxel: each field is a number or an image."""

    mean: ArrayLike
    precision: ArrayLike
    """The inverse variance: the design's λ."""


@dataclass(frozen=True, eq=False)
class Estimate:
    image: Array
    """Attenuation, in the inverse of A's unit of length."""
    steps: int
    converged: bool


def maximum_likelihood(
    projection: Any,
    counts: Array,
    fluence: Array,
    *,
    lower: ArrayLike = 0.0,
    upper: ArrayLike = np.inf,
    support: Array | None = None,
    prior: ImagePrior | None = None,
    start: ArrayLike = 0.0,
    tolerance: float = 1e-5,
    max_steps: int = 5000,
    progress: Progress = silent,
) -> Estimate:
    """The image under which `counts` are most likely, when `fluence` photons were sent.

    Args:
        projection: A matrix without negative weights, or an object with `forward` and `adjoint`.
        counts: The photons detected in each bin. With one more axis than `fluence`, at the end,
            they are many scans, and the image and `start` have that axis too.
        fluence: The photons sent into each bin.
        lower: The least value of each voxel.
        upper: The greatest value of each voxel.
        support: A mask, outside which the image is zero.
        prior: A Gaussian belief about each voxel.
        start: The image to start from.
        tolerance: It stops when the last quarter of the steps has gained less log-likelihood than
            this for each voxel. Noise alone is worth a half for each.
        max_steps: It stops after these in any case.
        progress: Called with a stage and the share that is done. If it raises, the work ends.

    Returns:
        The `image`, the number of `steps`, and whether it has `converged`.

    Raises:
        InputError: The arguments do not fit together (RECONSTRUCTION_INVALID).
    """
    counts, fluence = np.asarray(counts, float), np.asarray(fluence, float)
    _check_scan(projection, counts, fluence)
    operator = _Operator(projection, fluence.shape)
    shape = operator.image_shape + counts.shape[fluence.ndim :]
    low, high = operator.column("lower", lower), operator.column("upper", upper)
    if support is not None:
        low, high = (np.where(operator.column("support", support), end, 0.0) for end in (low, high))
    prior = prior or ImagePrior(0.0, 0.0)
    mean, precision = (operator.column(f"prior's {key}", each) for key, each in vars(prior).items())
    if (low > high).any() or (precision < 0).any() or not np.isfinite(mean + precision).all():
        raise _invalid("Give lower ≤ upper, and a finite prior whose precision is not negative.")
    if np.shape(start) not in ((), shape) or not np.isfinite(start).all():
        raise _invalid(f"The start must be a finite number, or finite numbers of shape {shape}.")
    first = np.broadcast_to(start, shape).reshape(len(low), -1)
    search = _FastGradient(operator, counts, fluence, (low, high), (mean, precision), first)

    values, enough = [search.value], tolerance * len(low)
    converged = False
    while not converged and len(values) <= max_steps:
        search.step()
        values.append(search.value)
        gained = np.abs(values[len(values) * 3 // 4 - 1] - values[-1]).max()
        converged = len(values) > _LEAST_STEPS and bool(gained <= enough)
        progress("Maximising the likelihood", len(values) / max(max_steps, 1))
    return Estimate(search.image.reshape(shape), len(values) - 1, converged)


def _invalid(message: str) -> InputError:
    return InputError("RECONSTRUCTION_INVALID", message)


def _check_scan(projection: Any, counts: Array, fluence: Array) -> None:
    if hasattr(projection, "geometry"):
        fits = fluence.shape == projection.geometry.shape
    else:
        fits = not hasattr(projection, "shape") or fluence.size == projection.shape[0]
    if not fits or fluence.shape not in (counts.shape, counts.shape[:-1]):
        raise _invalid(
            f"The counts have the shape {counts.shape} and the fluence {fluence.shape}. "
            "Give both one value for each bin of the projection."
        )
    for name, values in (("counts", counts), ("fluence", fluence)):
        if not (np.isfinite(values).all() and (values >= 0).all()):
            raise _invalid(f"The {name} must be finite and not negative. Clip them at zero.")


class _Operator:
    """A and Aᵀ on arrays with one flat image or sinogram in each column."""

    def __init__(self, projection: Any, sinogram_shape: tuple[int, ...]) -> None:
        self._projection, self._sinogram_shape = projection, sinogram_shape
        self._is_pair = hasattr(projection, "forward")
        if self._is_pair:
            self.image_shape = projection.adjoint(np.zeros(sinogram_shape)).shape
        else:
            self.image_shape = projection.shape[1:]

    def column(self, name: str, image: ArrayLike) -> Array:
        values = np.asarray(image, float)
        if values.shape not in ((), self.image_shape) or np.isnan(values).any():
            raise _invalid(f"The {name} must be a number, or numbers of shape {self.image_shape}.")
        return np.broadcast_to(values, self.image_shape).reshape(-1, 1)

    def forward(self, images: Array) -> Array:
        if self._is_pair:
            return self._each(self._projection.forward, images, self.image_shape)
        return self._projection @ images

    def adjoint(self, sinograms: Array) -> Array:
        if self._is_pair:
            return self._each(self._projection.adjoint, sinograms, self._sinogram_shape)
        return self._projection.T @ sinograms

    @staticmethod
    def _each(apply: Any, columns: Array, shape: tuple[int, ...]) -> Array:
        return np.stack([apply(each.reshape(shape)).ravel() for each in columns.T], 1, dtype=float)


class _FastGradient:
    """Projected gradient steps with momentum, at one A and one Aᵀ each.

    Fluence spans four decades, so that each voxel has a step of its own, from a diagonal that
    lies above the Hessian near the solution. Further off, backtracking shortens it. A scan's
    momentum restarts when it points uphill.
    """

    def __init__(
        self,
        operator: _Operator,
        counts: Array,
        fluence: Array,
        box: tuple[Array, Array],
        prior: tuple[Array, Array],
        start: Array,
    ) -> None:
        self._operator, self._box, (self._mean, self._precision) = operator, box, prior
        self._fluence = fluence.reshape(-1, 1)
        self._counts = counts.reshape(fluence.size, -1) * (self._fluence > 0)
        typical = np.maximum(self._counts.mean(axis=1, keepdims=True), self._fluence.clip(max=1))
        lengths = operator.forward((box[0] < box[1]).astype(float))
        metric = operator.adjoint(typical * lengths) + self._precision
        self._metric = np.where(metric > 0, metric, 1.0)
        self.image = self._ahead = np.clip(start, *box)
        self._integrals = self._integrals_ahead = operator.forward(self.image)
        self._stiffness, self._age = np.ones(start.shape[1]), np.zeros(start.shape[1])
        self.value = np.full(start.shape[1], np.inf)
        """For each scan, the negative log-likelihood and prior, but for a constant."""

    def step(self) -> None:
        expected = self._fluence * np.exp(np.minimum(-self._integrals_ahead, _LARGEST_EXPONENT))
        gradient = self._operator.adjoint(self._counts - expected)
        gradient += self._precision * (self._ahead - self._mean)
        self._stiffness = np.maximum(self._stiffness * 0.8, 1.0)
        while True:
            image = np.clip(self._ahead - gradient / (self._metric * self._stiffness), *self._box)
            move = image - self._ahead
            change = self._operator.forward(move)
            growth = np.expm1(np.minimum(-change, _LARGEST_EXPONENT))
            bend = _sums(expected, growth + change) + _sums(self._precision * move, move) / 2
            too_long = bend > self._stiffness * _sums(self._metric * move, move) / 2 + 1e-9
            if not too_long.any():
                break
            self._stiffness[too_long] *= 2
        integrals, offset = self._integrals_ahead + change, image - self._mean
        self.value = expected.sum(axis=0) + _sums(expected, growth) + _sums(self._counts, integrals)
        self.value += _sums(self._precision * offset, offset) / 2

        velocity = image - self.image
        self._age = np.where(_sums(self._metric * move, velocity) < 0, 0, self._age + 1)
        momentum = self._age / (self._age + 3)
        self._ahead = image + momentum * velocity
        self._integrals_ahead = integrals + momentum * (integrals - self._integrals)
        self.image, self._integrals = image, integrals


def _sums(first: Array, second: Array) -> Array:
    return np.einsum("ns,ns->s", first, second)
