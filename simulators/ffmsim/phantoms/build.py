"""From a recipe to a CT with structures."""

import hashlib
from dataclasses import replace

import numpy as np

from ffmservice.core.arrays import Array, Vector3
from ffmservice.core.errors import InputError, unknown_choice
from ffmservice.geometry.case import AIR_HU, Case, Isocenter, Patient, Sex, Structure
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.geometry.position import room_axes
from ffmsim.phantoms.anatomy import ANATOMIES

PHANTOMS = tuple(ANATOMIES)

_SEX: dict[str, Sex] = {"thorax": "female", "pelvis": "male", "head": "male"}
_AIR_MARGIN_MM = 10.0
_COUCH_GAP_MM, _COUCH_THICKNESS_MM, _COUCH_HU = 4.0, 20.0, -700.0
_VOXEL_RANGE_MM = (0.5, 40.0)
_MOST_VOXELS = 2**26


def phantom(
    name: str = "thorax",
    voxel_mm: float | Vector3 = 3.0,
    position: str = "HFS",
    couch: bool = True,
) -> Case:
    """A made-up patient, imaged as a scanner would store them.

    Args:
        name: thorax, pelvis, head or shepp-logan.
        voxel_mm: One size, or the spacing of slices, rows and columns.
        position: DICOM's Patient Position.
        couch: Whether the CT shows a couch.

    Returns:
        The case. Its target is named PTV, and the point named Isocenter is its centre.

    Raises:
        InputError: The name or the position is unknown, or the voxel size is out of range.
    """
    if name not in ANATOMIES:
        raise unknown_choice("phantom", name, PHANTOMS)
    anatomy = ANATOMIES[name]
    across, along, up = room_axes(position)
    half_width, half_length, half_height = np.abs([across, along, up]) @ anatomy.half_size_mm
    below_mm = couch * (_COUCH_GAP_MM + _COUCH_THICKNESS_MM)
    corner = (half_width + _AIR_MARGIN_MM) * across + (half_height + _AIR_MARGIN_MM) * up
    corner += half_length * along
    grid = _grid(np.array([corner, -corner - below_mm * up]), voxel_mm, [along, -up, across])

    hu = np.full(grid.shape, AIR_HU, np.float32)
    regions: list[tuple[str, str, Array]] = []
    for part in anatomy.parts:
        coverage = part.coverage(grid)
        if part.hu is not None:
            filled = np.nonzero(coverage)
            hu[filled] += coverage[filled] * (part.hu - hu[filled])
            for _, _, earlier in regions[1:]:
                earlier[filled] *= 1 - coverage[filled]
        if part.name:
            regions.append((part.name, part.role, coverage))
    if couch:
        slab = _couch(grid, half_width, half_height + _COUCH_GAP_MM)
        hu += slab * np.float32(_COUCH_HU - AIR_HU)
        regions.append(("Couch", "SUPPORT", slab))

    shift = np.eye(4)
    shift[:3, 3] = anatomy.origin_mm
    grid = grid.moved(shift)
    target = next(part for part in anatomy.parts if part.name == "PTV").solids[0]
    x, y, z = np.add(target.center_mm, anatomy.origin_mm).astype(float).tolist()
    structures = [_structure(label, role, Volume(share, grid)) for label, role, share in regions]
    return Case(
        ct=Volume(hu, grid),
        patient=Patient(
            id=f"FFM-{name.upper()}",
            name=f"Phantom^{name.title()}",
            sex=_SEX.get(name),
            study_uid=_fixed_uid("study", name, position),
            frame_of_reference_uid=_fixed_uid("frame", name, position),
            position=position,
        ),
        structures=(*structures, Structure("Isocenter", points_mm=((x, y, z),), role="ISOCENTER")),
        isocenters=(Isocenter("Isocenter", (x, y, z), "point"),),
    )


def _grid(corners_mm: Array, voxel_mm: float | Vector3, axes: list[Array]) -> Grid:
    spacing = np.broadcast_to(np.asarray(voxel_mm, float), 3)
    least, most = _VOXEL_RANGE_MM
    if np.all((spacing >= least) & (spacing <= most)):
        grid = Grid.enclosing(corners_mm, spacing, np.array(axes))
        if np.prod(grid.shape) <= _MOST_VOXELS:
            return grid
    raise InputError(
        "VOXEL_SIZE_INVALID",
        f"A phantom's voxels must measure {least:g} to {most:g} mm and number at most "
        f"{_MOST_VOXELS:,}. Choose another voxel size.",
    )


def _couch(grid: Grid, half_width_mm: float, depth_mm: float) -> Array:
    """A foam slab whose top lies `depth_mm` below the origin."""

    def span(axis: int, low_mm: float, high_mm: float) -> Array:
        size = grid.spacing_mm[axis]
        centers = grid.affine[:3, 3] @ grid.axes[axis] + size * np.arange(grid.shape[axis])
        shared = np.minimum(centers + size / 2, high_mm) - np.maximum(centers - size / 2, low_mm)
        return np.maximum(shared / size, 0).astype(np.float32)

    section = np.outer(
        span(1, depth_mm, depth_mm + _COUCH_THICKNESS_MM), span(2, -half_width_mm, half_width_mm)
    )
    return np.tile(section, (grid.shape[0], 1, 1))


def _structure(name: str, role: str, coverage: Volume) -> Structure:
    volume_cc = float(coverage.values.sum(dtype=float)) * coverage.grid.voxel_volume_mm3 / 1000
    if volume_cc == 0:
        return Structure(name, role=role)
    cropped = coverage.cropped(coverage.values > 0)
    return Structure(name, replace(cropped, values=cropped.values.copy()), volume_cc, role=role)


def _fixed_uid(*words: str) -> str:
    digest = hashlib.sha256(" ".join(("ffmsim", *words)).encode()).digest()
    return f"2.25.{int.from_bytes(digest[:16])}"
