"""The part of a panel that the collimator leaves open, as the pixels themselves show it."""

from dataclasses import replace

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.geometry.views import ScanGeometry

Window = tuple[slice, slice]
"""Rows and columns."""

_COLLIMATED_SHARE = 0.02
"""Of the brightest air reading. No bowtie is so dense."""
_JAW_STEP = 2.0
"""A rise in the line integral, as of 10 cm of water, at one place of the panel in every view."""
_LEAST_CUT = 1.0
_FLAT_SHARE = 0.85
"""The second bin of a shadow over its fourth. At the rim of a round body it is under 0.71."""


def cut(geometry: ScanGeometry, window: Window) -> ScanGeometry:
    """`geometry` with only the bins in `window`."""
    rows, columns = window
    return replace(
        geometry,
        v_edges_mm=geometry.v_edges_mm[rows.start : rows.stop + 1],
        u_edges_mm=geometry.u_edges_mm[columns.start : columns.stop + 1],
    )


def lit_window(air: Array) -> Window:
    """Where an air scan, [rows, columns] and not all dark, is lit."""
    # The rim of the field is half lit, and the bowtie does not vary along the rows.
    rows = np.flatnonzero(air.max(axis=1) > 0.3 * air.max())
    columns = np.flatnonzero(air.max(axis=0) > _COLLIMATED_SHARE * air.max())
    return slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)


def unshaded_window(passed: Array) -> Window:
    """Inside the shadows of jaws that the air reference lacks.

    `passed` is [rows, columns]: the share of the beam that arrives, as a mean over the views.
    """
    depth = -np.log(np.maximum(passed, 1e-9))

    def shaded(lines: Array) -> int:
        half = lines[: len(lines) // 2]
        # A jaw darkens the whole line, also where it passes beside the patient.
        steps = np.flatnonzero(np.percentile(half[:-2] - half[2:], 25, axis=1) > _JAW_STEP)
        if not len(steps):
            return 0
        behind = np.median(lines[: steps[-1] + 1], axis=1).min() - np.median(lines[steps[-1] + 2])
        return int(steps[-1]) + 2 if behind > _JAW_STEP / 2 else 0

    def span(lines: Array) -> slice:
        if len(lines) < 8:
            return slice(0, len(lines))
        return slice(shaded(lines), len(lines) - shaded(lines[::-1]))

    # Each pair of jaws hides the other's edge, so look across the brighter part only.
    rows = span(depth[:, depth.min(axis=0) <= np.median(depth.min(axis=0))])
    return rows, span(depth[rows].T)


def unmasked_window(line_integrals: Array) -> Window:
    """Inside a border that was set to zero, if that border cuts through the body."""
    _, rows, columns = line_integrals.shape

    def masked(lines: Array) -> int:
        """`lines` is [bins from the border inwards, views]."""
        first = int(lines.any(axis=1).argmax())
        if not 0 < first < len(lines) - 8:
            return 0
        near, far = lines[first + 1], lines[first + 3]
        cut_through = (near > _LEAST_CUT) & (near > _FLAT_SHARE * far) & (lines[first] > 0)
        return first + 1 if cut_through.mean() > 0.2 else 0

    def span(lines: Array) -> slice:
        return slice(masked(lines), len(lines) - masked(lines[::-1]))

    across = span(line_integrals.max(axis=1).T)
    if across == slice(0, columns):  # alone, rows of zeros may be the air past a phantom's end
        return slice(0, rows), across
    return span(line_integrals.max(axis=2).T), across
