"""Filtered backprojection for cone beams, after Feldkamp, Davis and Kress."""

import functools
from collections.abc import Iterator

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.progress import Progress, silent
from ffmservice.core.threads import in_parallel, thread_count
from ffmservice.geometry.views import ScanGeometry
from ffmservice.projection.redundancy import is_full_turn, stock_weights, view_steps_rad
from ffmservice.reconstruction import filters
from ffmservice.reconstruction.backprojection import WINDOW_REACH, add_view, helix_shares, locate

_EXTENSION_MM = 150.0
_LEAST_CUT_OFF = 0.1
"""A line integral at the panel's edge that is lower than this is taken for air."""
_POINTS_AT_ONCE = 2**15
_WORK_AT_ONCE = 3e7
_Views = Array | list[Array]


class Fdk:
    """FDK for a full turn, a half-fan or short scan, or a helix, on a flat or curved detector.

    Rows that cut the patient off are extended with a water cylinder.

    A helix shares each line out voxel by voxel among all the half turns that see it, in proportion
    to `weights`. With a half-fan panel it does so among whole turns, and keeps the stock weights.

    Args:
        geometry: The scan's views.
        weights: The redundancy weights [views, columns]; by default the stock ones.
        smoothing_mm: The σ, at the isocentre, of a Gaussian along the rows.
    """

    def __init__(
        self, geometry: ScanGeometry, weights: Array | None = None, smoothing_mm: float = 0.0
    ) -> None:
        self._geometry = geometry
        self._distance_mm = geometry.source_detector_mm
        self._steps_rad = view_steps_rad(geometry)
        self._turned_rad = np.cumsum(self._steps_rad) - self._steps_rad / 2
        axes = (geometry.source_mm, geometry.u_axis, geometry.v_axis, geometry.normal)
        self._frames = np.stack(axes, axis=1).astype(np.float32)
        self._feet_mm = np.einsum(
            "vx,vax->va", geometry.source_mm - geometry.origin_mm, self._frames[:, 1:3]
        )
        self._axis = geometry.v_axis.mean(axis=0)
        self._levels_mm = geometry.source_mm @ self._axis
        self._rise_mm = float(np.polyfit(self._turned_rad, self._levels_mm, 1)[0])
        length_mm = np.ptp(geometry.v_edges_mm) * geometry.source_axis_mm / self._distance_mm
        travel_mm = abs(self._rise_mm) * self._steps_rad.sum()
        self._helical = is_full_turn(geometry) and travel_mm > 0.05 * length_mm

        stock = stock_weights(geometry)
        self._half_fan = is_full_turn(geometry) and bool(np.ptp(stock) > 0)
        self._by_half_turns = self._helical and not self._half_fan
        chosen = stock if weights is None or (self._helical and self._half_fan) else weights
        ones = np.ones(stock.shape, np.float32)
        self._weights = ones if self._by_half_turns else chosen.astype(np.float32)
        self._preference = np.maximum(chosen, 1e-6, dtype="f4") if self._by_half_turns else ones
        self._make_filters(smoothing_mm)

    def at(self, points_mm: Array, line_integrals: Array, progress: Progress = silent) -> Array:
        """The attenuation in 1/mm at `points_mm`, from `line_integrals` [views, rows, columns].

        With one more axis at the end they are n scans, and the result is [points, n]. `progress` is
        told the share that is done.
        """
        sinograms = line_integrals.reshape(*self._geometry.shape, -1)
        points = _Points(points_mm, self._axis)
        total = np.zeros((len(points_mm), sinograms.shape[-1]), np.float32)

        def add(views: range, start: int, stop: int) -> Array:
            part = np.zeros_like(total)
            for view in views[start:stop]:
                self._add(points, sinograms, view, part)
            return part

        count = len(sinograms)
        work = total.size * min(1.0, 4 * np.pi / self._steps_rad.sum()) + sinograms[0].size
        at_once = max(1, int(_WORK_AT_ONCE / work)) * thread_count()
        for first in range(0, count, at_once):
            progress("Reconstructing", first / count)
            views = range(first, min(first + at_once, count))
            for part in in_parallel(functools.partial(add, views), len(views)):
                total += part
        return total[points.places].reshape(len(total), *line_integrals.shape[3:])

    def responses(self, points_mm: Array, template: Array, line_integrals: Array) -> Array:
        """[views, n]: what each view's data add to `template` @ `at(points_mm, line_integrals)`."""
        sinograms = line_integrals.reshape(*self._geometry.shape, -1)
        points, ordered = _Points(points_mm, self._axis), np.empty(len(template), np.float32)
        ordered[points.places] = template
        views, reach, blank = len(sinograms), int(self._by_half_turns), 0 * sinograms[0]

        def respond(start: int, stop: int) -> Array:
            found = np.empty((stop - start, sinograms.shape[-1]))
            for view in range(start, stop):
                part = np.zeros((len(template), sinograms.shape[-1]), np.float32)
                alone = [blank] * views
                alone[view] = sinograms[view]
                # A helix's derivative carries a view's data into its two neighbours.
                for user in range(max(view - reach, 0), min(view + reach + 1, views)):
                    self._add(points, alone, user, part)
                found[view - start] = ordered @ part
            return found

        return np.concatenate(in_parallel(respond, views))

    def truncated(self, line_integrals: Array) -> Array:
        """[views]: whether `line_integrals` show the patient past an edge that gets extended."""
        edges = line_integrals[..., [0, -1]].max(axis=1) > _LEAST_CUT_OFF
        return np.asarray((edges & (np.array(self._extensions) > 0)).any(axis=1))

    def coverage(self, points_mm: Array) -> Array:
        """About the share of the directions through each of `points_mm` that the detector saw."""
        geometry = self._geometry
        points, total = _Points(points_mm, self._axis), np.zeros(len(points_mm))
        _, row_count, column_count = geometry.shape
        for view, step_rad in enumerate(self._steps_rad):
            for block, columns, rows, located, shares in self._seen(points, view):
                column = np.floor(columns - self._margins[0] + 0.5).astype(int)
                seen = (column >= 0) & (column < column_count)
                seen &= np.abs(rows - (row_count - 1) / 2) <= row_count / 2
                shares *= seen * self._weights[view].take(column, mode="clip")
                turning = located[2] * np.cos(located[3]) ** (1 if geometry.curved else 2)
                total[block] += shares * turning * (geometry.source_axis_mm * step_rad / np.pi)
        return np.minimum(total[points.places], 1)

    def _add(self, points: "_Points", sinograms: _Views, view: int, total: Array) -> None:
        filtered = None
        for block, columns, rows, located, shares in self._seen(points, view):
            filtered = self._filtered(sinograms, view) if filtered is None else filtered
            shares *= located[2] if self._by_half_turns else located[2] ** 2
            add_view(filtered, columns, rows, shares, total[block])

    def _make_filters(self, smoothing_mm: float) -> None:
        geometry = self._geometry
        u_mm, pitch_mm = geometry.u_mm, float(np.diff(geometry.u_edges_mm[:2])[0])
        self._pitch_mm = pitch_mm * geometry.source_axis_mm / self._distance_mm

        def widened(before: int, after: int) -> Array:
            return u_mm[0] + pitch_mm * np.arange(-before, len(u_mm) + after)

        # The filtered rows are needed on both sides of the central ray alike.
        lopsided = round((u_mm[0] + u_mm[-1]) / pitch_mm)
        self._margins = max(lopsided, 0) + 1, max(-lopsided, 0) + 1
        reach = int(_EXTENSION_MM / self._pitch_mm) + 1
        short_side = (lopsided > 0, lopsided < 0) if self._half_fan else (False, False)
        self._extensions = [0 if short else reach for short in short_side]
        from_mm, to_mm = widened(*self._extensions), widened(*self._margins)
        if self._by_half_turns:
            matrices = [*filters.hilbert_filters(geometry, from_mm, to_mm)]
        else:
            matrices = [filters.ramp_filter(geometry, from_mm, to_mm)]
        if smoothing_mm:
            blur = filters.gaussian_matrix(len(to_mm), smoothing_mm / self._pitch_mm)
            matrices = [blur @ matrix for matrix in matrices]
        self._filters = [matrix.astype(np.float32) for matrix in matrices]
        range_mm = np.hypot(self._distance_mm, (not geometry.curved) * u_mm)
        cone_cosine = range_mm / np.hypot(range_mm, geometry.v_mm[:, None])
        self._cone_cosine = cone_cosine.astype(np.float32)[..., None]

    def _filtered(self, sinograms: _Views, view: int) -> Array:
        """[rows + 1, columns + 1, n], times the view's share of the turn."""
        rows = self._filter(self._filters[0], sinograms[view], view)
        if self._by_half_turns:
            before, after = max(view - 1, 0), min(view + 1, len(sinograms) - 1)
            turn_rad = np.radians(np.diff(self._geometry.angle_deg[[before, after]]))[0]
            change = self._filter(self._filters[1], sinograms[after], view)
            change -= self._filter(self._filters[1], sinograms[before], view)
            rows += change / np.float32(turn_rad)
        padded = np.zeros((rows.shape[0] + 1, rows.shape[1] + 1, rows.shape[2]), np.float32)
        np.multiply(rows, np.float32(self._steps_rad[view]), out=padded[:-1, :-1])
        return padded

    def _filter(self, matrix: Array, projection: Array, view: int) -> Array:
        def applied(columns: Array, rows: Array) -> Array:
            return (rows[..., 0] @ columns.T)[..., None] if rows.shape[2] == 1 else columns @ rows

        rows, weights = projection.astype(np.float32) * self._cone_cosine, self._weights[view]
        before, after = self._extensions
        stop = before + len(weights)
        result = applied(matrix[:, before:stop], rows * weights[:, None])
        if before and rows[:, 0].max() > _LEAST_CUT_OFF:
            extension = filters.beyond_edge(rows[:, ::-1], self._pitch_mm, before, trim=True)
            result += applied(
                matrix[:, before - 1 :: -1][:, : extension.shape[1]] * weights[0], extension
            )
        if after and rows[:, -1].max() > _LEAST_CUT_OFF:
            extension = filters.beyond_edge(rows, self._pitch_mm, after, trim=True)
            result += applied(matrix[:, stop : stop + extension.shape[1]] * weights[-1], extension)
        return result

    def _seen(
        self, points: "_Points", view: int
    ) -> Iterator[tuple[slice, Array, Array, Array, Array]]:
        """Blocks of points: their filtered column and row, `locate`'s output, and their share."""
        geometry, distance_mm = self._geometry, self._distance_mm
        (u_low, u_next), (v_low, v_next) = geometry.u_edges_mm[:2], geometry.v_edges_mm[:2]
        u_foot, v_foot = self._feet_mm[view]
        column_map = distance_mm / (u_next - u_low), (u_foot - u_low) / (u_next - u_low) - 0.5
        row_map = distance_mm / (v_next - v_low), (v_foot - v_low) / (v_next - v_low) - 0.5
        half = (geometry.v_edges_mm[-1] - v_low) / 2 / distance_mm
        middle = (v_low - v_foot) / distance_mm + half
        first, stop = 0, len(points.levels_mm)
        if self._helical:
            reach_mm = (abs(middle) + WINDOW_REACH * half) * distance_mm
            span = self._levels_mm[view] + np.array([-reach_mm, reach_mm])
            first, stop = np.searchsorted(points.levels_mm, span).tolist()
        for start in range(first, stop, _POINTS_AT_ONCE):
            block = slice(start, min(start + _POINTS_AT_ONCE, stop))
            located = np.empty((4, block.stop - start), np.float32)
            locate(points.xyz_mm[:, block].copy(), self._frames[view], geometry.curved, located)
            shares = np.ones(located.shape[1], np.float32)
            if self._helical:
                arc_rad = float(self._turned_rad[-1] + self._steps_rad[-1] / 2)
                sense = float(np.sign(geometry.angle_deg[-1] - geometry.angle_deg[0]))
                radius_mm, per_rad = float(geometry.source_axis_mm), geometry.shape[0] / arc_rad
                helix_shares(
                    located,
                    self._turned_rad[view],
                    (arc_rad, sense, self._rise_mm, radius_mm, middle, half, per_rad),
                    geometry.curved,
                    self._by_half_turns,
                    self._preference,
                    column_map,
                    shares,
                )
            columns = located[0] * float(column_map[0]) + float(column_map[1] + self._margins[0])
            rows = located[1] * float(row_map[0]) + float(row_map[1])
            yield block, columns, rows, located, shares


class _Points:
    """Points in order along the rotation axis, so that a helix's view meets a run of them."""

    def __init__(self, points_mm: Array, axis: Array) -> None:
        order = np.argsort((points_mm @ axis).astype(np.float32), kind="stable")
        self.places = np.argsort(order, kind="stable")
        self.xyz_mm = np.ascontiguousarray(points_mm[order].T, np.float32)
        self.levels_mm = points_mm[order] @ axis
