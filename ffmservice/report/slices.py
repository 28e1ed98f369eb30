"""Flat cuts through the patient."""

import functools
from dataclasses import dataclass, field

import contourpy
import numpy as np
from markupsafe import Markup

from ffmservice.core.arrays import Array
from ffmservice.geometry.case import AIR_HU
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.report.charts import Panel
from ffmservice.report.markup import element, group, path_data, text
from ffmservice.report.planes import plane_values
from ffmservice.report.scales import GREY, Scale

CT_WINDOW = Scale(-900.0, 700.0, "CT number (HU)", GREY)

_LETTERS = ("RL", "AP", "IS")
_PIXELS = 240


@dataclass(frozen=True, eq=False)
class Slice:
    """The points `origin_mm` + x `right` + y `up`, for x and y on their scales."""

    title: str
    origin_mm: Array
    right: Array
    up: Array
    x: Scale
    y: Scale
    _samples: dict[Volume, Array] = field(default_factory=dict, init=False, repr=False)
    _edges: dict[tuple[Volume, float], list[Array]] = field(
        default_factory=dict, init=False, repr=False
    )

    @classmethod
    def of(cls, grid: Grid, isocenter_mm: Array) -> "Slice":
        """The first slice of a grid that lies as the room does, measured from the isocentre."""
        along, down, right = grid.axes
        offsets = grid.corners_mm() - isocenter_mm
        x, y = (
            Scale(float(mm.min()), float(mm.max()), f"Room {name} (mm)")
            for name, mm in (("X", offsets @ right), ("Z", offsets @ -down))
        )
        height_mm = (grid.to_patient((0, 0, 0)) - isocenter_mm) @ along
        return cls("", isocenter_mm + height_mm * along, right, -down, x, y)

    @property
    def size_mm(self) -> tuple[float, float]:
        return abs(self.x.end - self.x.start), abs(self.y.end - self.y.start)

    def panel(self, left: float, top: float, per_mm: float) -> Panel:
        width_mm, height_mm = self.size_mm
        return Panel(left, top, per_mm * width_mm, per_mm * height_mm, self.x, self.y)

    @functools.cached_property
    def points_mm(self) -> Array:
        """[rows, columns, 3]: the pixels' centres, from the top left."""
        x, y = self._centers_mm
        return self.origin_mm + x[:, None] * self.right + y[:, None, None] * self.up

    def sample(self, volume: Volume) -> Array:
        """NaN beyond the volume, and where its nearest voxel is NaN. Several figures share it."""
        if volume not in self._samples:
            self._samples[volume] = self._interpolate(volume)
        return self._samples[volume]

    def _interpolate(self, volume: Volume) -> Array:
        x, y = self._centers_mm
        corner, *ends = volume.grid.to_index(
            self.origin_mm + x[[0, -1, 0], None] * self.right + y[[0, 0, -1], None] * self.up
        )
        return plane_values(volume.values, corner, ends[1], ends[0], (len(y), len(x)))

    def ct_image(self, panel: Panel, ct: Volume) -> Markup:
        grey = CT_WINDOW.colours(np.nan_to_num(self.sample(ct), nan=AIR_HU))
        return panel.image(grey[..., 0])

    def outline(self, panel: Panel, values: Array, level: float, *kinds: str) -> Markup:
        """Where sampled `values` cross `level`, drawn once in each of `kinds`."""
        return _paths(panel, self._contours_mm(values, level), kinds)

    def edge(
        self, panel: Panel, volume: Volume, level: float, *kinds: str, beyond: float = np.nan
    ) -> Markup:
        """The same for a volume, which is `beyond` past its ends. Panels share the work."""
        if (volume, level) not in self._edges:
            values = np.nan_to_num(self.sample(volume), nan=beyond)
            self._edges[volume, level] = self._contours_mm(values, level)
        return _paths(panel, self._edges[volume, level], kinds)

    def _contours_mm(self, values: Array, level: float) -> list[Array]:
        x, y = self._centers_mm
        lines = contourpy.contour_generator(x, y, values, line_type="Separate").lines(level)
        points = [np.asarray(line) for line in lines if len(line) > 8]
        return [np.concatenate([line[:-1:2], line[-1:]]) for line in points]

    def region(self, panel: Panel, coverage: Volume) -> Markup:
        """The ROI's edge, light on dark so that it shows on any colour."""
        return self.edge(panel, coverage, float(coverage.values.max()) / 2, "halo", "roi", beyond=0)

    def cross(self, panel: Panel, point_mm: Array) -> Markup:
        """A point, projected onto the cut."""
        offset_mm = point_mm - self.origin_mm
        x, y = panel.across(offset_mm @ self.right), panel.down(offset_mm @ self.up)
        data = f"M{x - 4:.1f},{y:.1f}h8m-4,-4v8"
        return group(*(element("path", d=data, kind=f"line {kind}") for kind in ("halo", "cross")))

    def compass(self, panel: Panel) -> Markup:
        """The patient's directions, at the four edges."""
        right = self.right * np.sign(self.x.end - self.x.start)
        up = self.up * np.sign(self.y.end - self.y.start)
        x, y = panel.left + panel.width / 2, panel.top + panel.height / 2 + 3.5
        places = (
            (panel.left + 7, y, -right),
            (panel.right - 7, y, right),
            (x, panel.top + 11, up),
            (x, panel.bottom - 4, -up),
        )
        return group(*(text(x, y, _letter(towards), "compass") for x, y, towards in places))

    @functools.cached_property
    def _centers_mm(self) -> tuple[Array, Array]:
        def centers(first: float, last: float) -> Array:
            count = max(4, round(_PIXELS * abs(last - first) / max(self.size_mm)))
            return first + (np.arange(count) + 0.5) * (last - first) / count

        return centers(self.x.start, self.x.end), centers(self.y.end, self.y.start)


def orthogonal_slices(through_mm: Array, low_mm: Array, high_mm: Array) -> list[Slice]:
    """Axial, coronal and sagittal, as a radiologist hangs them however the patient lies."""

    def scale(axis: int, falling: bool = False) -> Scale:
        ends = float(low_mm[axis]), float(high_mm[axis])
        return Scale(ends[falling], ends[not falling], f"{'xyz'[axis]} (mm)")

    def cut(name: str, normal: int, right: int, up: int) -> Slice:
        unit = np.eye(3)
        title = f"{name}, {'xyz'[normal]} = {round(through_mm[normal])} mm".replace("-", "−")
        origin_mm = through_mm * unit[normal]
        return Slice(title, origin_mm, unit[right], unit[up], scale(right), scale(up, up == 1))

    return [cut("Axial", 2, 0, 1), cut("Coronal", 1, 0, 2), cut("Sagittal", 0, 1, 2)]


def _paths(panel: Panel, lines_mm: list[Array], kinds: tuple[str, ...]) -> Markup:
    data = "".join(path_data(panel.across(line[:, 0]), panel.down(line[:, 1])) for line in lines_mm)
    return group(*(element("path", d=data, kind=f"line {kind}") for kind in kinds))


def _letter(direction: Array) -> str:
    axis = int(np.abs(direction).argmax())
    return _LETTERS[axis][int(direction[axis] > 0)]
