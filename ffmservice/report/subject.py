"""What the figures share: where to cut the patient, and the plan's maps and sinograms."""

import functools
from dataclasses import dataclass

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.geometry.acquisition import Binning
from ffmservice.geometry.grid import Volume
from ffmservice.geometry.views import ScanGeometry
from ffmservice.planning.result import Plan
from ffmservice.report.scales import Scale, multiples
from ffmservice.report.wording import plain

_SPARE_MM = 22.0


@dataclass(frozen=True, eq=False)
class Pair:
    """One map of both scans, at the plan's dose."""

    plan: Volume
    conventional: Volume


class Subject:
    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.ct, self.roi = plan.ct, plan.roi
        self.acquisition = plan.program.acquisition
        self.is_helix = self.acquisition.scanner.protocol.pitch != 0
        self.binning = Binning(self.acquisition, plan.fields["fluence"].shape)
        self.geometry: ScanGeometry = self.binning.geometry()

    @functools.cached_property
    def conventional_factor(self) -> float:
        """What brings the conventional schedule to the plan's dose, if the tube could not."""
        played = self.plan.exposure(self.plan.baselines["conventional"]).fluence
        return float(self.plan.fields["conventional_fluence"].sum() / played.sum())

    @functools.cached_property
    def dose_mgy(self) -> Pair:
        theirs = self.plan.dose_map_mgy(self.plan.baselines["conventional"])
        scaled = Volume(theirs.values * self.conventional_factor, theirs.grid)
        return Pair(self.plan.dose_map_mgy(), scaled)

    @functools.cached_property
    def noise_hu(self) -> Pair:
        theirs = self.plan.noise_map_hu(self.plan.baselines["conventional"])
        scaled = Volume(theirs.values / np.sqrt(self.conventional_factor), theirs.grid)
        return Pair(self.plan.noise_map_hu(), scaled)

    @functools.cached_property
    def body(self) -> Volume:
        """Where the plan scores any dose."""
        dose = self.dose_mgy.conventional
        return Volume((dose.values > 0) | (self.plan.sensitivity.values > 0), dose.grid)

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
        """The patient's voxels at about the scan range."""
        grid, (low, high) = self.body.grid, self.plan.summary["scan_range_mm"]
        points = grid.to_patient(np.argwhere(self.body.values))
        near = np.abs(points[:, 2] - (low + high) / 2) <= (high - low) / 2 + _SPARE_MM
        return np.vstack([points[near], self.focus_mm])

    @functools.cached_property
    def box_mm(self) -> tuple[Array, Array]:
        """The lowest and the highest corner of what the maps show."""
        points = self.body_points_mm
        return points.min(axis=0) - _SPARE_MM, points.max(axis=0) + _SPARE_MM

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
        label = "Gantry angle of the kV source (°" + (", counted on)" if counts_on else ")")
        return Scale(ends[0], ends[1], label, own_ticks=ticks)
