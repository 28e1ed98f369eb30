"""Where the patient lies today, against an earlier CT."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ffmservice.core.arrays import Array
from ffmservice.geometry.case import AIR_HU
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.geometry.pilot import Radiograph
from ffmservice.geometry.resampling import resample
from ffmservice.reconstruction.pilots.matching import Overlay

NEAR_MM = 60.0
_ANYWHERE_MM = 2000.0
_COARSE_MM, _FINE_MM = 9.0, 4.0
_COARSE_PIXEL_MM, _FINE_PIXEL_MM = 6.0, 3.0
_ROUGH_MM = 12.0
_RIM_MM = 18.0
_SOLID_HU = -500.0
_WINDOW_HU = (-400.0, 400.0)
"""Bone then counts as much as skin and lung do, and a couch's thin shell not at all."""
_LEAST_PATH_SHARE = 0.15
_COUCH_MM = 24.0


@dataclass(frozen=True, eq=False)
class Shift:
    mm: Array
    """What was at x in the CT is at x + mm in the pilot."""
    correlation: float

    @property
    def transform(self) -> Array:
        matrix = np.eye(4)
        matrix[:3, 3] = self.mm
        return matrix

    def __str__(self) -> str:
        return "({:.1f}, {:.1f}, {:.1f}) mm".format(*(self.mm.round(1) + 0.0))


def volume_shift(
    ct: Volume,
    today: Volume,
    depth_mm: Volume,
    near: bool,
    voxels_mm: tuple[float, ...] = (_COARSE_MM, _FINE_MM),
) -> Shift:
    """`near` says that the two share a frame of reference, so that the shift is a set-up error."""
    if not (depth_mm.values > 0).any():
        return Shift(np.zeros(3), 0.0)
    axes, field = depth_mm.grid.axes, depth_mm.cropped(depth_mm.values > 0).grid
    ct, today = (_sampled(*each, voxels_mm[-1], axes) for each in ((ct, ct.grid), (today, field)))
    shift_mm = np.zeros(3) if near else _middle(field) - _middle(ct.grid)
    correlation = 0.0
    for voxel_mm in voxels_mm:
        theirs, ours = (_sampled(each, each.grid, voxel_mm, axes) for each in (ct, today))
        trusted = resample(depth_mm, ours.grid, -_RIM_MM) > _RIM_MM
        windowed = (np.clip(each.values, *_WINDOW_HU) for each in (ours, theirs))
        overlay = Overlay(next(windowed), trusted, next(windowed))
        apart_mm = ours.grid.affine[:3, 3] - theirs.grid.affine[:3, 3]
        offset = axes @ (apart_mm - shift_mm) / voxel_mm
        if voxel_mm == voxels_mm[0]:
            offset = overlay.search(offset, (NEAR_MM if near else _ANYWHERE_MM) / voxel_mm)
        offset, correlation = overlay.refine(offset)
        shift_mm = apart_mm - voxel_mm * offset @ axes
    return Shift(shift_mm, correlation)


def rival_correlations(
    ct: Volume, today: Volume, depth_mm: Volume, turns: Sequence[Array]
) -> list[float]:
    """How well `today` roughly matches `ct` anywhere, after each 3 × 3 turn or reflection."""
    axes, middle_mm = depth_mm.grid.axes, _middle(depth_mm.grid)
    ct = _sampled(ct, ct.grid, _ROUGH_MM, axes)
    field = _within(depth_mm.grid, (_ROUGH_MM / 2,) * 3, axes)
    today = Volume(resample(today, field, AIR_HU), field)
    found = []
    for turn in turns:
        matrix = np.eye(4)
        matrix[:3] = np.c_[turn, middle_mm - turn @ middle_mm]
        depth = Volume(resample(depth_mm.moved(matrix), field, -_RIM_MM), field)
        found.append(volume_shift(ct, today.moved(matrix), depth, False, (_ROUGH_MM,)).correlation)
    return found


def body_overlap(ct: Volume, today: Volume, depth_mm: Volume) -> float:
    """Dice's coefficient of what is solid in the two images, where both have measured it."""
    grid = _within(depth_mm.grid, (_COARSE_MM,) * 3, depth_mm.grid.axes)
    slices = ct.grid.to_index(grid.centers_mm())[..., 0]
    shared = (slices >= 0) & (slices <= ct.grid.shape[0] - 1)
    shared &= resample(depth_mm, grid, -_RIM_MM) > _RIM_MM / 2
    theirs, ours = (shared & (resample(each, grid, AIR_HU) > _SOLID_HU) for each in (ct, today))
    return float(2 * (theirs & ours).sum() / max(theirs.sum() + ours.sum(), 1))


def radiograph_shift(ct: Volume, radiographs: tuple[Radiograph, ...], near: bool) -> Shift:
    """Along the rays of a lone radiograph it is zero if `near`, or else centres the patient."""
    ct = _sampled(ct, ct.grid, _FINE_PIXEL_MM, ct.grid.axes)
    shift = Shift(np.zeros(3), 0.0)
    if not near:
        shift = Shift(_middle(radiographs[0].image.grid) - _center_of_mass(ct), 0.0)
    # The magnification depends on the shift along the rays, which only the other view shows.
    for reach_mm in (NEAR_MM if near else _ANYWHERE_MM, NEAR_MM / 2):
        matches = [
            # Files do not say on which side the source was.
            max(
                (_radiograph_match(ct, each, side, shift.mm, reach_mm) for side in (1, -1)),
                key=lambda match: match.correlation,
            )
            for each in radiographs
        ]
        axes = [each.image.grid.axes[1:] for each in radiographs]
        lengths_mm = [own @ (match.mm - shift.mm) for own, match in zip(axes, matches, strict=True)]
        step_mm = np.linalg.lstsq(np.vstack(axes), np.ravel(lengths_mm), rcond=0.2)[0]
        shift = Shift(shift.mm + step_mm, float(np.mean([match.correlation for match in matches])))
    return shift


def _radiograph_match(
    ct: Volume, radiograph: Radiograph, side: int, shift_mm: Array, reach_mm: float
) -> Shift:
    axes, correlation = radiograph.image.grid.axes, 0.0
    projected = _projected(ct, radiograph, side, shift_mm)
    for pixel_mm in (_COARSE_PIXEL_MM, _FINE_PIXEL_MM):
        ours, theirs = _in_pixels(radiograph.image, pixel_mm), _in_pixels(projected, pixel_mm)
        # Seen edge on, a couch outshines the patient, and it does not move with them.
        top = np.percentile(ours.values, 99)
        patient = ours.values[0] > _LEAST_PATH_SHARE * top
        patient = ndimage.binary_opening(patient, iterations=round(_COUCH_MM / pixel_mm))
        trusted = ndimage.binary_dilation(patient, iterations=2)
        overlay = Overlay(ours.values[0], trusted, theirs.values[0])
        apart_mm = ours.grid.affine[:3, 3] - theirs.grid.affine[:3, 3]
        offset = axes[1:] @ (apart_mm - shift_mm) / pixel_mm
        if pixel_mm == _COARSE_PIXEL_MM:
            offset = overlay.search(offset, reach_mm / pixel_mm)
        offset, correlation = overlay.refine(offset)
        shift_mm = apart_mm - pixel_mm * offset @ axes[1:]
    return Shift(shift_mm, correlation)


def _projected(ct: Volume, radiograph: Radiograph, side: int, shift_mm: Array) -> Volume:
    """The CT's shadow, as the radiograph's fan would cast it after the shift."""
    axes = radiograph.image.grid.axes
    layers = _sampled(ct, ct.grid, _FINE_PIXEL_MM, axes)
    fan = 1 + int(np.abs(axes[1:, 2]).argmin())
    density = np.moveaxis(layers.values - np.float32(AIR_HU), fan, 2)
    first_mm = axes @ (layers.grid.affine[:3, 3] + shift_mm - _middle(radiograph.image.grid))
    bins = np.arange(density.shape[2]) + first_mm[fan] / _FINE_PIXEL_MM
    total = np.zeros(density.shape[1:], np.float32)
    for index, layer in enumerate(density):
        depth_mm = side * (first_mm[0] + index * _FINE_PIXEL_MM)
        at = bins * (1 + depth_mm / (radiograph.source_axis_mm or np.inf)) - bins[0]
        low = np.clip(at, 0, len(bins) - 2).astype(int)
        share = np.clip(at - low, 0, 1).astype(np.float32)
        total += layer[:, low] * (1 - share) + layer[:, low + 1] * share
    values = np.moveaxis(total[None], 2, fan)
    return Volume(values, Grid(values.shape, layers.grid.affine))


def _in_pixels(image: Volume, pixel_mm: float) -> Volume:
    grid = _within(image.grid, (image.grid.spacing_mm[0], pixel_mm, pixel_mm), image.grid.axes)
    return Volume(resample(image, grid), grid)


def _sampled(ct: Volume, box: Grid, voxel_mm: float, axes: Array) -> Volume:
    grid = _within(box, (voxel_mm,) * 3, axes)
    return Volume(resample(ct, grid, AIR_HU), grid)


def _within(box: Grid, spacing_mm: tuple[float, ...], axes: Array) -> Grid:
    """Whole voxels only: one that is half outside would look like the end of the patient."""
    size_mm = np.ptp(box.corners_mm() @ axes.T, axis=0)
    slices, rows, columns = np.maximum(size_mm / spacing_mm + 1e-6, 1).astype(int).tolist()
    return Grid.centered((slices, rows, columns), spacing_mm, _middle(box), axes)


def _middle(grid: Grid) -> Array:
    return np.asarray(grid.corners_mm().mean(axis=0))


def _center_of_mass(ct: Volume) -> Array:
    coarse = _sampled(ct, ct.grid, _COARSE_MM, ct.grid.axes)
    solid = np.argwhere(coarse.values > _WINDOW_HU[0])
    return coarse.grid.to_patient(solid.mean(axis=0)) if len(solid) else _middle(ct.grid)
