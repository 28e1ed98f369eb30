"""How well a non-prewhitening observer finds a sphere whose place and look it knows."""

import math
from dataclasses import dataclass

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError
from ffmservice.geometry.grid import Grid
from ffmservice.geometry.views import ScanGeometry
from ffmsim.scanner.rays import path_lengths
from ffmsim.verification.statistics import Estimate, jackknife_error

_SPHERE_VOXELS = 24
_BLUR_PIXELS = 2.0
"""How far past the sphere the template reaches."""
_MOST_PIXELS_ACROSS = 60


@dataclass(frozen=True, eq=False)
class Sphere:
    """A lesion, with its contrast at 70 keV."""

    center_mm: Array
    diameter_mm: float
    contrast_hu: float

    def paths_mm(self, geometry: ScanGeometry) -> Array:
        """[views, rows, columns]: its mean thickness in each bin."""
        axes = geometry.v_axis[0], geometry.normal[0], geometry.u_axis[0]
        pixel_mm = np.diff(geometry.u_edges_mm[:2])[0] * geometry.source_axis_mm
        # The projector sends a ray for each voxel's width, so tiny voxels would cost too much.
        least_mm = pixel_mm / geometry.source_detector_mm / 8
        voxel_mm = max(self.diameter_mm / _SPHERE_VOXELS, least_mm)
        side = math.ceil(self.diameter_mm / voxel_mm) + 1
        grid = Grid.centered((side, side, side), voxel_mm, self.center_mm, axes)
        radii_mm = np.linalg.norm(grid.centers_mm() - self.center_mm, axis=-1)
        shares = np.clip((self.diameter_mm / 2 - radii_mm) / voxel_mm + 0.5, 1e-9, 1)
        shares *= np.pi / 6 * (self.diameter_mm / voxel_mm) ** 3 / shares.sum()
        return np.asarray(path_lengths(shares[None].astype(np.float32), grid, geometry)[0])

    def template_points_mm(self, pixel_mm: float) -> Array:
        """[points, 3]: a lattice over the sphere and its blurred edge.

        Its step is half a pixel at most, since a coarser one would fold fine noise into coarse.
        """
        if self.diameter_mm > _MOST_PIXELS_ACROSS * pixel_mm:
            raise InputError(
                "LESION_TOO_LARGE",
                f"The lesion may be {_MOST_PIXELS_ACROSS} pixels across. Give a --pixel-mm of "
                f"{math.ceil(10 * self.diameter_mm / _MOST_PIXELS_ACROSS) / 10:g} or more.",
            )
        reach_mm = self.diameter_mm / 2 + _BLUR_PIXELS * pixel_mm
        steps = math.ceil(2 * reach_mm / pixel_mm)
        lattice = np.indices((2 * steps + 1,) * 3).reshape(3, -1).T / steps - 1
        return np.asarray(self.center_mm + reach_mm * lattice[(lattice**2).sum(axis=1) <= 1])


def d_prime(signal: float, responses: Array) -> Estimate:
    """The observer's response to the sphere, over the standard deviation of that to the noise.

    `responses` [views, repeats] is what each view adds to the observer's response. Their noise is
    independent, so their variances add, and each view is a sample of its own.
    """
    repeats = responses.shape[1]
    deviations = responses - responses.mean(axis=1, keepdims=True)
    squares = (deviations**2).sum(axis=0)
    without = (squares.sum() - squares * repeats / (repeats - 1)) / (repeats - 2)
    variance = float(squares.sum()) / (repeats - 1)
    value = signal / math.sqrt(variance)
    return Estimate(value, value * jackknife_error(without) / variance / 2, repeats - 1)
