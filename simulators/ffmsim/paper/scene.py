"""The paper's scene: a Shepp-Logan type head in parallel beams over a full turn.

The paper gives its phantom, sensitivity and ROI only as pictures, so that these are our own.
Lengths are in pixels.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ffmservice.core.arrays import Array
from ffmservice.design.bare.problem import Problem

PHOTONS_PER_BIN = 2e5
LEAST_PHOTONS, MOST_PHOTONS = PHOTONS_PER_BIN / 1000, PHOTONS_PER_BIN * 20
"""A ray that misses the head costs no dose, and would get infinite fluence without a bound."""

_TISSUE_ACROSS_IMAGE = 4.4
"""The line integral of soft tissue as wide as the image: 220 mm of water at 60 keV."""
_SUBSAMPLES = 4
_DETECTOR_SHIFT = 0.25
"""Opposite rays then interleave. Without it 1,384 distinct lines barely determine 1,024 pixels."""

# The change in attenuation, relative to soft tissue; half-axes; centre; turn in degrees.
_ELLIPSES = (
    (2.0, 0.69, 0.92, 0.0, 0.0, 0),
    (-1.0, 0.6624, 0.874, 0.0, -0.0184, 0),
    (-0.2, 0.11, 0.31, 0.22, 0.0, -18),
    (-0.2, 0.16, 0.41, -0.22, 0.0, 18),
    (0.1, 0.21, 0.25, 0.0, 0.35, 0),
    (0.1, 0.046, 0.046, 0.0, 0.1, 0),
    (0.1, 0.046, 0.046, 0.0, -0.1, 0),
    (0.1, 0.046, 0.023, -0.08, -0.605, 0),
    (0.1, 0.023, 0.023, 0.0, -0.606, 0),
    (0.1, 0.023, 0.046, 0.06, -0.605, 0),
)
_SENSITIVE_ORGAN = (9.0, 0.2, 0.2, 0.3, 0.5, 0)
"""Ten times as sensitive as the rest of the head."""


@dataclass(frozen=True, eq=False)
class PaperProblem:
    attenuation: Array
    """[size, size], with y falling from row to row."""
    sensitivity: Array
    roi: Array
    """A mask."""
    projection: Any
    """[bins, pixels], sparse."""
    crossing: Array
    """[angles, offsets]: the rays that cross the image, which are the bins."""
    dose_per_photon: Array
    """Scaled so that the uniform design's effective dose is 1."""

    @property
    def line_integrals(self) -> Array:
        return self.projection @ self.attenuation.ravel()

    def problem(self, lam: float) -> Problem:
        return Problem(
            self.projection,
            np.exp(-self.line_integrals),
            self.dose_per_photon,
            roi=self.roi,
            lam=lam,
            budget=1.0,
            lower=LEAST_PHOTONS,
            upper=MOST_PHOTONS,
        )

    def sinogram(self, per_bin: Array) -> Array:
        """[offsets, angles], with NaN where there is no bin."""
        full = np.full(self.crossing.shape, np.nan)
        full[self.crossing] = per_bin
        return full.T


def head_scene(size: int = 32, angles: int = 68) -> PaperProblem:
    attenuation = sum(_drawn(size, *each) for each in _ELLIPSES) * _TISSUE_ACROSS_IMAGE / size
    attenuation = np.asarray(attenuation)
    sensitivity = (attenuation > 0) + _drawn(size, *_SENSITIVE_ORGAN)
    roi = np.zeros((size, size), bool)
    roi[size * 9 // 16 : size * 13 // 16, size * 5 // 16 : size * 9 // 16] = True
    views, doses = [], []
    for angle_rad in np.arange(angles) * 2 * np.pi / angles:
        lengths, order = _view(size, angle_rad)
        depths = lengths[:, order] * attenuation.ravel()[order]
        absorbed = np.exp(depths - depths.cumsum(axis=1)) * -np.expm1(-depths)
        doses.append(absorbed @ sensitivity.ravel()[order])
        views.append(sparse.csr_array(lengths))
    projection = sparse.vstack(views, format="csr")
    crossing = np.diff(projection.indptr) > 0
    dose = np.concatenate(doses)[crossing]
    dose /= dose.sum() * PHOTONS_PER_BIN
    return PaperProblem(
        attenuation, sensitivity, roi, projection[crossing], crossing.reshape(angles, -1), dose
    )


def _centres(count: int) -> tuple[Array, Array]:
    """x and y of each pixel, from the image's centre."""
    steps = np.arange(count) - (count - 1) / 2
    x, y = np.meshgrid(steps, -steps)
    return x, y


def _drawn(
    size: int, value: float, half_x: float, half_y: float, x0: float, y0: float, turn_deg: float
) -> Array:
    """An ellipse in the square from −1 to 1, with partial coverage at its edge."""
    x, y = _centres(size * _SUBSAMPLES)
    points = (x + 1j * y) * 2 / (size * _SUBSAMPLES) - complex(x0, y0)
    points *= np.exp(-1j * np.radians(turn_deg))
    inside = np.hypot(points.real / half_x, points.imag / half_y) <= 1
    return value * inside.reshape(size, _SUBSAMPLES, size, _SUBSAMPLES).mean(axis=(1, 3))


def _view(size: int, angle_rad: float) -> tuple[Array, Array]:
    """Each ray's length in each pixel, and the pixels in the order in which photons meet them."""
    x, y = (each.ravel() for each in _centres(size))
    cos, sin = np.cos(angle_rad), np.sin(angle_rad)
    rays = size + 2 * int(np.ceil(size * (np.sqrt(2) - 1) / 2))
    offsets = np.arange(rays) - (rays - 1) / 2 + _DETECTOR_SHIFT
    distance = np.abs(offsets[:, None] - (x * cos + y * sin))
    # A square's chord is a trapezoid in the distance of the ray from its centre.
    short, long = sorted((abs(cos), abs(sin)))
    lengths = np.clip(((long + short) / 2 - distance) / max(short, 1e-9), 0, 1) / long
    return np.where(lengths > 1e-9, lengths, 0.0), np.argsort(x * sin - y * cos)
