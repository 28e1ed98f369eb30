"""The kernels of forced detection: what a collision would send straight to a detector.

Points are in mm from the phantom's first corner, in index order. `transport.Phantom` says what
`voxels` and `tables` hold.
"""

import math

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.kernels import kernel
from ffmservice.dose.histories import LOWEST_KEV, STEP_KEV
from ffmservice.dose.interactions import ELECTRON_KEV

_Three = tuple[float, float, float]
_Four = tuple[Array, Array, Array, Array]
_Five = tuple[Array, Array, Array, Array, Array]

_OPAQUE = 40.0
_GUIDE_CELLS = 16
# Steps of a sequence that fills the unit cube evenly, from whichever point it starts.
_STEPS = 1.2207440846057595 ** -np.arange(1.0, 4.0)


@kernel
def _walls(start: float, run: float, side: float, count: int) -> tuple[float, float]:
    """The shares of `run` at which a line enters and leaves the voxels along one axis."""
    first, second = -start / run, (side * count - start) / run
    return min(first, second), max(first, second)


@kernel
def _stepping(
    start: float, run: float, side: float, count: int, share: float
) -> tuple[int, int, float, float]:
    """The voxel at `share` of `run`, the sense, the next wall's share, and that between walls."""
    index = min(max(int((start + share * run) / side), 0), count - 1)
    return index, 1 if run > 0 else -1, ((index + (run > 0)) * side - start) / run, side / abs(run)


@kernel
def _depth(voxels: _Four, per_gram: Array, start: _Three, way: _Three, masses: Array) -> float:
    """The mean free paths from `start` to `start + way`, exactly, through box voxels.

    `per_gram` is each material's attenuation at 1 g/cm³. Unless `masses` is empty, each material's
    path times its density is added to it.
    """
    media, sides, material_of, density_of = voxels
    slices, rows, columns = media.shape
    flat, (x, y, z) = media.reshape(-1), start
    u, v, w = way[0] + 1e-9, way[1] + 1e-9, way[2] + 1e-9
    in_x, out_x = _walls(x, u, sides[0], slices)
    in_y, out_y = _walls(y, v, sides[1], rows)
    in_z, out_z = _walls(z, w, sides[2], columns)
    share, last = max(in_x, in_y, in_z, 0.0), min(out_x, out_y, out_z, 1.0) - 1e-9
    if not share < last:
        return 0.0
    i, sense_i, next_i, step_i = _stepping(x, u, sides[0], slices, share)
    j, sense_j, next_j, step_j = _stepping(y, v, sides[1], rows, share)
    k, sense_k, next_k, step_k = _stepping(z, w, sides[2], columns, share)
    at, depth, length = (i * rows + j) * columns + k, 0.0, math.sqrt(u * u + v * v + w * w)
    while share < last and depth < _OPAQUE and 0 <= at < len(flat):
        reached, medium = max(min(next_i, next_j, next_k, last), share), flat[np.uint64(at)]
        mass = (reached - share) * length * density_of[medium]
        depth += mass * per_gram[material_of[medium]]
        if len(masses):
            masses[material_of[medium]] += mass
        along_i = next_i <= reached
        along_j, along_k = next_j <= reached, next_k <= reached
        at += (along_i * sense_i * rows + along_j * sense_j) * columns + along_k * sense_k
        next_i, next_j = next_i + along_i * step_i, next_j + along_j * step_j
        next_k, share = next_k + along_k * step_k, reached
    return depth


@kernel
def add_masses(voxels: _Four, start: Array, ends: Array, masses: Array) -> None:
    """Add each material's path in mm times its density to `masses` [rays, materials]."""
    clear, (x, y, z) = np.zeros(masses.shape[1], np.float32), start
    for ray in range(len(ends)):
        way = ends[ray, 0] - x, ends[ray, 1] - y, ends[ray, 2] - z
        _depth(voxels, clear, (x, y, z), way, masses[ray])


@kernel
def rate(voxels: _Four, per_gram: Array, flights: Array, target: Array, out: Array) -> None:
    """A rough guess at how much each collision sends towards `target`, from one ray per cell."""
    media, sides = voxels[0], voxels[1]
    longest = max(media.shape[0] * sides[0], media.shape[1] * sides[1], media.shape[2] * sides[2])
    scale, none = 0.999 * _GUIDE_CELLS / longest, np.empty(0)
    passed = np.zeros((_GUIDE_CELLS, _GUIDE_CELLS, _GUIDE_CELLS))
    for at in range(len(flights)):
        x, y, z = np.float64(flights[at, 0]), np.float64(flights[at, 1]), np.float64(flights[at, 2])
        u, v, w = target[0] - x, target[1] - y, target[2] - z
        cell = int(x * scale), int(y * scale), int(z * scale)
        if passed[cell] == 0:
            # Other pixels may be in plainer view than the target, so the depth counts in part.
            passed[cell] = math.exp(-0.7 * _depth(voxels, per_gram, (x, y, z), (u, v, w), none))
        ahead = u * flights[at, 3] + v * flights[at, 4] + w * flights[at, 5]
        # A photon that flies at the detector has Rayleigh's narrow peak somewhere on it.
        out[at] = passed[cell] * (6 if ahead > 0.9 * math.sqrt(u * u + v * v + w * w) else 1)


@kernel
def _emitted(
    tables: _Five, per_sr: Array, material: int, kev: float, cosine: float, pick: float
) -> tuple[float, float]:
    """The photons per steradian that a collision sends off at an angle, and the keV of one."""
    thresholds, angle_row_of, _, line_kev, line_chances = tables
    row = int(kev / STEP_KEV + 0.5)
    absorbing, unless_rayleigh = thresholds[material, row, 0], thresholds[material, row, 1]
    whole, angle_row = thresholds[material, row, 2], angle_row_of[row]
    place = math.sqrt(math.sqrt(min(max(1 - cosine, 0.0), 1.99999) / 2)) * (per_sr.shape[3] - 1)
    at, beyond = int(place), place - int(place)
    compton = (unless_rayleigh - absorbing) * (
        (1 - beyond) * per_sr[material, 0, angle_row, at]
        + beyond * per_sr[material, 0, angle_row, at + 1]
    )
    rayleigh = (whole - unless_rayleigh) * (
        (1 - beyond) * per_sr[material, 1, angle_row, at]
        + beyond * per_sr[material, 1, angle_row, at + 1]
    )
    lines, isotropic = line_kev.shape[1], absorbing / (4 * math.pi)
    total = compton + rayleigh + (isotropic * line_chances[material, row, -1] if lines else 0.0)
    pick *= total
    for line in range(lines):
        if pick < isotropic * line_chances[material, row, line]:
            return total / whole, line_kev[material, line]
    kept_kev = kev / (1 + kev / ELECTRON_KEV * (1 - cosine))
    return total / whole, kev if pick >= total - rayleigh else kept_kev


@kernel
def score(
    voxels: _Four,
    tables: _Five,
    per_sr: Array,
    per_gram: Array,
    collisions: _Four,
    panel: tuple[Array, Array, float, Array],
    start: Array,
    sums: Array,
) -> None:
    """Add the photons detected, and their keV and keV², to `sums` [3, rows, columns].

    `collisions` holds their flights, voxels and keV, and how many rays each sends on average.
    `panel` holds its origin, u axis, v axis and normal; its first u and v and its two sides; its
    radius, or 0 if flat; and the share that it detects at each tabulated energy. `per_gram` is
    [energies, materials], and `start` four random numbers.
    """
    flights, voxel_of, incident_kev, rays = collisions
    axes, (u_low, v_low, width, height), radius, detected = panel
    flat, none, (_, rows, columns) = voxels[0].reshape(-1), np.empty(0), sums.shape
    across, along, pick, due = start
    for at in range(len(rays)):
        due += rays[at]
        while due >= 1:
            due, pick = due - 1, (pick + _STEPS[2]) % 1
            across, along = (across + _STEPS[0]) % 1, (along + _STEPS[1]) % 1
            u, v = u_low + across * width, v_low + along * height
            sine, cosine, sag = 0.0, 1.0, 0.0
            if radius:
                sine, cosine = math.sin(u / radius), math.cos(u / radius)
                u, sag = radius * sine, radius * (cosine - 1)
            x, y = np.float64(flights[at, 0]), np.float64(flights[at, 1])
            z = np.float64(flights[at, 2])
            a = axes[0, 0] + u * axes[1, 0] + v * axes[2, 0] + sag * axes[3, 0] - x
            b = axes[0, 1] + u * axes[1, 1] + v * axes[2, 1] + sag * axes[3, 1] - y
            c = axes[0, 2] + u * axes[1, 2] + v * axes[2, 2] + sag * axes[3, 2] - z
            facing = cosine * (a * axes[3, 0] + b * axes[3, 1] + c * axes[3, 2])
            facing += sine * (a * axes[1, 0] + b * axes[1, 1] + c * axes[1, 2])
            if facing <= 0:
                continue
            distance = math.sqrt(a * a + b * b + c * c)
            turn = (a * flights[at, 3] + b * flights[at, 4] + c * flights[at, 5]) / distance
            material = voxels[2][flat[voxel_of[at]]]
            photons, kev = _emitted(tables, per_sr, material, incident_kev[at], turn, pick)
            if kev < LOWEST_KEV:
                continue
            row = int(kev / STEP_KEV + 0.5)
            photons *= width * height * facing / distance**3 * detected[row] / rays[at]
            photons *= math.exp(-_depth(voxels, per_gram[row], (x, y, z), (a, b, c), none))
            for power in range(3):
                sums[power, int(along * rows), int(across * columns)] += photons
                photons *= kev
