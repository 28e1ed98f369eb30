"""What the detector reads behind a given filter, water and bone."""

import math
from collections.abc import Iterable

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.kernels import kernel
from ffmservice.core.threads import in_parallel
from ffmservice.physics.materials import BONE, WATER
from ffmsim.scanner.exposure import Exposure

_WATER_STEP_MM, _BONE_STEP_MM = 5.0, 1.5


class SignalTable:
    """The whole spectrum's sums, tabulated as logarithms, which are nearly linear."""

    def __init__(
        self, exposure: Exposure, detected_shares: Array, paths_mm: Iterable[Array]
    ) -> None:
        energies_kev = exposure.spectrum.energies_kev
        self._exposure = exposure
        water_mm, bone_mm, *_ = paths_mm
        nodes = [
            exposure.level_nodes,
            _nodes(water_mm, _WATER_STEP_MM),
            _nodes(bone_mm, _BONE_STEP_MM),
        ]
        self._origins = np.array([axis[0] for axis in nodes])
        self._scales = np.array([1 / (axis[1] - axis[0]) for axis in nodes])
        water = nodes[1][:, None, None] * WATER.attenuation_per_mm(energies_kev)
        bone = nodes[2][:, None] * BONE.attenuation_per_mm(energies_kev)
        # Fat has a negative share of bone, which no ray has without the water that goes with it.
        passed = np.exp(-np.maximum(water + bone, -1)).reshape(-1, len(energies_kev))
        detected = exposure.node_photons * detected_shares
        sums = np.stack([detected * energies_kev**power @ passed.T for power in range(3)], axis=-1)
        logs = np.log(np.maximum(sums, 1e-30), dtype=np.float32)
        self._logs = logs.reshape(*map(len, nodes), 3)

    def sums(self, water_mm: Array, bone_mm: Array) -> Array:
        """[3, views, rows, columns]: the photons detected, and the sums of their keV and keV²."""
        out = np.empty((3, *water_mm.shape), np.float32)
        levels = self._exposure.levels

        def look_up(start: int, stop: int) -> None:
            for view in range(start, stop):
                logs = np.empty((3, *water_mm.shape[1:]), np.float32)
                paths = levels[view], water_mm[view], bone_mm[view]
                _interpolate(self._logs, self._origins, self._scales, *paths, logs)
                out[:, view] = np.exp(logs) * self._exposure.sr_mas(slice(view, view + 1))

        in_parallel(look_up, len(water_mm))
        return out


def _nodes(paths_mm: Array, step_mm: float) -> Array:
    """With a node at zero, and room above for a little more."""
    first, last = math.floor(paths_mm.min() / step_mm), math.ceil(paths_mm.max() / step_mm)
    return step_mm * np.arange(first, last + 3)


@kernel
def _interpolate(
    table: Array, origins: Array, scales: Array, level: Array, water: Array, bone: Array, out: Array
) -> None:
    levels, waters, bones, count = table.shape
    flat = table.reshape(-1)
    next_bone, next_water = np.uint64(count), np.uint64(bones * count)
    for row in range(water.shape[0]):
        level_row = level[min(row, len(level) - 1)]
        for column in range(water.shape[1]):
            x = min(max((level_row[column] - origins[0]) * scales[0], 0.0), levels - 1.0001)
            y = min(max((water[row, column] - origins[1]) * scales[1], 0.0), waters - 1.0001)
            z = min(max((bone[row, column] - origins[2]) * scales[2], 0.0), bones - 1.0001)
            i, j, k = int(x), int(y), int(z)
            x, y, z = x - i, y - j, z - k
            for power in range(count):
                value = 0.0
                for side in range(2):
                    near = np.uint64((((i + side) * waters + j) * bones + k) * count + power)
                    far = near + next_water
                    thin = flat[near] + z * (flat[near + next_bone] - flat[near])
                    thick = flat[far] + z * (flat[far + next_bone] - flat[far])
                    value += (x if side else 1 - x) * (thin + y * (thick - thin))
                out[power, row, column] = value
