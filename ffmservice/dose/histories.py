"""The kernel that follows photons from collision to collision.

Woodcock tracking, with a majorant for each block of voxels so that air, or a piece of metal
elsewhere, costs little. Electrons stop where they start. Points are in mm from the phantom's
first corner, in index order.

A pool of photons advances together, in short loops with few branches. That is three times as fast
as one photon at a time, whose every step waits for the one before.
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

_Three = tuple[Array, Array, Array]
_Four = tuple[Array, Array, Array, Array]
_Five = tuple[Array, Array, Array, Array, Array]

# A pool is flat. Each of these is the offset of one field, which has a value for each slot.
_SLOTS = 264
_X, _Y, _Z, _U, _V, _W, _BY_U, _BY_V, _BY_W = range(0, 9 * _SLOTS, _SLOTS)
_KEV, _DEPTH, _MAJORANT, _BLOCK, _STATUS, _PHOTON, _FIRST, _END = range(
    9 * _SLOTS, 17 * _SLOTS, _SLOTS
)
_FLYING, _HALTED, _OUTSIDE, _ABSORBED = 0.0, 1.0, 2.0, 3.0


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
def _with_inverse(component: float) -> tuple[float, float]:
    """A direction's component. One so small that steps would be lost in rounding becomes 0."""
    return (component, 1 / component) if abs(component) > 1e-6 else (0.0, 1e30)


@kernel
def _to_wall(position: float, inverse: float, side: float, far: float) -> float:
    wall = (np.floor(position * (1 / side)) + (1.0 if inverse > 0 else 0.0)) * side
    return (min(wall, far) - position) * inverse


@kernel
def _turned(
    u: float, v: float, w: float, cosine: float, first: float, second: float
) -> tuple[float, float, float]:
    """A direction after a deflection. `first` and `second` are the azimuth's cosine and sine."""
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
def _advance(pool: Array, active: int, box: Array) -> None:
    """Move each photon until it halts, which may be a collision, or just enters the next block.

    `box` [3, 3] holds the phantom's lengths, a block's sides, and the counts of blocks.
    """
    far_x, far_y, far_z = box[0, 0], box[0, 1], box[0, 2]
    side_x, side_y, side_z = box[1, 0], box[1, 1], box[1, 2]
    blocks_y, blocks_z = box[2, 1], box[2, 2]
    nudge = 1e-5 * min(side_x, side_y, side_z)
    for at in range(min(active, _SLOTS)):
        x, y, z = pool[_X + at], pool[_Y + at], pool[_Z + at]
        wall = nudge + min(
            _to_wall(x, pool[_BY_U + at], side_x, far_x),
            _to_wall(y, pool[_BY_V + at], side_y, far_y),
            _to_wall(z, pool[_BY_W + at], side_z, far_z),
        )
        free = pool[_DEPTH + at] / (pool[_MAJORANT + at] + 1e-30)
        step = min(free, wall)
        x, y, z = x + step * pool[_U + at], y + step * pool[_V + at], z + step * pool[_W + at]
        pool[_X + at], pool[_Y + at], pool[_Z + at] = x, y, z
        pool[_DEPTH + at] -= step * pool[_MAJORANT + at]
        block = np.floor(x * (1 / side_x)) * blocks_y + np.floor(y * (1 / side_y))
        pool[_BLOCK + at] = block * blocks_z + np.floor(z * (1 / side_z))
        inside = min(x, y, z, far_x - x, far_y - y, far_z - z) > 1e-3 * nudge
        pool[_STATUS + at] = (_HALTED if free < wall else _FLYING) if inside else _OUTSIDE


@kernel
def _launch(
    pool: Array, active: int, waiting: int, photons: _Three, box: Array, state: np.uint64
) -> tuple[int, int, float, np.uint64]:
    """Fill the pool with photons at the points where they enter. Also gives the keV that miss."""
    starts, directions, energies_kev = photons
    escaped_kev = 0.0
    while active < _SLOTS and waiting < len(energies_kev):
        u, by_u = _with_inverse(directions[waiting, 0])
        v, by_v = _with_inverse(directions[waiting, 1])
        w, by_w = _with_inverse(directions[waiting, 2])
        x, y, z = starts[waiting, 0], starts[waiting, 1], starts[waiting, 2]
        in_x, out_x = _slab(x, by_u, box[0, 0])
        in_y, out_y = _slab(y, by_v, box[0, 1])
        in_z, out_z = _slab(z, by_w, box[0, 2])
        enter = max(in_x, in_y, in_z, 0.0)
        if enter < min(out_x, out_y, out_z):
            state, chance, _ = _draw(state)
            at = active
            block = 0.0
            for axis, point in enumerate((x + enter * u, y + enter * v, z + enter * w)):
                inside = min(max(point, 1e-9 * box[0, axis]), (1 - 1e-9) * box[0, axis])
                pool[_X + axis * _SLOTS + at] = inside
                block = block * box[2, axis] + np.floor(inside / box[1, axis])
            pool[_U + at], pool[_V + at], pool[_W + at] = u, v, w
            pool[_BY_U + at], pool[_BY_V + at], pool[_BY_W + at] = by_u, by_v, by_w
            pool[_KEV + at], pool[_DEPTH + at] = energies_kev[waiting], -math.log(chance)
            pool[_PHOTON + at], pool[_FIRST + at] = waiting, 1.0
            pool[_BLOCK + at] = block
            active += 1
        else:
            escaped_kev += energies_kev[waiting]
        waiting += 1
    return active, waiting, escaped_kev, state


@kernel
def _sift(
    pool: Array, active: int, voxels: _Four, thresholds: Array, found: _Four, state: np.uint64
) -> tuple[np.uint64, np.uint64]:
    """Give each halted photon its next flight, and list in `found` those that really collide."""
    media, spacing_mm, material_of, density_of = voxels
    listed, voxel_of, material_at, picks = found
    flat_media = media.reshape(-1)
    per_x, per_y, per_z = 1 / spacing_mm[0], 1 / spacing_mm[1], 1 / spacing_mm[2]
    halted = np.uint64(0)
    for slot in range(active):
        listed[halted] = slot
        halted += np.uint64(pool[_STATUS + slot] == _HALTED)
    real = np.uint64(0)
    for index in range(halted):
        at = np.uint32(listed[index])
        voxel = int(pool[_X + at] * per_x) * media.shape[1] + int(pool[_Y + at] * per_y)
        voxel_of[index] = voxel * media.shape[2] + int(pool[_Z + at] * per_z)
        material_at[index] = flat_media[voxel_of[index]]
    for index in range(halted):
        at, medium = np.uint32(listed[index]), material_at[index]
        state, chance, pick = _draw(state)
        pool[_DEPTH + at] = -math.log(chance)
        # One number decides both whether the collision is real and of which kind it is.
        pick *= pool[_MAJORANT + at] / density_of[medium]
        material, row = material_of[medium], np.uint64(pool[_KEV + at] / STEP_KEV + 0.5)
        listed[real], voxel_of[real] = at, voxel_of[index]
        material_at[real], picks[real] = material, pick
        real += np.uint64(pick < thresholds[material, row, 2])
    return real, state


@kernel
def _note_flights(pool: Array, real: np.uint64, listed: Array, flights: Array, count: int) -> None:
    """Record where the listed photons collide, and where they were heading."""
    for index in range(np.int64(real)):
        for field in range(6):
            flights[count + index, field] = pool[_X + field * _SLOTS + np.int64(listed[index])]


@kernel
def _collide(
    pool: Array,
    real: np.uint64,
    found: _Four,
    tables: _Five,
    events: _Five,
    count: int,
    state: np.uint64,
) -> np.uint64:
    """Absorb or scatter the listed photons, and record that after the first `count` events."""
    listed, voxel_of, material_at, picks = found
    thresholds, angle_row_of, half_sines, line_kev, line_chances = tables
    event_photon, event_first, event_voxel, incident_kev, absorbed_kev = events
    cosines, turns = picks, material_at  # each value is read before its place is used again
    for index in range(real):
        at, material, pick = np.uint32(listed[index]), material_at[index], picks[index]
        kev = pool[_KEV + at]
        row = np.uint64(kev / STEP_KEV + 0.5)
        state, chance, azimuth = _draw(state)
        rayleigh = pick >= thresholds[material, row, 1]
        kind, angle_row = np.uint64(rayleigh), angle_row_of[row]
        quantile = chance * (half_sines.shape[3] - 1)
        below = half_sines[material, kind, angle_row, np.uint64(quantile)]
        above = half_sines[material, kind, angle_row, np.uint64(quantile + 1)]
        cosine = 1 - 2 * (below + (quantile - int(quantile)) * (above - below)) ** 2
        kept_kev = kev / (1 + (not rayleigh) * kev / ELECTRON_KEV * (1 - cosine))
        kept_kev *= pick >= thresholds[material, row, 0]
        if line_kev.shape[1] and kept_kev == 0:
            for line in range(line_kev.shape[1]):
                if pick < line_chances[material, row, line] * thresholds[material, row, 0]:
                    kept_kev, cosine = line_kev[material, line], 2 * chance - 1
                    break
        kept_kev *= kept_kev >= LOWEST_KEV
        event = np.uint64(count) + index
        event_photon[event], event_first[event] = pool[_PHOTON + at], pool[_FIRST + at] > 0
        event_voxel[event] = voxel_of[index]
        incident_kev[event], absorbed_kev[event] = kev, kev - kept_kev
        pool[_KEV + at], pool[_FIRST + at] = kept_kev, 0.0
        pool[_STATUS + at] = _ABSORBED * (kept_kev == 0)
        cosines[index], turns[index] = cosine, azimuth * len(_TURNS)
    for index in range(real):
        at, turn = np.uint32(listed[index]), turns[index]
        u, v, w = pool[_U + at], pool[_V + at], pool[_W + at]
        u, v, w = _turned(u, v, w, cosines[index], _TURNS[turn, 0], _TURNS[turn, 1])
        pool[_U + at], pool[_BY_U + at] = _with_inverse(u)
        pool[_V + at], pool[_BY_V + at] = _with_inverse(v)
        pool[_W + at], pool[_BY_W + at] = _with_inverse(w)
    return state


@kernel
def _retire(pool: Array, active: int, listed: Array) -> tuple[int, float]:
    """Close the gaps of photons that are gone. Returns how many stay, and the keV that escaped."""
    escaped_kev = 0.0
    gone = np.uint64(0)
    for slot in range(active):
        listed[gone] = slot
        gone += np.uint64(pool[_STATUS + slot] >= _OUTSIDE)
    for back in range(np.int64(gone) - 1, -1, -1):
        at, active = np.uint32(listed[back]), active - 1
        escaped_kev += pool[_KEV + at]
        for field in range(0, _END, _SLOTS):
            pool[np.uint64(field + at)] = pool[np.uint64(field + active)]
    return active, escaped_kev


@kernel
def follow(
    voxels: _Four,
    blocks: _Three,
    tables: _Five,
    photons: _Three,
    state: np.uint64,
    events: _Five,
    flights: Array,
) -> tuple[int, float]:
    """Record every collision in `events`. Returns their count and the keV that escaped.

    The count is -1 if they do not fit. `transport.Phantom` says what the arrays hold.
    `flights` is left alone if it is empty.
    """
    levels, box, majorants = blocks
    pool, listed = np.zeros(_END), np.empty((3, _SLOTS), np.uint64)
    found = listed[0], listed[1], listed[2], np.empty(_SLOTS)
    active = waiting = count = int(np.int64(0))  # a literal would compile the stages twice
    escaped_kev = 0.0
    while active or waiting < len(photons[0]):
        active, waiting, missed_kev, state = _launch(pool, active, waiting, photons, box, state)
        for at in range(active):
            level = levels[np.uint64(pool[_BLOCK + at])]
            pool[_MAJORANT + at] = majorants[np.uint64(pool[_KEV + at] / STEP_KEV + 0.5), level]
        _advance(pool, active, box)
        real, state = _sift(pool, active, voxels, tables[0], found, state)
        if count + int(real) > len(events[0]):
            return -1, 0.0
        if len(flights):
            _note_flights(pool, real, found[0], flights, count)
        state = _collide(pool, real, found, tables, events, count, state)
        active, left_kev = _retire(pool, active, found[0])
        count, escaped_kev = count + int(np.int64(real)), escaped_kev + missed_kev + left_kev
    return count, escaped_kev
