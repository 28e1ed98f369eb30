"""The patient as the scanner meets them: perhaps moved, perhaps heavier, as water and bone."""

from dataclasses import replace
from typing import Annotated

import numpy as np
from pydantic import Field

from ffmservice.core.arrays import Array, Vector3
from ffmservice.core.settings import Settings
from ffmservice.dose.patient import continued
from ffmservice.geometry.case import AIR_HU, Case, Structure
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.geometry.position import room_axes
from ffmservice.geometry.resampling import resample
from ffmservice.geometry.views import ScanGeometry
from ffmservice.physics.hounsfield import HounsfieldTable

_Shift = Annotated[float, Field(ge=-200, le=200)]
_Turn = Annotated[float, Field(ge=-30, le=30)]
_EMPTY_HU, _TISSUE_HU, _FAT_HU = -990.0, -500.0, -100.0
_THINNEST_BODY_MM = 12.0
_MOST_CONTINUED_MM = 150.0


class Setup(Settings):
    """How today's patient differs from the CT."""

    shift_mm: tuple[_Shift, _Shift, _Shift] = (0.0, 0.0, 0.0)
    """Along the room's X, Y and Z."""
    rotation_deg: tuple[_Turn, _Turn, _Turn] = (0.0, 0.0, 0.0)
    """About the room's X, then Y, then Z, through the isocentre."""
    weight_change_percent: Annotated[float, Field(ge=-30, le=50)] = 0.0
    """Of the body's volume, as a layer of fat gained or of tissue lost under the skin."""

    def transform(self, isocenter_mm: Vector3, position: str) -> Array:
        """4 x 4: where a point of the CT is today."""
        from scipy.spatial.transform import Rotation

        room = room_axes(position)
        turn = room.T @ Rotation.from_euler("xyz", self.rotation_deg, True).as_matrix() @ room
        transform = np.eye(4)
        transform[:3, :3] = turn
        transform[:3, 3] = isocenter_mm - turn @ isocenter_mm + np.array(self.shift_mm) @ room
        return transform

    def patient(self, ct: Volume, isocenter_mm: Vector3, position: str) -> Volume:
        """Today's CT numbers."""
        values = _reweighed(ct, self.weight_change_percent / 100)
        return Volume(values, ct.grid.moved(self.transform(isocenter_mm, position)))

    def structures(self, case: Case, isocenter_mm: Vector3) -> tuple[Structure, ...]:
        """The structures, carried along. The outline does not follow a change of weight."""
        transform = self.transform(isocenter_mm, case.patient.position)
        return tuple(
            replace(
                structure,
                coverage=structure.coverage and structure.coverage.moved(transform),
                points_mm=tuple(
                    (x, y, z)
                    for point in structure.points_mm
                    for x, y, z, _ in [(transform @ (*point, 1)).tolist()]
                ),
            )
            for structure in case.structures
        )


def water_and_bone(
    ct: Volume, table: HounsfieldTable, geometry: ScanGeometry, voxel_mm: float
) -> tuple[Array, Grid]:
    """[2, ...] and its grid, which is parallel to the orbit and holds all that the beam meets."""
    along = geometry.v_axis[0]
    across = np.eye(3)[np.abs(along).argmin()]
    across = across - (across @ along) * along
    across /= np.linalg.norm(across)
    axes = np.array([along, np.cross(along, across), across])
    reach = geometry.v_edges_mm[[0, -1]]
    levels_mm = geometry.source_mm @ along
    low_mm, high_mm = levels_mm.min() + min(reach[0], 0), levels_mm.max() + max(reach[1], 0)

    heights_mm = ct.grid.corners_mm() @ along
    # The beam may leave a tilted CT through its end even where their extents agree.
    slant_mm = np.ptp(heights_mm) - np.abs(ct.grid.axes @ along * _size_mm(ct.grid)).max()
    missing_mm = max(heights_mm.min() - low_mm, high_mm - heights_mm.max()) + slant_mm
    ct = _lengthened(ct, min(missing_mm, _MOST_CONTINUED_MM))
    corners = ct.grid.corners_mm() @ axes.T
    corners[:, 0] = np.clip(corners[:, 0], low_mm, high_mm)
    grid = Grid.enclosing(corners @ axes, voxel_mm, axes)
    shares = table.water_and_bone(ct.values) * (ct.values > _EMPTY_HU)
    return np.stack([resample(Volume(share, ct.grid), grid) for share in shares]), grid


def _size_mm(grid: Grid) -> Array:
    return grid.spacing_mm * grid.shape


def _lengthened(ct: Volume, length_mm: float) -> Volume:
    """The patient goes on unchanged past both ends of the CT."""
    axis = int(np.abs(ct.grid.axes[:, 2]).argmax())
    slices = max(0, int(np.ceil(length_mm / ct.grid.spacing_mm[axis])))
    values = continued(ct.values.swapaxes(0, axis), slices).swapaxes(0, axis)
    affine = ct.grid.affine.copy()
    affine[:3, 3] -= slices * affine[:3, axis]
    return Volume(values, Grid(values.shape, affine))


def _reweighed(ct: Volume, change: float) -> Array:
    if not change:
        return ct.values
    from scipy import ndimage

    axis = int(np.abs(ct.grid.axes[:, 2]).argmax())
    values, spacing_mm = ct.values.swapaxes(0, axis).copy(), ct.grid.spacing_mm.copy()
    spacing_mm[[0, axis]] = spacing_mm[[axis, 0]]
    depth = ndimage.distance_transform_edt
    for plane in values:
        filled = ndimage.binary_fill_holes(plane > _TISSUE_HU)
        core = depth(filled, spacing_mm[1:]) > _THINNEST_BODY_MM
        if not core.any():
            continue
        body = filled & (depth(~core, spacing_mm[1:]) <= _THINNEST_BODY_MM + spacing_mm[1])
        layer = ~filled if change > 0 else body
        distance_mm = depth(~body if change > 0 else body, spacing_mm[1:])[layer]
        nearest = np.argsort(distance_mm, kind="stable")[: round(abs(change) * body.sum())]
        rows, columns = (index[nearest] for index in np.nonzero(layer))
        plane[rows, columns] = _FAT_HU if change > 0 else AIR_HU
    return values.swapaxes(0, axis)
