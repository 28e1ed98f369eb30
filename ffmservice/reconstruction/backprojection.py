"""FDK's weighted backprojection, point by point.

A view is described by its `frame`, [4, 3]: the source, the u and v axes, and the normal.
"""

import math

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.kernels import kernel

WINDOW_REACH = 2.0
"""How many half-heights from the detector's middle a helix's window ends."""

_FLAT_SHARE = 0.7
_TAIL = 2e-3
_END_TAPER_RAD = 0.3


@kernel
def locate(points: Array, frame: Array, curved: bool, out: Array) -> None:
    """Fill out [4, points] with u / SDD, v / SDD, 1 / distance, and the fan angle.

    `points` is [3, points]. The distance is along the normal, or in the plane if `curved`.
    """
    (sx, sy, sz), (ux, uy, uz) = frame[0], frame[1]
    (vx, vy, vz), (nx, ny, nz) = frame[2], frame[3]
    for n in range(points.shape[1]):
        x, y, z = points[0, n] - sx, points[1, n] - sy, points[2, n] - sz
        across, height = x * ux + y * uy + z * uz, x * vx + y * vy + z * vz
        depth = max(x * nx + y * ny + z * nz, 1.0)
        reach = math.sqrt(across * across + depth * depth)
        # The arctangent's series, at the half angle, vectorises where the library's does not.
        t = across / (depth + reach)
        s = t * t
        fan = 2 * t * (1 - s * (1 / 3 - s * (1 / 5 - s * (1 / 7 - s * (1 / 9 - s / 11)))))
        inverse = 1 / (reach if curved else depth)
        out[0, n] = fan if curved else across * inverse
        out[1, n], out[2, n], out[3, n] = height * inverse, inverse, fan


@kernel
def add_view(view: Array, columns: Array, rows: Array, weights: Array, total: Array) -> None:
    """Add the bilinear values of `view` [rows + 1, columns + 1, n], weighted, to `total`.

    Positions are clamped to the view, so the outer rows stand in for those beyond them.
    """
    height, width, lanes = view.shape
    flat, sums = view.reshape(-1), total.reshape(-1)
    for n in range(len(weights)):
        weight = weights[n]
        if weight == 0:
            continue
        x, y = min(max(columns[n], 0.0), width - 2.0), min(max(rows[n], 0.0), height - 2.0)
        i, j = int(x), int(y)
        right, far = np.float32(x - i), np.float32((y - j) * weight)
        near, left = np.float32(weight - far), np.float32(1 - right)
        # Unsigned indices spare numba its test for negative ones.
        step, first = np.uint64(lanes), np.uint64((j * width + i) * lanes)
        second, into = first + np.uint64(width * lanes), np.uint64(n * lanes)
        for k in range(step):
            low = left * flat[first + k] + right * flat[first + step + k]
            high = left * flat[second + k] + right * flat[second + step + k]
            sums[into + k] += near * low + far * high


@kernel
def _window(height: float, turned_rad: float, arc_rad: float) -> float:
    """How far a ray is trusted, by its height in half-heights and its place along the helix."""
    inside_rad, off = min(turned_rad, arc_rad - turned_rad), abs(height)
    if inside_rad <= 0 or off >= WINDOW_REACH:
        return 0.0
    rise = min(max((1 - off) / (1 - _FLAT_SHARE), 0.0), 1.0)
    end = min(inside_rad / _END_TAPER_RAD, 1.0)
    # The faint tail lets the outer rows bridge the gaps that a high pitch leaves.
    tail = _TAIL * (WINDOW_REACH - off) ** 4
    return (rise * rise * (3 - 2 * rise) + tail) * end * end * (3 - 2 * end)


@kernel
def _preference(table: Array, view: float, column: float) -> float:
    j = int(min(max(view + 0.5, 0.0), table.shape[0] - 1.0))
    x = min(max(column, 0.0), table.shape[1] - 1.001)
    i = int(x)
    return float(table[j, i] + (x - i) * (table[j, i + 1] - table[j, i]))


@kernel
def helix_shares(
    located: Array,
    turned_rad: float,
    helix: tuple[float, float, float, float, float, float, float],
    curved: bool,
    opposite: bool,
    preference: Array,
    columns: tuple[float, float],
    out: Array,
) -> None:
    """Each point's share of this view, among the views that see it along the same line.

    `helix` holds the arc, its sense, the source's rise per radian, its distance from the axis, and
    the detector's middle and half-height over SDD, then the views per radian. `preference` is
    [views, columns], and `columns` takes u / SDD to its column, as a slope and an offset.
    """
    arc_rad, sense, rise_mm, radius_mm, middle, half, views_per_rad = helix
    for n in range(len(out)):
        across, inverse, fan = located[0, n], located[2, n], located[3, n]
        height_mm = located[1, n] / inverse
        own = _window((located[1, n] - middle) / half, turned_rad, arc_rad)
        out[n] = 0.0
        if own == 0:
            continue
        total, cos = 0.0, 1 - fan * fan * (1 / 2 - fan * fan * (1 / 24 - fan * fan / 720))
        for side in range(1 + opposite):
            distance_mm, ahead_rad = 1 / inverse, 0.0
            if side:
                chord_mm = 2 * radius_mm * cos * (1.0 if curved else cos)
                distance_mm, ahead_rad = max(chord_mm - distance_mm, 1.0), math.pi - 2 * sense * fan
            column = (1 - 2 * side) * across * columns[0] + columns[1]
            level_rad = (height_mm - middle * distance_mm) / rise_mm
            reach_rad = abs(WINDOW_REACH * half * distance_mm / rise_mm)
            low = max(level_rad - reach_rad, -turned_rad) - ahead_rad
            high = min(level_rad + reach_rad, arc_rad - turned_rad) - ahead_rad
            for turn in range(math.ceil(low / math.tau), math.floor(high / math.tau) + 1):
                later_rad = ahead_rad + turn * math.tau
                height = (level_rad - later_rad) * rise_mm / (distance_mm * half)
                view = (turned_rad + later_rad) * views_per_rad - 0.5
                trust = _window(height, turned_rad + later_rad, arc_rad)
                total += trust * _preference(preference, view, column)
        column = across * columns[0] + columns[1]
        own *= _preference(preference, turned_rad * views_per_rad - 0.5, column)
        out[n] = own / max(total, own)
