"""Where the source and the detector are in every view."""

from dataclasses import dataclass, replace

import numpy as np

from ffmservice.core.arrays import Array


@dataclass(frozen=True, eq=False)
class ScanGeometry:
    """A cone beam, view by view, in patient coordinates. Sinograms are [views, rows, columns].

    The bin at (`u_mm[column]`, `v_mm[row]`) lies that far from `origin_mm` along `u_axis` and
    `v_axis`. A curved detector is a cylinder about the source, and u is the length along its arc.
    """

    source_mm: Array
    """[views, 3]"""
    origin_mm: Array
    """[views, 3]: the detector's point u = v = 0."""
    u_axis: Array
    """[views, 3]"""
    v_axis: Array
    """[views, 3]"""
    u_edges_mm: Array
    """[columns + 1], evenly spaced and rising."""
    v_edges_mm: Array
    """[rows + 1], evenly spaced and rising."""
    angle_deg: Array
    """[views]: the source's IEC 61217 angle, not wrapped, so that it changes steadily."""
    source_axis_mm: float
    curved: bool = False

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.source_mm), len(self.v_edges_mm) - 1, len(self.u_edges_mm) - 1

    @property
    def u_mm(self) -> Array:
        return np.asarray((self.u_edges_mm[1:] + self.u_edges_mm[:-1]) / 2)

    @property
    def v_mm(self) -> Array:
        return np.asarray((self.v_edges_mm[1:] + self.v_edges_mm[:-1]) / 2)

    @property
    def bin_area_mm2(self) -> float:
        return float(np.diff(self.u_edges_mm[:2])[0] * np.diff(self.v_edges_mm[:2])[0])

    @property
    def normal(self) -> Array:
        """[views, 3]: the unit vector from the source straight at the detector."""
        return np.asarray(np.cross(self.v_axis, self.u_axis))

    @property
    def source_detector_mm(self) -> float:
        return float(np.einsum("vx,vx->v", self.origin_mm - self.source_mm, self.normal).mean())

    def fan_angle_rad(self, u_mm: Array | None = None) -> Array:
        """The angle from the central ray to each column, or to each of `u_mm`."""
        ratio = (self.u_mm if u_mm is None else u_mm) / self.source_detector_mm
        return np.asarray(ratio if self.curved else np.arctan(ratio))

    def column_points_mm(self) -> Array:
        """[views, columns, 3]: each column's point at v = 0."""
        across, depth = self.u_mm, 0 * self.u_mm
        if self.curved:
            fan, radius = self.fan_angle_rad(), self.source_detector_mm
            across, depth = radius * np.sin(fan), radius * (np.cos(fan) - 1)
        axes = np.stack([self.origin_mm, self.u_axis, self.normal], axis=1)
        return np.asarray(np.stack([np.ones_like(across), across, depth], axis=1) @ axes)

    def bin_centers_mm(self) -> Array:
        """[views, rows, columns, 3]"""
        heights = self.v_mm[:, None, None] * self.v_axis[:, None, None]
        return np.asarray(self.column_points_mm()[:, None] + heights)

    def solid_angle_sr(self) -> Array:
        """[rows, columns]: each bin as the source sees it."""
        distance = self.source_detector_mm
        across = np.zeros_like(self.u_mm) if self.curved else self.u_mm
        range_mm = np.sqrt(distance**2 + across**2 + self.v_mm[:, None] ** 2)
        return np.asarray(self.bin_area_mm2 * distance / range_mm**3)

    def shadows_mm(self, points_mm: Array) -> tuple[Array, Array]:
        """u and v, each [views, points], where the points [points, 3] fall on the detector."""

        def along(axis: Array, points: Array) -> Array:
            return np.asarray(
                axis @ points.T - np.einsum("vx,vx->v", axis, self.source_mm)[:, None]
            )

        def foot(axis: Array) -> Array:
            return np.asarray(np.einsum("vx,vx->v", self.source_mm - self.origin_mm, axis)[:, None])

        across, height = along(self.u_axis, points_mm), along(self.v_axis, points_mm)
        depth, distance = along(self.normal, points_mm), self.source_detector_mm
        if self.curved:
            u, v = np.arctan2(across, depth), height / np.hypot(across, depth)
        else:
            u, v = across / depth, height / depth
        return distance * u + foot(self.u_axis), distance * v + foot(self.v_axis)

    def of_views(self, views: Array | slice) -> "ScanGeometry":
        """Some of the views."""
        per_view = ("source_mm", "origin_mm", "u_axis", "v_axis", "angle_deg")
        return replace(self, **{name: getattr(self, name)[views] for name in per_view})

    def rebinned(self, rows: int, columns: int) -> "ScanGeometry":
        """The same field, cut into another number of bins."""
        return replace(
            self,
            u_edges_mm=np.linspace(self.u_edges_mm[0], self.u_edges_mm[-1], columns + 1),
            v_edges_mm=np.linspace(self.v_edges_mm[0], self.v_edges_mm[-1], rows + 1),
        )
