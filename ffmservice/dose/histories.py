"""The kernel that follows photons from collision to collision.

Woodcock tracking, with a majorant for each block of voxels so that air, or a piece of metal
elsewhere, costs little. Electrons stop where they start. Points are in mm from the phantom's
first corner, in index order.
"""

import math

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.kernels import kernel
from ffmservice.dose.interactions import ELECTRON_KEV

STEP_KEV = 0.1
"""Cross sections are tabulated at multiples of this."""
LOWEST_KEV = 1.0
"""A photon that falls below this is absorbed on the spot."""

_AZIMUTH_BITS = 9
_AZIMUTHS = (np.arange(2**_AZIMUTH_BITS) + 0.5) * 2 * np.pi / 2**_AZIMUTH_BITS
_TURNS = np.stack([np.cos(_AZIMUTHS), np.sin(_AZIMUTHS)], axis=1)


@kernel
def _draw(state: np.uint64) -> tuple[np.uint64, float, float]:
    """SplitMix64: the next state, and two numbers strictly between 0 and 1."""
    state += np.uint64(0x9E3779B97F4A7C15)
    bits = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    bits ^= bits >> np.uint64(31)
    high, low = float(bits >> np.uint64(32)), float(bits & np.uint64(0xFFFFFFFF))
    return state, (high + 0.5) / 2**32, (low + 0.5) / 2**32


@kernel
def _slab(start: float, inverse: float, size: float) -> tuple[float, float]:
    """The distances at which a line enters and leaves 0 to `size` along one axis."""
    first, second = -start * inverse, (size - start) * inverse
    return min(first, second), max(first, second)


@kernel
def _cell(position: float, per_mm: float, count: int) -> int:
    return min(max(int(position * per_mm), 0), count - 1)


@kernel
def _inverse(component: float) -> float:
    return 1 / (component if abs(component) > 1e-12 else 1e-12)


@kernel
def _turned(
    u: float, v: float, w: float, cosine: float, first: float, second: float
) -> tuple[float, float, float]:
    """A direction after a deflection, whose azimuth has the cosine `first` and the sine `second`."""
    sine = math.sqrt(max(1 - cosine * cosine, 0.0))
    first, second = sine * first, sine * second
    # Two unit vectors across (u, v, w), found without a branch.
    sign = math.copysign(1.0, w)
    a = -1 / (sign + w)
    b = u * v * a
    return (
        cosine * u + first * (1 + sign * u * u * a) + second * b,
        cosine * v + first * sign * b + second * (sign + v * v * a),
        cosine * w - first * sign * u - second * v,
    )


@kernel
def follow(
    voxels: tuple[Array, Array, Array, Array],
    blocks: tuple[Array, Array, Array],
    tables: tuple[Array, Array, Array, Array, Array],
    photons: tuple[Array, Array, Array],
    state: np.uint64,
    events: tuple[Array, Array, Array, Array],
) -> tuple[int, float]:
    """Record every collision in `events`. Returns their count and the keV that escaped.

    The count is -1 if they do not fit. `transport.Phantom` says what the arrays hold.
    """
    media, spacing_mm, material_of, density_of = voxels
    levels, block_mm, majorants = blocks
    thresholds, angle_row_of, half_sines, line_kev, line_chances = tables
    starts, directions, energies_kev = photons
    event_photon, event_voxel, incident_kev, absorbed_kev = events
    size_0, size_1, size_2 = media.shape
    far_0, far_1, far_2 = size_0 * spacing_mm[0], size_1 * spacing_mm[1], size_2 * spacing_mm[2]
    per_0, per_1, per_2 = 1 / spacing_mm[0], 1 / spacing_mm[1], 1 / spacing_mm[2]
    side_0, side_1, side_2 = block_mm[0], block_mm[1], block_mm[2]
    blocks_0, blocks_1, blocks_2 = levels.shape
    flat_media, flat_levels = media.reshape(-1), levels.reshape(-1)
    count, escaped_kev = 0, 0.0

    for photon in range(len(energies_kev)):
        x, y, z = starts[photon, 0], starts[photon, 1], starts[photon, 2]
        u, v, w = directions[photon, 0], directions[photon, 1], directions[photon, 2]
        kev = energies_kev[photon]
        while kev > 0:
            row = np.uint64(kev * (1 / STEP_KEV) + 0.5)
            by_u, by_v, by_w = _inverse(u), _inverse(v), _inverse(w)
            in_0, out_0 = _slab(x, by_u, far_0)
            in_1, out_1 = _slab(y, by_v, far_1)
            in_2, out_2 = _slab(z, by_w, far_2)
            at = max(in_0, in_1, in_2, 0.0)
            leave = min(out_0, out_1, out_2) - 1e-7
            i = _cell(x + at * u, 1 / side_0, blocks_0)
            j = _cell(y + at * v, 1 / side_1, blocks_1)
            k = _cell(z + at * w, 1 / side_2, blocks_2)
            wall_0 = ((i + (by_u > 0)) * side_0 - x) * by_u
            wall_1 = ((j + (by_v > 0)) * side_1 - y) * by_v
            wall_2 = ((k + (by_w > 0)) * side_2 - z) * by_w

            state, chance, pick = _draw(state)
            depth, collided = -math.log(chance), False
            voxel, material = 0, np.uint64(0)
            while at < leave:
                majorant = majorants[row, flat_levels[np.uint64((i * blocks_1 + j) * blocks_2 + k)]]
                wall = min(wall_0, wall_1, wall_2, leave)
                if depth >= majorant * (wall - at):
                    depth, at = depth - majorant * (wall - at), wall
                    cross_0, cross_1, cross_2 = wall_0 <= at, wall_1 <= at, wall_2 <= at
                    i = min(max(i + cross_0 * (1 if by_u > 0 else -1), 0), blocks_0 - 1)
                    j = min(max(j + cross_1 * (1 if by_v > 0 else -1), 0), blocks_1 - 1)
                    k = min(max(k + cross_2 * (1 if by_w > 0 else -1), 0), blocks_2 - 1)
                    wall_0 += cross_0 * side_0 * abs(by_u)
                    wall_1 += cross_1 * side_1 * abs(by_v)
                    wall_2 += cross_2 * side_2 * abs(by_w)
                    continue
                at += depth / majorant
                voxel = _cell(x + at * u, per_0, size_0) * size_1 + _cell(y + at * v, per_1, size_1)
                voxel = voxel * size_2 + _cell(z + at * w, per_2, size_2)
                medium = flat_media[np.uint64(voxel)]
                material = np.uint64(material_of[medium])
                # One number decides both whether the collision is real and of which kind it is.
                pick *= majorant / density_of[medium]
                if pick < thresholds[material, row, 2]:
                    collided = True
                    break
                state, chance, pick = _draw(state)
                depth = -math.log(chance)
            if not collided:
                escaped_kev += kev
                break

            x, y, z = x + at * u, y + at * v, z + at * w
            state, chance, azimuth = _draw(state)
            if pick < thresholds[material, row, 0]:
                chance, cosine, kept_kev = pick / thresholds[material, row, 0], 2 * chance - 1, 0.0
                for line in range(line_kev.shape[1]):
                    if chance < line_chances[material, row, line]:
                        kept_kev = line_kev[material, line]
                        break
            else:
                rayleigh = pick >= thresholds[material, row, 1]
                kind, angle_row = np.uint64(rayleigh), angle_row_of[row]
                chance *= half_sines.shape[3] - 1
                below = half_sines[material, kind, angle_row, np.uint64(chance)]
                above = half_sines[material, kind, angle_row, np.uint64(chance + 1)]
                cosine = 1 - 2 * (below + (chance - int(chance)) * (above - below)) ** 2
                kept_kev = kev if rayleigh else kev / (1 + kev / ELECTRON_KEV * (1 - cosine))
            if kept_kev < LOWEST_KEV:
                kept_kev = 0.0

            if count == len(event_photon):
                return -1, 0.0
            slot = np.uint64(count)
            event_photon[slot], event_voxel[slot] = photon, voxel
            incident_kev[slot], absorbed_kev[slot] = kev, kev - kept_kev
            count, kev = count + 1, kept_kev
            turn = np.uint64(azimuth * len(_TURNS))
            u, v, w = _turned(u, v, w, cosine, _TURNS[turn, 0], _TURNS[turn, 1])
    return count, escaped_kev
