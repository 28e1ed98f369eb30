"""From parallel 2D images, however they are spaced or sheared, to a regular volume."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError
from ffmservice.core.warnings import CodedWarning
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.intake import limits

SAME_PLACE_MM = 0.02
_SPACING_TOLERANCE = 0.05
"""How far a slice may lie from its even place, as a share of the spacing. Exports round."""
_SHEAR_TOLERANCE_PIXELS = 0.25
_WIDEST_GAP_MM = 15.0


@dataclass(frozen=True, eq=False)
class Plane:
    """The place of a 2D image."""

    origin_mm: Array
    """The centre of the first pixel."""
    axes: Array
    """[2, 3]: the directions in which the row index and the column index grow."""
    spacing_mm: Array
    shape: tuple[int, int]

    @property
    def normal(self) -> Array:
        normal = np.cross(self.axes[1], self.axes[0])
        return np.asarray(normal / np.linalg.norm(normal))

    def stacks_with(self, other: "Plane") -> bool:
        return bool(
            self.shape == other.shape
            and np.abs(self.axes - other.axes).max() < 1e-3
            and np.abs(self.spacing_mm / other.spacing_mm - 1).max() < 1e-3
        )

    def grid(self, slices: int, step_mm: float) -> Grid:
        """The grid whose first slice is this plane."""
        affine = np.eye(4)
        affine[:3, 0] = self.normal * step_mm
        affine[:3, 1:3] = self.axes.T * self.spacing_mm
        affine[:3, 3] = self.origin_mm
        return Grid((slices, *self.shape), affine)


def by_depth(depths_mm: Array, tolerance_mm: float = SAME_PLACE_MM) -> list[Array]:
    """The indices of `depths_mm`, grouped by place, from the lowest place up."""
    order = np.argsort(depths_mm, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(depths_mm[order]) > tolerance_mm) + 1)


class Stack:
    """Planes at distinct, rising depths, and the regular grid that holds them."""

    def __init__(self, planes: Sequence[Plane], title: str, lone_thickness_mm: float = 1.0) -> None:
        first = planes[0]
        offsets_mm = np.array([plane.origin_mm for plane in planes]) - first.origin_mm
        self._title = title
        self._first = first
        self.depths_mm = offsets_mm @ first.normal
        self._gaps_mm = np.diff(self.depths_mm)
        slices, step_mm = self._spacing() if len(planes) > 1 else (1, lone_thickness_mm)
        self._even = slices == len(planes) and self._is_even()

        shifts = offsets_mm @ first.axes.T / first.spacing_mm
        self._sheared = bool(np.abs(shifts).max() > _SHEAR_TOLERANCE_PIXELS)
        shifts *= self._sheared
        corner = np.floor(shifts.min(axis=0) + 1e-3)
        self._shifts = np.maximum(shifts - corner, 0)
        rows, columns = (first.shape + np.ceil(self._shifts.max(axis=0))).astype(int).tolist()
        origin_mm = first.origin_mm + (corner * first.spacing_mm) @ first.axes
        self.grid = Plane(origin_mm, first.axes, first.spacing_mm, (rows, columns)).grid(
            slices, step_mm
        )

    def check(self) -> None:
        """Refuse a stack that is too large, or has a gap too wide to bridge."""
        slices, rows, columns = self.grid.shape
        limits.check_limit(
            f"The number of voxels in {self._title}",
            max(slices, len(self.depths_mm)) * rows * columns,
            limits.MAX_VOXELS,
            "Export it cropped or with larger voxels.",
        )
        if len(self._gaps_mm) < 2:
            return
        usual_mm, widest = _lower_median(self._gaps_mm), int(self._gaps_mm.argmax())
        if self._gaps_mm[widest] > max(_WIDEST_GAP_MM, 2.5 * usual_mm):
            raise InputError(
                "SLICES_MISSING",
                f"Slices are missing from {self._title}: they are {usual_mm:.3g} mm apart, but for "
                f"a gap of {self._gaps_mm[widest]:.3g} mm after slice {widest + 1}. "
                "Export the complete series.",
                after_slice=widest + 1,
            )

    def warnings(self) -> list[str]:
        """What `assemble` does beyond stacking."""
        found: list[str] = []
        if not self._even:
            found.append(
                CodedWarning(
                    "SLICES_UNEVEN",
                    f"The slice spacing of {self._title} is uneven, or slices are missing: gaps "
                    f"run from {self._gaps_mm.min():.3g} to {self._gaps_mm.max():.3g} mm, the "
                    f"widest after slice {self._gaps_mm.argmax() + 1}. It was resampled to "
                    f"{self.grid.spacing_mm[0]:.3g} mm.",
                )
            )
        if self._sheared:
            drift_mm = np.linalg.norm(np.ptp(self._shifts, axis=0) * self._first.spacing_mm)
            tilt_deg = np.degrees(np.arctan2(drift_mm, self.depths_mm[-1]))
            found.append(
                CodedWarning(
                    "SLICES_SHEARED",
                    f"The slices of {self._title} are sheared by {tilt_deg:.1f}°, as by a gantry "
                    "tilt. They were resampled to a rectangular grid.",
                )
            )
        return found

    def assemble(self, images: Array, outside: float) -> Volume:
        """Put float32 `images` [planes, rows, columns] on the grid, interpolating linearly."""
        if self._sheared:
            images = self._unshear(images, outside)
        if not self._even:
            images = self._respace(images)
        return Volume(images, self.grid)

    def _is_even(self) -> bool:
        even_mm = np.linspace(0, self.depths_mm[-1], len(self.depths_mm))
        error_mm = np.abs(self.depths_mm - even_mm).max()
        return len(even_mm) < 3 or bool(error_mm <= max(0.1, _SPACING_TOLERANCE * even_mm[1]))

    def _spacing(self) -> tuple[int, float]:
        length_mm = float(self.depths_mm[-1])
        steps = len(self._gaps_mm)
        if not self._is_even():
            # The finest spacing that is more than an accident.
            steps = round(length_mm / np.quantile(self._gaps_mm, 0.1, method="lower"))
        return steps + 1, length_mm / steps

    def _unshear(self, images: Array, outside: float) -> Array:
        rows, columns = self._first.shape
        wide = np.zeros((len(images), self.grid.shape[1] + 1, self.grid.shape[2] + 1), np.float32)
        for target, image, shift in zip(wide, images, self._shifts, strict=True):
            (row, column), (down, across) = np.divmod(shift, 1)
            for top, row_share in ((int(row), 1 - down), (int(row) + 1, down)):
                for left, share in ((int(column), 1 - across), (int(column) + 1, across)):
                    if weight := float(row_share * share):
                        target[top : top + rows, left : left + columns] += weight * (
                            image - outside
                        )
        return wide[:, :-1, :-1] + np.float32(outside)

    def _respace(self, images: Array) -> Array:
        wanted_mm = np.linspace(0, self.depths_mm[-1], self.grid.shape[0])
        places = np.interp(wanted_mm, self.depths_mm, np.arange(len(images)))
        values = np.empty(self.grid.shape, np.float32)
        for target, place in zip(values, places.tolist(), strict=True):
            below = min(int(place), len(images) - 2)
            target[:] = images[below] + (place - below) * (images[below + 1] - images[below])
        return values


def _lower_median(values: Array) -> float:
    return float(np.quantile(values, 0.5, method="lower"))
