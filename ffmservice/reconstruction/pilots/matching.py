"""The translation that lays one image on another, in two or three dimensions."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from ffmservice.core.arrays import Array

_BAND_VOXELS = (0.8, 2.4)
_LEAST_OVERLAP = 0.25
_MOST_POINTS = 20_000
_MOST_STEPS = 15
_SETTLED_VOXELS = 0.01
_PENALTY = 0.03
"""Of correlation, at the end of the reach. It settles ties, as along a cylinder."""


@dataclass(frozen=True, eq=False)
class Overlay:
    """Index i of `today` shows what index i + offset of `earlier` does, in equal voxels."""

    today: Array
    trusted: Array
    """Where `today` may be compared."""
    earlier: Array

    def search(self, expected: Array, reach: float) -> Array:
        """The best whole offset within `reach` of `expected`, by masked cross-correlation."""
        today, earlier = _edges(self.today) * self.trusted, _edges(self.earlier)
        if not today.any() or not earlier.any():
            return expected
        shape = [
            fft.next_fast_len(one + other - 1, real=True)
            for one, other in zip(today.shape, earlier.shape, strict=True)
        ]

        def correlated(ours: Array, theirs: Array) -> Array:
            ours, theirs = (fft.rfftn(each.astype(np.float32), shape) for each in (ours, theirs))
            return np.asarray(fft.irfftn(ours.conj() * theirs, shape))

        inside = np.ones_like(earlier)
        shared = correlated(today**2, inside)
        theirs = correlated(self.trusted, earlier**2)
        enough = (shared > _LEAST_OVERLAP * shared.max()) & (theirs > 1e-3 * theirs.max())
        # Over all of today's energy, so that a small overlap cannot win by luck.
        energy = np.sqrt(np.where(enough, theirs * shared.max(), np.inf))
        offsets = np.ix_(
            *(
                np.where(np.arange(size) < known, np.arange(size), np.arange(size) - size)
                for size, known in zip(shape, earlier.shape, strict=True)
            )
        )
        far = (
            sum((at - middle) ** 2 for at, middle in zip(offsets, expected, strict=True)) / reach**2
        )
        score = np.where(far <= 1, correlated(today, earlier) / energy - _PENALTY * far, -np.inf)
        best = np.unravel_index(score.argmax(), shape)
        if not enough[best] or np.isinf(score[best]):
            return expected
        return np.array([at.ravel()[index] for at, index in zip(offsets, best, strict=True)], float)

    def refine(self, offset: Array) -> tuple[Array, float]:
        """The offset to a fraction of a voxel, by robust Gauss-Newton; and the correlation."""
        if min(self.earlier.shape) < 2:
            return offset, 0.0
        points = np.array(np.nonzero(self.trusted))
        if points.shape[1] > _MOST_POINTS:
            points = points[:, np.random.default_rng(0).choice(points.shape[1], _MOST_POINTS)]
        today, earlier = _edges(self.today)[tuple(points)], _edges(self.earlier)
        maps, correlation = [earlier, *np.gradient(earlier)], 0.0
        for _ in range(_MOST_STEPS):
            at = points + offset[:, None]
            inside = ((at >= 0) & (at <= np.array(earlier.shape)[:, None] - 1)).all(axis=0)
            ours = today[inside]
            theirs, *slopes = (ndimage.map_coordinates(m, at[:, inside], order=1) for m in maps)
            if len(ours) < 50 or not ours @ theirs > 0:
                return offset, 0.0
            correlation = float(ours @ theirs / np.linalg.norm(ours) / np.linalg.norm(theirs))
            gain = np.linalg.norm(ours) / np.linalg.norm(theirs)
            residual, jacobian = ours - gain * theirs, gain * np.array(slopes)
            # Gas, breathing and another couch leave large residuals that no shift explains.
            weighted = jacobian / (1 + (residual / (2 * residual.std() + 1e-9)) ** 2)
            normal = weighted @ jacobian.T
            normal += (1e-3 * np.trace(normal) + 1e-20) * np.eye(len(offset))
            step = np.clip(np.linalg.solve(normal, weighted @ residual), -1, 1)
            offset = offset + step
            if np.abs(step).max() < _SETTLED_VOXELS:
                break
        return offset, correlation


def _edges(image: Array) -> Array:
    """A band-pass, which drops both noise and shading."""
    fine, coarse = (
        ndimage.gaussian_filter(image.astype(np.float32), sigma, mode="nearest", truncate=2.5)
        for sigma in _BAND_VOXELS
    )
    return np.asarray(fine - coarse)
