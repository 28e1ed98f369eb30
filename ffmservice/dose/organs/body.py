"""The patient's shape and skeleton, slice by slice."""

from dataclasses import dataclass

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.dose.organs.contours import Region
from ffmservice.dose.organs.ends import CutEnds
from ffmservice.dose.organs.oriented_ct import OrientedCt, shrunk
from ffmservice.geometry.grid import Grid

_RIM, _LEAST_RIM_SHARE = 0.92, 0.1
_BONE_HU = (100.0, 200.0, 600.0, 1200.0, 2000.0, 2500.0)
_BONE = (0.0, 1.0, 1.0, 1.0, 1.0, 0.0)
_MARROW = (0.0, 1.0, 1.0, 0.2, 0.0, 0.0)


@dataclass(frozen=True, eq=False)
class Body:
    """The patient's voxels, and the ellipse that each slice's section resembles."""

    scan: OrientedCt
    mask: Array
    surface: Array
    bone: Array
    marrow: Array
    """How much each voxel looks like bone, and like the spongy bone that holds marrow: 0 to 1."""
    area_mm2: Array
    back: Array
    left: Array
    """[slices, rows] and [slices, columns]: -1 and 1 are the section's edges."""
    ends: CutEnds
    fills_field_of_view: bool
    """The image may show only some of the section, whose middle is then not the patient's."""

    def extent_mm(self, region: Region) -> Array:
        """The lower and upper end of `region`, measured from the first slice's centre."""
        slices = region.core()[[0, -1]] // self.mask[0].size
        return (slices + np.array([-0.5, 0.5])) * self.scan.grid.spacing_mm[0]


def describe_body(scan: OrientedCt, mask: Array, soft_organs: Array, ct: Grid) -> Body:
    """`soft_organs` marks voxels that are not bone, however much contrast agent they hold."""
    dense = mask & (scan.hu > _BONE_HU[0]) & ~soft_organs
    bone, marrow = np.zeros((2, *mask.shape), np.float32)
    bone[dense] = np.interp(scan.hu[dense], _BONE_HU, _BONE)
    marrow[dense] = np.interp(scan.hu[dense], _BONE_HU, _MARROW)
    _, row_mm, column_mm = scan.grid.spacing_mm
    by_row = mask.sum(axis=2)
    back_mm, depth_mm = _centered(by_row, row_mm)
    left_mm, width_mm = _centered(mask.sum(axis=1), column_mm)
    width_mm = np.minimum(width_mm, 1.7 * depth_mm)  # any more is arms
    area_mm2 = by_row.sum(axis=1) * row_mm * column_mm
    surface = mask & ~shrunk(mask)
    ends = CutEnds.of(scan, mask, ct)
    back, left = back_mm / depth_mm, left_mm / width_mm
    fills = _reaches_rim(scan.grid, surface, ct)
    return Body(scan, mask, surface, bone, marrow, area_mm2, back, left, ends, fills)


def _reaches_rim(grid: Grid, surface: Array, ct: Grid) -> bool:
    """Whether much of the surface is on the CT's edge, or on the circle that its slices hold."""
    across = np.argsort(np.abs(ct.axes[:, 2]))[:2]
    half = np.array(ct.shape)[across] / 2
    indices = ct.to_index(grid.to_patient(np.argwhere(surface)[::7]))[:, across]
    radii = np.linalg.norm((indices + 0.5) / half - 1, axis=1)
    return bool(np.sum(radii > _RIM) > _LEAST_RIM_SHARE * len(radii))


def _centered(counts: Array, step_mm: float) -> tuple[Array, Array]:
    """Positions from each slice's centroid, and the half axis of an ellipse as wide."""
    weights = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    positions = np.arange(counts.shape[1]) * step_mm
    offsets = positions - (weights @ positions)[:, None]
    return offsets, np.maximum(2 * np.sqrt((weights * offsets**2).sum(1, keepdims=True)), step_mm)
