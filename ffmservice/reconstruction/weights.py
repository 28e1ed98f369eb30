"""Redundancy weights that follow the counts of opposite rays."""

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.geometry.views import ScanGeometry
from ffmservice.projection.redundancy import (
    is_full_turn,
    opposite_angle_rad,
    stock_weights,
    view_steps_rad,
)

_SMOOTH_MM = 4.0
_SMOOTH_DEG = 1.5
_LEAST_SHARE = 1e-6
_SHORT_SCAN_KNEE, _LEAST_KNEE = 0.25, 0.04


def count_weights(geometry: ScanGeometry, counts: Array) -> Array:
    """[views, columns], summing to 1 over the two rays on a line, in proportion to their counts.

    `counts` [views, rows, columns] are expected values, or anything else in proportion to the
    inverse variance of the line integrals; measured counts would bias the image. The weights are
    smooth and the same in all rows, because opposite rays coincide only in the orbit's plane.
    """
    from scipy import ndimage

    stock = stock_weights(geometry)
    least = _LEAST_SHARE * float(counts.max()) or 1.0
    variance = np.exp(-np.log(np.maximum(counts, least)).mean(axis=1, dtype=float))
    pitch_mm = np.diff(geometry.u_edges_mm[:2])[0] * geometry.source_axis_mm
    steps = view_steps_rad(geometry)
    sigma = (
        np.radians(_SMOOTH_DEG) / steps.mean(),
        _SMOOTH_MM * geometry.source_detector_mm / pitch_mm,
    )
    one_turn = abs(steps.sum() - 2 * np.pi) < 1.01 * steps.mean()
    modes = ("wrap" if one_turn else "nearest", "nearest")
    variance = ndimage.gaussian_filter(variance, np.maximum(sigma, 0.8), mode=modes)
    # Where the stock weights fade a ray out, at the arc's or the panel's edge, so must these.
    knee = _knee(geometry, stock)
    own, other = (share**2 / (share**2 + knee**2) for share in (stock, 1 - stock))
    own /= variance
    return own / (own + other / _at_opposite(geometry, variance, one_turn))


def mirror_error(low_mm: float, pitch_mm: float) -> float:
    """How far, in columns and up to ½, opposite rays miss each other on a panel from `low_mm`."""
    return abs((2 * low_mm / pitch_mm + 0.5) % 1 - 0.5)


def _knee(geometry: ScanGeometry, stock: Array) -> float:
    """The stock weight below which a ray fades out.

    A half-fan's quick fade wastes few photons, but leaves rings unless opposite rays coincide.
    """
    if not is_full_turn(geometry):
        return _SHORT_SCAN_KNEE
    low_mm, next_mm = geometry.u_edges_mm[:2]
    columns = 1.5 + 20 * mirror_error(low_mm, next_mm - low_mm)
    rising = np.sort(stock[0])
    return float(
        np.clip(np.interp(columns, np.arange(len(rising)) + 0.5, rising), _LEAST_KNEE, 0.5)
    )


def _at_opposite(geometry: ScanGeometry, values: Array, one_turn: bool) -> Array:
    """`values` [views, columns] at each ray's opposite; a helix has one before and one after."""
    angle, u_mm = np.radians(geometry.angle_deg), geometry.u_mm
    mirror = np.stack([np.interp(-u_mm, u_mm, unit) for unit in np.eye(len(u_mm))])
    mirrored, wanted = np.log(values) @ mirror, opposite_angle_rad(geometry)
    order = np.argsort(angle)
    found = np.empty_like(values)
    for column in range(len(u_mm)):
        known = angle[order], mirrored[order, column]
        if one_turn:
            found[:, column] = np.interp(wanted[:, column], *known, period=2 * np.pi)
            continue
        both = np.stack([wanted[:, column], wanted[:, column] - 2 * np.pi])
        outside = np.maximum(np.maximum(angle.min() - both, both - angle.max()), 0)
        nearer = outside == outside.min(axis=0)
        found[:, column] = (np.interp(both, *known) * nearer).sum(axis=0) / nearer.sum(axis=0)
    return np.exp(found)
