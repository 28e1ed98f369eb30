"""The part of a reconstructed volume that its scanner really saw."""

import itertools

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError
from ffmservice.geometry.case import AIR_HU
from ffmservice.geometry.grid import Grid, Volume

_SAMPLE_MM = 3.0
_STEPS = np.array(list(itertools.product(range(-4, 5), repeat=2)))


def field_depth_mm(ct: Volume) -> Volume:
    """How far inside the field each point lies, on a coarse grid about the field's centre.

    Files mark no field, but pad it with air. It is taken to be the narrowest stack of discs about
    one axis that holds everything else, so it is found in a CBCT resampled onto a CT's grid too.
    """
    strides = np.maximum(1, _SAMPLE_MM // ct.grid.spacing_mm).astype(int)
    strides[0] = 1
    filled = ct.values[:, :: strides[1], :: strides[2]] > AIR_HU + 1
    slices = np.flatnonzero(filled.any(axis=(1, 2)))
    if not len(slices):
        raise InputError("CT_EMPTY", "The pilot holds only air. Check that its values are in HU.")
    spacing_mm = ct.grid.spacing_mm * strides
    filled = filled[slices[0] : slices[-1] + 1]
    center_mm = _narrowest_center(np.argwhere(filled.any(axis=0)) * spacing_mm[1:])
    sampled_mm = np.indices(filled.shape[1:]).transpose(1, 2, 0) * spacing_mm[1:] - center_mm
    radii_mm = (filled * np.linalg.norm(sampled_mm, axis=-1).astype(np.float32)).max(axis=(1, 2))

    side = 2 * int(radii_mm.max() / _SAMPLE_MM) + 3
    middle = (slices[0] + slices[-1]) / 2, *(center_mm / ct.grid.spacing_mm[1:])
    sizes_mm = spacing_mm[0], _SAMPLE_MM, _SAMPLE_MM
    grid = Grid.centered(
        (len(filled), side, side), sizes_mm, ct.grid.to_patient(middle), ct.grid.axes
    )
    offsets_mm = (np.arange(side) - side // 2) * _SAMPLE_MM
    depth_mm = radii_mm[:, None, None] - np.hypot(offsets_mm[:, None], offsets_mm)
    last_mm = (np.array(ct.grid.shape[1:]) - 1) * ct.grid.spacing_mm[1:]
    rows, columns = (
        np.minimum(at + offsets_mm, last - at - offsets_mm)
        for at, last in zip(center_mm, last_mm, strict=True)
    )
    depth_mm = np.minimum(depth_mm, np.minimum(rows[:, None], columns))
    levels_mm = (np.arange(len(filled)) + 0.5) * spacing_mm[0]
    ends_mm = 3 * np.minimum(levels_mm, levels_mm[::-1])
    return Volume(np.minimum(depth_mm, ends_mm[:, None, None]).astype(np.float32), grid)


def _narrowest_center(points_mm: Array) -> Array:
    """Of the smallest circle around points that are sorted by row."""
    firsts = np.flatnonzero(np.diff(points_mm[:, 0], prepend=-1))
    rim = points_mm[np.r_[firsts, firsts - 1]]
    center = (rim.min(axis=0) + rim.max(axis=0)) / 2
    for step_mm in (16, 6, 2, 0.7, 0.25):
        tried = center + step_mm * _STEPS
        center = tried[np.linalg.norm(rim - tried[:, None], axis=-1).max(axis=1).argmin()]
    return np.asarray(center)
