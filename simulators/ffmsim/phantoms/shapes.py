"""The solids that phantoms are made of."""

from dataclasses import dataclass

import numpy as np

from ffmservice.core.arrays import Array, Vector3
from ffmservice.geometry.grid import Grid


@dataclass(frozen=True)
class Solid:
    """An ellipsoid, or an elliptic cylinder along z, turned about z. Triples are x, y, z."""

    center_mm: Vector3
    radii_mm: Vector3
    turn_deg: float = 0.0
    cylinder: bool = False

    def coverage(self, grid: Grid) -> Array:
        """The share of each voxel inside, from its centre's distance to the surface.

        The grid's axes must each lie along x, y or z.
        """
        coverage = np.zeros(grid.shape, np.float32)
        steps = grid.affine[:3, :3]
        size_mm = np.abs(steps).sum(axis=1)
        a, b, c = self.radii_mm
        reach = np.array([max(a, b), max(a, b), c]) + size_mm
        ends = grid.to_index([self.center_mm - reach, self.center_mm + reach])
        low = np.clip(np.floor(ends.min(axis=0)), 0, grid.shape).astype(int)
        high = np.clip(np.ceil(ends.max(axis=0)) + 1, 0, grid.shape).astype(int)
        box = tuple(slice(*span) for span in zip(low, high, strict=True))
        indices = np.ogrid[box]
        x, y, z = (
            np.float32(grid.affine[axis, 3] - self.center_mm[axis] + 1e-4)
            + (steps[axis, index] * indices[index]).astype(np.float32)
            for axis, index in enumerate(np.abs(steps).argmax(axis=1))
        )
        cos, sin = (
            float(np.cos(np.radians(self.turn_deg))),
            float(np.sin(np.radians(self.turn_deg))),
        )
        p, q, r = (cos * x + sin * y) / a, (cos * y - sin * x) / b, 0 if self.cylinder else z / c
        radius = np.sqrt(p**2 + q**2 + r**2)
        slopes = (cos * p / a - sin * q / b, sin * p / a + cos * q / b, r / c)
        per_voxel = np.sqrt(sum((s * float(h)) ** 2 for s, h in zip(slopes, size_mm, strict=True)))
        inside = np.clip(0.5 + (1 - radius) * radius / per_voxel, 0, 1)
        if self.cylinder:
            inside = inside * np.clip(0.5 + (c - np.abs(z)) / size_mm[2], 0, 1)
        coverage[box] = inside
        return coverage


@dataclass(frozen=True)
class Part:
    """Solids, less a hollow. A part with a CT number displaces the parts before it."""

    name: str
    """The structure's name; empty for tissue that nobody contours."""
    hu: float | None
    solids: tuple[Solid, ...]
    hollow: Solid | None = None
    role: str = "ORGAN"

    def coverage(self, grid: Grid) -> Array:
        coverage = self.solids[0].coverage(grid)
        for solid in self.solids[1:]:
            np.maximum(coverage, solid.coverage(grid), out=coverage)
        return coverage if self.hollow is None else coverage * (1 - self.hollow.coverage(grid))


@dataclass(frozen=True)
class Anatomy:
    """A phantom's recipe. Its first part is the body; the part named PTV holds the isocentre."""

    parts: tuple[Part, ...]
    half_size_mm: Vector3
    """Of the box about the origin that holds the body, as far as it is imaged."""
    origin_mm: Vector3
    """Where the parts' origin lies in patient coordinates."""
