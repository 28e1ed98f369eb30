"""Where the CT ends and the patient goes on."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.dose.organs.oriented_ct import OrientedCt
from ffmservice.geometry.grid import Grid

_GAP_MM = 4.0
"""Contours often stop a slice short of the end that cuts their organ."""
_BLUNT_MM = (10.0, 40.0)
_BLUNT_SHARE = 0.7
"""An end is a cut if its first length holds this share of the volume per mm of its second."""
_MOST_SAMPLES = 50_000


@dataclass(frozen=True, eq=False)
class CutEnds:
    """The planes that cut the body, parallel to the CT's slices; infinite at a natural end."""

    grid: Grid
    normal: Array
    """Towards the head."""
    offsets_mm: tuple[float, float]
    """Along the normal: the lower plane, then the upper."""
    z_mm: tuple[float | None, float | None]
    """Their z in the middle of the body."""

    @classmethod
    def of(cls, scan: OrientedCt, body: Array, ct: Grid) -> Self:
        """A CBCT padded with empty slices cuts the body well inside its grid, but bluntly."""
        normals = np.linalg.inv(ct.affine[:3, :3])
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        normal = normals[np.abs(normals[:, 2]).argmax()]
        normal = normal * np.sign(normal[2])
        points_mm = _sample_mm(scan.grid, np.flatnonzero(body))
        center_mm, step_mm = points_mm.mean(axis=0), float(scan.grid.spacing_mm[0])
        offsets_mm, z_mm = [], []
        for outwards in (-1, 1):
            along_mm = outwards * (points_mm @ normal)
            end_mm = along_mm.max() + step_mm / 2
            ct_end_mm = (outwards * (ct.corners_mm() @ normal)).max()
            if ct_end_mm - end_mm < _GAP_MM + step_mm:
                end_mm = ct_end_mm
            elif not _is_blunt(end_mm - along_mm, step_mm):
                end_mm = np.inf
            offsets_mm.append(float(outwards * end_mm))
            rise_mm = (offsets_mm[-1] - center_mm @ normal) / normal[2]
            z_mm.append(float(center_mm[2] + rise_mm) if np.isfinite(end_mm) else None)
        return cls(scan.grid, normal, (offsets_mm[0], offsets_mm[1]), (z_mm[0], z_mm[1]))

    def cut(self, voxels: Array) -> tuple[bool, bool]:
        """Whether the lower and the upper end cut the region with these flat indices."""
        along_mm = _sample_mm(self.grid, voxels) @ self.normal
        reach_mm = _GAP_MM + self.grid.spacing_mm[0]
        low_mm, high_mm = self.offsets_mm
        return bool(along_mm.min() - low_mm < reach_mm), bool(high_mm - along_mm.max() < reach_mm)


def _sample_mm(grid: Grid, voxels: Array) -> Array:
    chosen = voxels[:: 1 + len(voxels) // _MOST_SAMPLES]
    return grid.to_patient(np.stack(np.unravel_index(chosen, grid.shape), axis=1))


def _is_blunt(depths_mm: Array, step_mm: float) -> bool:
    near, far = (max(1, round(length_mm / step_mm)) * step_mm for length_mm in _BLUNT_MM)
    return bool(np.sum(depths_mm < near) / near > _BLUNT_SHARE * np.sum(depths_mm < far) / far)
