"""Where the beam goes, and how finely the planner samples it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError
from ffmservice.geometry.acquisition import Acquisition, Binning
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.geometry.position import room_axes
from ffmservice.geometry.scanner import Scanner
from ffmservice.planning.model.anatomy import BODY, Anatomy, Sparse
from ffmservice.planning.options import PlanOptions, fine_voxel_mm, is_fine

# Voxels, bins and views are coarsened together: a fine sinogram would overfit a coarse grid.
_BINS_PER_VOXEL = 1.5
_VIEWS_PER_VOXEL = 3.2
_QUICK_VIEWS_PER_VOXEL = 1.6
_QUICK_ROWS = 1.5
"""The fast engine's noise changes slowly along the patient, so its rows can be taller."""
SOLID_HU = -850.0
_MOST_BINS = 12_000_000
_MOST_FRAMES = 200_000
_SHORTEST_RANGE_MM = 0.5
_HELIX_REACH_MM = 300.0
_FEW_VIEWS = 64
_SAMPLE = 20_000


def aim(acquisition: Acquisition, anatomy: Anatomy, options: PlanOptions) -> Acquisition:
    """Collimate to the scan range that was given, or else to the ROI and what must be seen."""
    acquisition = _collimate(acquisition, *_wanted_range_mm(acquisition, anatomy, options))
    scanner = acquisition.scanner
    spare_mm = anatomy.hu.grid.spacing_mm[0] / 2
    start_mm, end_mm = acquisition.field_mm
    # A fan that is thinner than a voxel may pass between the centres of two.
    thin = end_mm - start_mm < 2 * spare_mm and not scanner.protocol.pitch
    widened = replace(acquisition, field_mm=(start_mm - thin * spare_mm, end_mm + thin * spare_mm))
    if not always_seen(widened, anatomy.points_mm(anatomy.roi)).any():
        raise InputError(
            "ROI_OUTSIDE_FIELD",
            "All of the ROI lies outside the field of view or the scan range. Check the couch, "
            "move the isocentre with --isocenter, or choose another scanner or range.",
        )
    heights_mm, radii_mm = cylinder_mm(
        acquisition, anatomy.points_mm(Sparse.of(anatomy.body), _SAMPLE)
    )
    low_mm, high_mm = reach_mm(acquisition, 0.0)
    radius_mm = radii_mm[
        (heights_mm >= low_mm - spare_mm) & (heights_mm <= high_mm + spare_mm)
    ].max(initial=0)
    orbits_mm = {
        "source": scanner.source_axis_mm,
        "detector": scanner.source_detector_mm - scanner.source_axis_mm,
    }
    for name, orbit_mm in orbits_mm.items():
        if radius_mm >= orbit_mm:
            raise InputError(
                "SCANNER_HITS_PATIENT",
                f"The {name} turns {orbit_mm:.0f} mm from the axis, and the patient reaches "
                f"{radius_mm:.0f} mm. Check the isocentre, source_axis_mm and source_detector_mm.",
            )
    return acquisition


def at_full_length(acquisition: Acquisition, scanner: Scanner) -> Acquisition:
    """`scanner` as it is shipped, at the same place. A helix has no length of its own."""
    half_mm = scanner.beam_length_mm / 2
    return replace(
        acquisition,
        scanner=scanner,
        field_mm=_rounded(scanner.collimated_mm(-half_mm, half_mm))
        if not scanner.protocol.pitch
        else acquisition.field_mm,
    )


def _wanted_range_mm(
    acquisition: Acquisition, anatomy: Anatomy, options: PlanOptions
) -> tuple[float, float]:
    def heights_mm(z_mm: Sequence[float]) -> Array:
        return np.sort((np.array(z_mm) - acquisition.isocenter_mm[2]) / acquisition.grid_axes[0, 2])

    if options.scan_range_mm:
        low, high = heights_mm(options.scan_range_mm)
        if high - low < _SHORTEST_RANGE_MM:
            raise InputError(
                "SETTINGS_INVALID",
                f"scan_range_mm must be at least {_SHORTEST_RANGE_MM:g} mm long.",
            )
        return low, high
    half_voxel_mm = anatomy.hu.grid.spacing_mm[0] / 2
    heights, _ = cylinder_mm(acquisition, anatomy.points_mm(anatomy.roi))
    spare_mm = options.scan_margin_mm + half_voxel_mm
    ends = heights_mm(anatomy.facts.ct_z_mm)
    wanted = np.clip([heights.min() - spare_mm, heights.max() + spare_mm], *ends)
    targets = np.concatenate([anatomy.points_mm(each) for each in anatomy.targets.values()])
    low, high = _covering_range_mm(acquisition, targets, half_voxel_mm)
    for name in options.see:
        points_mm = anatomy.points_mm(anatomy.regions[name])
        if fits_in_length(acquisition, name, points_mm):
            first, last = _covering_range_mm(acquisition, points_mm, half_voxel_mm)
            low, high = min(low, first), max(high, last)
    return min(low, wanted[0]), max(high, wanted[1])


def fits_in_length(acquisition: Acquisition, name: str, points_mm: Array) -> bool:
    """Whether one scan could hold a structure. A longer one, like the spine, is seen at the ROI."""
    scanner = acquisition.scanner
    longest_mm = _HELIX_REACH_MM if scanner.protocol.pitch else scanner.beam_length_mm
    return name.casefold() != BODY and np.ptp(cylinder_mm(acquisition, points_mm)[0]) <= longest_mm


def cylinder_mm(acquisition: Acquisition, points_mm: Array) -> tuple[Array, Array]:
    """Each point's height along the rotation axis, and its distance from the orbit's centre."""
    across, along, up = acquisition.gantry_axes
    offsets = points_mm - np.array(acquisition.isocenter_mm)
    heights = offsets @ along
    if acquisition.scanner.protocol.pitch:
        couch_axis = room_axes(acquisition.patient_position)[1]
        offsets = offsets - heights[..., None] * couch_axis / (couch_axis @ along)
    return heights, np.hypot(offsets @ across, offsets @ up)


def _collimate(acquisition: Acquisition, low: float, high: float) -> Acquisition:
    """Set the collimator, or a helix's travel, for a range of heights along the rotation axis."""
    scanner = acquisition.scanner
    half_mm = scanner.beam_length_mm / 2
    if scanner.protocol.pitch:
        # The couch starts and ends where the widest part of the cone leaves the range.
        overrun_mm = half_mm * (1 + scanner.field_of_view_mm / 2 / scanner.source_axis_mm)
        per_height = 1 / math.cos(math.radians(scanner.protocol.tilt_deg))
        travel = -(high + overrun_mm) * per_height, -(low - overrun_mm) * per_height
        helix = replace(acquisition, field_mm=(-half_mm, half_mm), travel_mm=_rounded(travel))
        if helix.frame_count > _MOST_FRAMES:
            raise InputError(
                "SCAN_TOO_LARGE",
                f"The helix needs {helix.frame_count} frames, and the limit is {_MOST_FRAMES}. "
                "Shorten the scan range or raise the pitch.",
            )
        return helix
    if low >= half_mm or high <= -half_mm:
        raise InputError(
            "ROI_OUTSIDE_FIELD",
            f"The scan range lies {min(abs(low), abs(high)):.0f} mm from the isocentre, and the "
            f"beam of {scanner.name} reaches {half_mm:.0f} mm. Move it with --isocenter.",
        )
    return replace(acquisition, field_mm=_rounded(scanner.collimated_mm(low, high)))


def _covering_range_mm(
    acquisition: Acquisition, points_mm: Array, spare_mm: float
) -> tuple[float, float]:
    """The heights at the axis for which the cone holds all the points, in every view."""
    heights, radii = cylinder_mm(acquisition, points_mm)
    scanner = acquisition.scanner
    if not scanner.protocol.pitch:
        nearer = np.minimum(radii, scanner.field_of_view_mm / 2) / scanner.source_axis_mm
        heights = np.r_[heights / (1 - nearer), heights / (1 + nearer)]
    return float(heights.min() - spare_mm), float(heights.max() + spare_mm)


def reach_mm(acquisition: Acquisition, radius_mm: float) -> tuple[float, float]:
    """The heights that the beam touches within `radius_mm` of the axis."""
    scanner = acquisition.scanner
    spread = radius_mm / scanner.source_axis_mm
    edges = np.outer(acquisition.field_mm, (1 - spread, 1 + spread))
    couch = -np.array(acquisition.travel_mm) * math.cos(math.radians(scanner.protocol.tilt_deg))
    return float(edges.min() + couch.min()), float(edges.max() + couch.max())


def scanned_z_mm(acquisition: Acquisition) -> Array:
    """The ends of the beam on the rotation axis, in the patient's z and in the axis's order."""
    heights_mm = np.array(reach_mm(acquisition, 0.0))
    return acquisition.isocenter_mm[2] + acquisition.grid_axes[0, 2] * heights_mm


def always_seen(acquisition: Acquisition, points_mm: Array) -> Array:
    """Which points lie inside the field of view and the scan range."""
    scanner = acquisition.scanner
    heights, radii = cylinder_mm(acquisition, points_mm)
    nearer = radii / scanner.source_axis_mm
    start, end = acquisition.field_mm
    if scanner.protocol.pitch:
        first, last = reach_mm(replace(acquisition, field_mm=(0.0, 0.0)), 0.0)
        low, high = first + end * (1 + nearer), last + start * (1 + nearer)
    else:
        low, high = start + abs(start) * nearer, end - abs(end) * nearer
    return (radii <= scanner.field_of_view_mm / 2) & (heights >= low) & (heights <= high)


def design_binning(
    acquisition: Acquisition, hu: Volume, options: PlanOptions, few_views: bool = False
) -> Binning:
    """`few_views` do for a steady beam, and for ranking."""
    scanner, protocol = acquisition.scanner, acquisition.scanner.protocol
    voxel_mm = options.design_voxel_mm
    bin_mm = voxel_mm / _BINS_PER_VOXEL
    row_mm = bin_mm if is_fine(options) else _QUICK_ROWS * bin_mm
    width_mm = np.ptp(scanner.detector.u_range_mm) / scanner.magnification
    columns = int(np.clip(round(width_mm / bin_mm), 8, scanner.detector.columns))
    rows = int(np.clip(round(np.ptp(acquisition.field_mm) / row_mm), 1, scanner.detector.rows))
    # What lies outside the field of view is unknown too, and aliases if the views are too few.
    rows_and_columns = np.argwhere((hu.values > SOLID_HU).any(axis=0))
    middle = np.full((len(rows_and_columns), 1), (hu.grid.shape[0] - 1) / 2)
    _, radii_mm = cylinder_mm(acquisition, hu.grid.to_patient(np.c_[middle, rows_and_columns]))
    across_mm = np.clip(2 * radii_mm.max(), scanner.field_of_view_mm, 2 * scanner.field_of_view_mm)
    # A small field gains nothing from fine voxels, but its gains fall by 1% without their views.
    per_voxel = _VIEWS_PER_VOXEL if is_fine(options) else _QUICK_VIEWS_PER_VOXEL
    views_per_turn = max(32, per_voxel * across_mm / fine_voxel_mm(options))
    views_per_turn = min(views_per_turn, _FEW_VIEWS) if few_views else views_per_turn
    frames_per_view = max(1, protocol.frames * 360 / abs(protocol.arc_deg) / views_per_turn)
    if abs(frames_per_view / round(frames_per_view) - 1) < 0.12:
        frames_per_view = round(frames_per_view)
    elif frames_per_view < 3:  # views of one and two frames in turn would make the controls zigzag
        frames_per_view = math.floor(frames_per_view)
    views = round(acquisition.frame_count / frames_per_view)
    if views * rows * columns > _MOST_BINS:
        raise InputError(
            "SCAN_TOO_LARGE",
            f"Voxels of {voxel_mm:.1f} mm need {views * rows * columns} design bins, and the limit "
            f"is {_MOST_BINS}. Raise --voxel-mm or shorten the scan range.",
        )
    return Binning(acquisition, (views, rows, columns))


def design_grid(acquisition: Acquisition, hu: Volume, options: PlanOptions) -> Grid:
    """The unknowns: all of the patient and the couch that the beam touches."""
    axes, voxel_mm = acquisition.grid_axes, options.design_voxel_mm
    box = Grid.enclosing(hu.grid.corners_mm(), voxel_mm, axes)
    center_mm = box.to_patient((np.array(box.shape) - 1) / 2)
    height_mm, off_axis_mm = cylinder_mm(acquisition, center_mm)
    low, high = reach_mm(acquisition, float(off_axis_mm + max(box.shape[1:]) * voxel_mm / 2))
    # A slice lies in the middle of the field, so that even a single row sees one.
    middle_mm = float(np.mean(acquisition.field_mm) - np.mean(acquisition.travel_mm))
    slices = 2 * round(max(middle_mm - low, high - middle_mm) / voxel_mm) + 1
    center_mm = center_mm + (middle_mm - height_mm) * axes[0]
    return Grid.centered(
        (slices, box.shape[1], box.shape[2]), np.full(3, voxel_mm), center_mm, axes
    )


def _rounded(ends_mm: tuple[float, float]) -> tuple[float, float]:
    return round(float(ends_mm[0]), 3), round(float(ends_mm[1]), 3)
