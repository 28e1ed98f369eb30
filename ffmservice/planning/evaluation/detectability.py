"""d′ of a sphere, for a non-prewhitening observer who knows its size and place.

With S(f) the spectrum of the sphere as the scanner blurs it, and N(f) the noise power spectrum,

    d′² = (∫ S² df)² / ∫ S² N df.

Filtered backprojection fills each direction of f from the rays at right angles to it, so N is the
ramp |f| times the variance of those rays. A sphere weighs all directions alike, as a voxel's
variance does. So N's level follows from the variance at the lesion, summed over the directions.
"""

import numpy as np

from ffmservice.design.losses.fast import NOISE_PIXEL_MM, NOISE_SLICE_MM
from ffmservice.physics.materials import HU_PER_ATTENUATION
from ffmservice.planning.options import Lesion

PIXEL_MM = 2.5
"""The detector's binned pixel at the isocentre, which `ffm verify` also takes by default."""


def d_prime(lesion: Lesion, voxel_variance_per_mm2: float) -> float:
    """From the variance of the fast engine's voxel at the lesion, without any help from aliases."""
    cycles = (np.arange(200) + 0.5) / 200 / (2 * PIXEL_MM)
    across, along = cycles[:, None], cycles
    turns = np.pi * lesion.diameter_mm * np.hypot(across, along)
    sphere = np.pi / 2 * lesion.diameter_mm**3 * (np.sin(turns) - turns * np.cos(turns)) / turns**3
    aperture = np.sinc(PIXEL_MM * across) * np.sinc(PIXEL_MM * along)
    interpolation = aperture**2
    # Each cell is a ring in the slice's plane, on both sides of it.
    squares = (sphere * aperture * interpolation) ** 2 * 4 * np.pi * across * cycles[0] ** 2 * 4
    # The ramp, integrated over the engine's own voxel, gives π / (12 pixel³ slice).
    level = voxel_variance_per_mm2 * 12 * NOISE_PIXEL_MM**3 * NOISE_SLICE_MM / np.pi
    noise = level * across * interpolation**2
    contrast_per_mm = abs(lesion.contrast_hu) / HU_PER_ATTENUATION
    return float(contrast_per_mm * squares.sum() / np.sqrt(np.sum(squares * noise)))
