"""An earlier CT, brought up to date by today's pilot."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError
from ffmservice.core.warnings import CodedWarning, code_of
from ffmservice.geometry.case import AIR_HU, Case
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.geometry.pilot import SOURCE_UNCHECKED, TRUNCATED, Pilot
from ffmservice.geometry.resampling import resample
from ffmservice.geometry.views import ScanGeometry
from ffmservice.reconstruction.pilots.agreement import (
    LEAST_CORRELATION,
    RIGID_CORRELATION,
    USUAL_OVERLAP,
    Match,
    check_projections,
)
from ffmservice.reconstruction.pilots.field import field_depth_mm
from ffmservice.reconstruction.pilots.shift import (
    Shift,
    body_overlap,
    radiograph_shift,
    volume_shift,
)

_LEAST_SHIFT_MM = 1.0
_FINEST_MM = 2.0
_COMPARED_MM = 4.0
_FEATHER_MM = (4.0, 12.0)
_SHADING_MM = 16.0
_SOFT_HU = (-200.0, 200.0)
_SOLID_HU = -500.0
_CHANGE_HU = (150.0, 300.0)
"""A smaller difference than the first is noise; a larger one than the second is real."""


@dataclass(frozen=True, eq=False)
class Today:
    """A pilot of any kind, ready to be compared with a CT."""

    hu: Volume
    pilot: Pilot
    depth_mm: Volume | None
    """None for localizers, which measure no voxel."""

    @classmethod
    def of(cls, hu: Volume, pilot: Pilot) -> "Today":
        if pilot.radiographs:
            return cls(hu, pilot, None)
        depth_mm = pilot.depth_mm or field_depth_mm(hu)
        # Reading a large volume once is most of the work.
        spacing_mm = np.maximum(hu.grid.spacing_mm, _FINEST_MM)
        grid = Grid.enclosing(depth_mm.grid.corners_mm(), spacing_mm, hu.grid.axes)
        return cls(Volume(resample(hu, grid, AIR_HU), grid), pilot, depth_mm)

    def match(self, ct: Volume, near: bool) -> Match:
        """`near` says that both are in one frame of reference."""
        if self.depth_mm is None:
            return Match(radiograph_shift(ct, self.pilot.radiographs, near), None)
        shift = volume_shift(ct, self.hu, self.depth_mm, near)
        return Match(shift, body_overlap(ct.moved(shift.transform), self.hu, self.depth_mm))

    def check_placed(self, ct: Volume, title: str) -> list[str]:
        """Warnings about a CT that the clinic has laid on the pilot. Raises `InputError`."""
        if self.depth_mm is None:
            return []
        if self.pilot.kind == "projections":
            check_projections(ct, self.hu, self.depth_mm, self.match(ct, True), True, title)
        return _about_body(body_overlap(ct, self.hu, self.depth_mm), title)

    def accepted_shift(self, ct: Volume, near: bool, title: str) -> tuple[Shift, list[str]]:
        """The shift to apply to the CT called `title`, and what the user should know of it.

        Raises `InputError` if the pilot does not show that CT's patient.
        """
        match = self.match(ct, near)
        if self.depth_mm is not None and self.pilot.kind == "projections":
            check_projections(ct, self.hu, self.depth_mm, match, near, title)
        if match.bodies_differ or (match.failed and not near):
            raise InputError(
                "PILOT_UNMATCHED",
                f"The pilot matches no place in {title} {match}. Check the patient's position, "
                "and that both show the same part of the same patient.",
            )
        shift, notes = self._applied(match.shift, near, title)
        return shift, [*notes, *_about_body(match.overlap, title)]

    def _applied(self, shift: Shift, near: bool, title: str) -> tuple[Shift, list[str]]:
        none, score = replace(shift, mm=np.zeros(3)), f"(correlation {shift.correlation:.2f})"
        if shift.correlation < LEAST_CORRELATION:
            how = "only the outline of" if self.pilot.kind == "projections" else "no place in"
            return none, [
                CodedWarning(
                    "PILOT_UNMATCHED",
                    f"The pilot matches {how} {title} {score}. They share a frame of reference, "
                    "so no shift was applied.",
                )
            ]
        if near and np.linalg.norm(shift.mm) < _LEAST_SHIFT_MM:
            return none, []
        weak = shift.correlation < RIGID_CORRELATION
        # A clinic puts a volume into the CT's frame by its own match, often on the target alone.
        if weak and near and self.pilot.kind in ("ct", "cbct") and self.pilot.align == "auto":
            return none, [
                CodedWarning(
                    "PILOT_TAKEN_AS_ALIGNED",
                    f"The pilot shares the frame of reference of {title}, and was taken to be "
                    f"aligned with it. The images suggest a shift of {shift}, but weakly {score}; "
                    "--pilot-set align=always applies it.",
                )
            ]
        note = (
            f"The pilot shows the patient shifted by {shift} from {title}. The structures were "
            "moved with the patient."
        )
        note += " If the two are aligned already, give --pilot-set align=never." * near
        notes: list[str] = [CodedWarning("PILOT_SHIFTED", note)]
        if weak:
            notes.append(
                CodedWarning(
                    "PILOT_MATCH_WEAK",
                    f"The match with {title} is weak {score}. Check the ROI in the report.",
                )
            )
        if len(self.pilot.radiographs) == 1:
            notes.append(
                CodedWarning(
                    "PILOT_ONE_LOCALIZER", "One localizer cannot show a shift along its own rays."
                )
            )
        return shift, notes

    def filled_in(self, ct: Volume) -> Volume:
        """`updated`, on a grid that also holds all that the pilot sees beyond the CT."""
        if self.depth_mm is None:
            return ct
        axes, spacing_mm = ct.grid.axes, np.maximum(ct.grid.spacing_mm, _FINEST_MM)
        size_mm = ct.grid.spacing_mm * ct.grid.shape
        slices, rows, columns = np.maximum(1, np.round(size_mm / spacing_mm)).astype(int).tolist()
        shape = slices, rows, columns
        grid = Grid.centered(shape, size_mm / shape, ct.grid.corners_mm().mean(axis=0), axes)
        values = resample(ct, grid, AIR_HU)
        solid = resample(self.hu, self.depth_mm.grid, AIR_HU) > _SOLID_HU
        solid &= self.depth_mm.values > _FEATHER_MM[1]
        if solid.any():
            corners = grid.to_index(self.depth_mm.cropped(solid).grid.corners_mm())
            more = np.stack([-corners.min(axis=0), corners.max(axis=0) + 1 - shape], axis=1)
            more = np.maximum(more, 0).astype(int)
            values = np.pad(values, (more[0], (0, 0), (0, 0)), mode="edge")
            values = np.pad(values, ((0, 0), *more[1:]), constant_values=AIR_HU)
            affine = grid.affine.copy()
            affine[:3, 3] = grid.to_patient(-more[:, 0])
            grid = Grid(values.shape, affine)
        return self.updated(Volume(values, grid))[0]

    def updated(self, *cts: Volume) -> list[Volume]:
        """Each of `cts`, which show one image already shifted, with the pilot's changes."""
        if self.depth_mm is None:
            return list(cts)
        exact = self.pilot.kind == "ct"
        spacing_mm = np.maximum(self.hu.grid.spacing_mm, 0 if exact else _COMPARED_MM)
        grid = Grid.enclosing(self.hu.grid.corners_mm(), spacing_mm, self.hu.grid.axes)
        today = resample(self.hu, grid, AIR_HU)
        share = _ramp(resample(self.depth_mm, grid), *_FEATHER_MM)
        if not exact:
            today, changed = _changes(today, resample(cts[0], grid, AIR_HU), share, grid)
            share *= changed
        return [
            Volume(
                (1 - resample(Volume(share, grid), ct.grid)) * ct.values
                + resample(Volume(share * today, grid), ct.grid),
                ct.grid,
            )
            for ct in cts
        ]


def standing(case: Case) -> list[str]:
    """The warnings about a pilot that still hold once a CT has filled it in."""
    if case.pilot.radiographs:
        return [each for each in case.warnings if "localizer" not in each]
    return [
        each
        for each in case.warnings
        if TRUNCATED not in each and code_of(each) != SOURCE_UNCHECKED
    ]


def translated(case: Case, shift_mm: Array) -> Case:
    """A pilot's images, beams and isocentre, moved into another frame."""
    transform, pilot = Shift(shift_mm, 1.0).transform, case.pilot

    def beam(geometry: ScanGeometry) -> ScanGeometry:
        source_mm, origin_mm = geometry.source_mm + shift_mm, geometry.origin_mm + shift_mm
        return replace(geometry, source_mm=source_mm, origin_mm=origin_mm)

    x, y, z = np.round((pilot.isocenter_mm or (0, 0, 0)) + shift_mm, 2).tolist()
    pilot = replace(
        pilot,
        depth_mm=pilot.depth_mm and pilot.depth_mm.moved(transform),
        radiographs=tuple(
            replace(each, image=each.image.moved(transform)) for each in pilot.radiographs
        ),
        isocenter_mm=pilot.isocenter_mm and (x, y, z),
        exposures=tuple(
            replace(e, geometry=e.geometry and beam(e.geometry)) for e in pilot.exposures
        ),
    )
    return replace(case, ct=case.ct.moved(transform), pilot=pilot)


def _about_body(overlap: float | None, title: str) -> list[str]:
    if overlap is None or overlap >= USUAL_OVERLAP:
        return []
    return [
        CodedWarning(
            "PILOT_BODY_DIFFERS",
            f"The body in the pilot overlaps that in {title} by only {overlap:.0%}. "
            "Check the alignment and the ROI in the report.",
        )
    ]


def _changes(today: Array, earlier: Array, seen: Array, grid: Grid) -> tuple[Array, Array]:
    """A cone beam's image without its shading, and where it tells of other tissue than the CT.

    Its numbers are less true than the CT's, so it only decides between air, lung and tissue.
    """
    low, high = _SOFT_HU
    soft = seen * ((earlier > low) & (earlier < high) & (today > _SOLID_HU))
    sigma = _SHADING_MM / grid.spacing_mm
    excess, support = (
        ndimage.gaussian_filter(each, sigma, truncate=2.5)
        for each in (soft * (today - earlier), soft)
    )
    shading = excess / (support + np.float32(0.01))
    today = (today - AIR_HU) / np.maximum(1 - shading / AIR_HU, 0.3) + AIR_HU
    today = np.minimum(today, np.maximum(earlier, 0))
    difference = np.minimum(today, 0) - np.minimum(earlier, 0)
    changed = _ramp(np.abs(ndimage.gaussian_filter(difference, 0.8)), *_CHANGE_HU)
    return today, changed


def _ramp(values: Array, start: float, end: float) -> Array:
    return np.asarray(np.clip((values - start) / (end - start), 0, 1), np.float32)
