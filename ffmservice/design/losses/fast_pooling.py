"""Which rays measure the same line."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from ffmservice.core.arrays import Array
from ffmservice.geometry.views import ScanGeometry
from ffmservice.projection.redundancy import is_full_turn, opposite_angle_rad


class Pooling:
    """The sum of a sinogram over the rays on each ray's line, and its transpose.

    Off the orbit's plane, opposite rays only cross. They still sample the same spatial
    frequencies of the voxels where they do, so rays at one height on the axis count as one line.
    """

    def __init__(self, geometry: ScanGeometry) -> None:
        self._shape = views, _, columns = geometry.shape
        rays, partners, row_shifts, weights = map(
            np.concatenate, zip(*_partners(geometry), strict=True)
        )
        size = views * columns
        self._by_row_shift = {
            int(shift): sparse.csr_array((weights[at], (rays[at], partners[at])), (size, size))
            for shift in np.unique(row_shifts)
            for at in [row_shifts == shift]
        }
        self.shares = 1 / self.gather(np.ones(self._shape))
        """One over the number of rays on each ray's line."""

    def gather(self, sinogram: Array) -> Array:
        return self._apply(sinogram, transpose=False)

    def spread(self, sinogram: Array) -> Array:
        return self._apply(sinogram, transpose=True)

    def _apply(self, sinogram: Array, transpose: bool) -> Array:
        views, rows, columns = self._shape
        by_column = sinogram.transpose(0, 2, 1).reshape(-1, rows)
        total = np.zeros(by_column.shape)
        for shift, matrix in self._by_row_shift.items():
            own = slice(max(0, -shift), rows - max(0, shift))
            other = slice(max(0, shift), rows - max(0, -shift))
            if transpose:
                total[:, other] += matrix.T @ by_column[:, own]
            else:
                total[:, own] += matrix @ by_column[:, other]
        return sinogram + total.reshape(views, columns, rows).transpose(0, 2, 1)


def _partners(geometry: ScanGeometry) -> Iterator[tuple[Array, Array, Array, Array]]:
    """Batches of ray, partner, the partner's row less the ray's, and the share they overlap."""
    views, rows, columns = geometry.shape
    angles = np.radians(geometry.angle_deg)
    step = (angles[-1] - angles[0]) / (views - 1)
    row_mm = np.diff(geometry.v_edges_mm[:2])[0] * geometry.source_axis_mm
    heights = geometry.source_mm @ geometry.v_axis[0] * geometry.source_detector_mm / row_mm
    rows_per_view = (heights[-1] - heights[0]) / (views - 1)
    circle = abs(rows_per_view) * views < 1e-3
    rows_per_view *= not circle
    views_per_turn = 2 * np.pi / abs(step)
    turns = 1 if circle else int(min(views, rows / abs(rows_per_view)) / views_per_turn) + 2
    closed = circle and is_full_turn(geometry)

    own_view, own_column = np.indices((views, columns))
    mirrored = (-geometry.u_mm - geometry.u_mm[0]) / np.diff(geometry.u_edges_mm[:2])[0]
    half_turn = (opposite_angle_rad(geometry) - angles[:, None]) / abs(step) * np.sign(step)
    lines = [(half_turn + k * views_per_turn, mirrored) for k in range(-turns, turns + 1)]
    if closed:
        lines = [(half_turn, mirrored)]
    elif not circle:
        repeats = [k * views_per_turn for k in range(-turns, turns + 1) if k]
        lines += [(np.full(own_view.shape, later), own_column) for later in repeats]
    yield np.zeros(0, int), np.zeros(0, int), np.zeros(0, int), np.zeros(0)  # there may be none
    for later, column_at in lines:
        at_columns = [
            (column, share * ((column >= 0) & (column < columns)))
            for column, share in _neighbours(column_at)
        ]
        at_rows = [
            (shift, share * (np.abs(shift) < rows))
            for shift, share in _neighbours(-later * rows_per_view)
        ]
        at_rows = [each for each in at_rows if each[1].any()]
        for view, view_share in _neighbours(own_view + later) if at_rows else ():
            partner = view % views if closed else view
            view_share = view_share * ((partner >= 0) & (partner < views))
            for (column, across), (row_shift, along) in itertools.product(at_columns, at_rows):
                share = view_share * across * along
                found = share > 1e-9
                partners = (partner * columns + column)[found]
                yield np.flatnonzero(found), partners, row_shift[found], share[found]


def _neighbours(position: Array) -> list[tuple[Array, Array]]:
    below = np.floor(position)
    index, fraction = below.astype(int), position - below
    return [(index, 1 - fraction), (index + 1, fraction)]
