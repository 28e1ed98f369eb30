"""What the figures share: where to cut the patient, and the plan's maps and sinograms."""

import functools
from dataclasses import dataclass

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.geometry.acquisition import Binning
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.geometry.resampling import resample
from ffmservice.geometry.views import ScanGeometry
from ffmservice.planning.result import Plan
from ffmservice.report.scales import Scale, multiples, ratio
from ffmservice.report.slices import Slice, orthogonal_slices
from ffmservice.report.wording import plain

_SPARE_MM = 22.0
_MOST_PASSED = 0.5


@dataclass(frozen=True, eq=False)
class Pair:
    """One map of the plan and of the scan that it is shown beside."""

    plan: Volume
    baseline: Volume


class Subject:
    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.ct, self.roi = plan.ct, _without_empty_space(plan.roi)
        self.acquisition = plan.program.acquisition
        self.is_helix = self.acquisition.scanner.protocol.pitch != 0
        self.is_modulated = plan.program.device.name != "none"
        self.binning = Binning(self.acquisition, plan.fields["fluence"].shape)
        self.geometry: ScanGeometry = self.binning.geometry()
        self.baseline = "shipped" if "shipped_dose_mgy" in plan.fields else "conventional"
        """Of the maps. Only a plan without a modulator stores the shipped scan's."""
        self.dose_mgy = self._pair("dose_mgy", "dose_affine")
        self.noise_hu = self._pair("noise_hu", "noise_affine")

    def _pair(self, field: str, affine: str) -> Pair:
        fields = self.plan.fields
        grid = Grid(fields[field].shape, fields[affine])
        theirs = fields[f"{self.baseline}_{field}"]
        their_grid = Grid(theirs.shape, fields.get(f"{self.baseline}_{affine}", grid.affine))
        return Pair(Volume(fields[field], grid), Volume(theirs, their_grid))

    @functools.cached_property
    def body(self) -> Volume:
        """Where the plan scores any dose."""
        dose = self.dose_mgy.baseline
        return Volume((dose.values > 0) | (self.plan.sensitivity.values > 0), dose.grid)

    @property
    def noise_ratios(self) -> Array:
        """The plan's noise over the conventional scan's, in each voxel of the scanned body."""
        noise = self.noise_hu
        body = resample(
            Volume(self.body.values.astype(np.float32), self.body.grid), noise.plan.grid
        )
        ratios = ratio(noise.plan.values, noise.baseline.values)
        return ratios[(body >= 0.5) & np.isfinite(ratios)]

    @functools.cached_property
    def focus_mm(self) -> Array:
        """The middle of the scanned part of the ROI, or the nearest point inside it."""
        roi, weights = self.roi, self.plan.voxel_weights
        points = roi.grid.to_patient(np.argwhere(roi.values >= roi.values.max() / 2))
        last = np.array(weights.grid.shape) - 1
        voxels = np.clip(np.round(weights.grid.to_index(points)).astype(int), 0, last)
        scanned = weights.values[tuple(voxels.T)] > 0
        points = points[scanned] if scanned.any() else points
        middle = points.mean(axis=0)
        distances = np.linalg.norm(points - middle, axis=1)
        inside = distances.min() <= roi.grid.spacing_mm.max()
        focus = middle if inside else points[distances.argmin()]
        # A single row images one plane, which the cut must not miss.
        low, high = self.plan.summary["scan_range_mm"]
        return np.r_[focus[:2], np.clip(focus[2], low, high)]

    @functools.cached_property
    def body_points_mm(self) -> Array:
        """The ends of each row of the patient's voxels, at about the scan range."""
        grid, (low, high) = self.body.grid, self.plan.summary["scan_range_mm"]
        points = grid.to_patient(row_ends(self.body.values))
        near = np.abs(points[:, 2] - (low + high) / 2) <= (high - low) / 2 + _SPARE_MM
        return np.vstack([points[near], self.focus_mm])

    @functools.cached_property
    def box_mm(self) -> tuple[Array, Array]:
        """The lowest and the highest corner of what the maps show."""
        points = self.body_points_mm
        return points.min(axis=0) - _SPARE_MM, points.max(axis=0) + _SPARE_MM

    @functools.cached_property
    def map_cuts(self) -> list[Slice]:
        """Axial and coronal. The maps share them, and so their samples."""
        return orthogonal_slices(self.focus_mm, *self.box_mm)[:2]

    @functools.cached_property
    def row(self) -> int:
        """The design sinogram's row that looks through the focus, or a helix's middle row."""
        v_mm = self.geometry.v_mm
        if self.is_helix:
            return len(v_mm) // 2
        return int(np.abs(v_mm - self.geometry.shadows_mm(self.focus_mm[None])[1].mean()).argmin())

    def per_frame_and_mm2(self, field: str) -> Array:
        """A fluence on the detector's plane, as it would be without the patient."""
        frames = self.binning.frames_per_view[:, None, None]
        return self.plan.fields[field] / (frames * self.geometry.bin_area_mm2)

    @functools.cached_property
    def through_patient(self) -> Array:
        """The bins that set a fluence scale. Free bins send far more through the air beside."""
        passed = self.plan.fields["transmission"]
        return passed <= max(_MOST_PASSED, passed.min())

    @property
    def detector_scale(self) -> Scale:
        edges = self.geometry.u_edges_mm
        return Scale(edges[0], edges[-1], "Detector u (mm)")

    def angle_scale(self, most_ticks: int) -> Scale:
        """In the order of the scan. Only a helix's angles count on past 360."""
        ends = self.acquisition.angle_deg(np.array([0, self.acquisition.frame_count]) - 0.5)
        low, high = sorted(ends)
        steps = (
            5,
            10,
            15,
            30,
            45,
            90,
            180,
            *(360 * n * 10**k for k in range(5) for n in (1, 2, 5)),
        )
        step = next(each for each in steps if (high - low) / each <= most_ticks)
        counts_on = high - low > 361
        ticks = tuple(
            (each, plain(each if counts_on else each % 360)) for each in multiples(low, high, step)
        )
        label = "Source angle (°, counted on)" if counts_on else "Source angle (°)"
        return Scale(ends[0], ends[1], label, own_ticks=ticks)


def row_ends(mask: Array) -> Array:
    """The indices at which each row enters and leaves a region. They reach as far as it does."""
    ends = mask.copy()
    ends[..., 1:-1] &= ~(mask[..., :-2] & mask[..., 2:])
    return np.argwhere(ends)


def _without_empty_space(roi: Volume) -> Volume:
    """Each cut then samples only near the ROI. One empty voxel stays on every side."""
    inside, box = np.argwhere(roi.values > 0), np.zeros(roi.grid.shape, bool)
    box[tuple(map(slice, np.maximum(inside.min(axis=0) - 1, 0), inside.max(axis=0) + 2))] = True
    return roi.cropped(box)
