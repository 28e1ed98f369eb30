"""What the structure set says of each tissue, on the scan's grid."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.dose.organs.grammar import Side
from ffmservice.dose.organs.naming import Assignment
from ffmservice.dose.organs.oriented_ct import OrientedCt
from ffmservice.dose.organs.tissues import WHOLE_PARTS
from ffmservice.geometry.case import Structure
from ffmservice.geometry.grid import Volume


@dataclass(frozen=True, eq=False)
class Region:
    """Flat indices into the scan in rising order, and the share of each voxel inside."""

    voxels: Array
    shares: Array

    @classmethod
    def of(cls, coverage: Array) -> "Region":
        voxels = np.flatnonzero(coverage > 1e-6)
        return cls(voxels, coverage.ravel()[voxels].astype(np.float32))

    def mass_kg(self, scan: OrientedCt) -> float:
        return float(np.sum(self.shares * scan.mass_kg.ravel()[self.voxels], dtype=float))

    def within(self, mask: Array) -> "Region":
        keep = mask.ravel()[self.voxels]
        return Region(self.voxels[keep], self.shares[keep])

    def core(self) -> Array:
        """The voxels that are mostly inside, or the fullest ones of a tiny region."""
        return self.voxels[self.shares >= 0.5 * self.shares.max(initial=0)]


@dataclass(frozen=True, eq=False)
class Contour:
    """A structure that stands for a tissue, or for a part or one side of it."""

    name: str
    tissue: str
    region: Region
    volume_cc: float
    """All of it, also what lies beyond the scan."""
    part: str = ""
    side: Side = "both"
    by_user: bool = False

    @property
    def is_piece(self) -> bool:
        return self.part not in WHOLE_PARTS


def volume_cc(coverage: Volume) -> float:
    return float(coverage.values.sum(dtype=float)) * coverage.grid.voxel_volume_mm3 / 1000


def organ_contours(
    scan: OrientedCt, structures: Sequence[Structure], assignments: Sequence[Assignment]
) -> dict[int, Contour]:
    """The structures that have a tissue, by their index."""
    return {
        index: Contour(
            structure.name,
            match.tissue,
            Region.of(scan.covered(structure.coverage)),
            volume_cc(structure.coverage),
            match.part,
            match.side,
            match.by_user,
        )
        for index, (structure, match) in enumerate(zip(structures, assignments, strict=True))
        # A contour of the skin is as often the whole body, so skin always comes from the CT.
        if match.tissue and match.tissue != "skin" and structure.coverage is not None
    }


def mask_of(
    kind: str, scan: OrientedCt, structures: Sequence[Structure], assignments: Sequence[Assignment]
) -> Array:
    """The voxels mostly inside a structure of this kind."""
    mask = np.zeros(scan.grid.shape, bool)
    for structure, match in zip(structures, assignments, strict=True):
        if match.kind == kind and structure.coverage is not None:
            mask |= scan.covered(structure.coverage) > 0.5
    return mask


def union(regions: Sequence[Region], scan: OrientedCt) -> Array:
    """The share of each voxel inside any region. What is drawn twice counts once."""
    shares = np.zeros(scan.hu.size, np.float32)
    for region in regions:
        shares[region.voxels] = np.maximum(shares[region.voxels], region.shares)
    return shares.reshape(scan.grid.shape)
