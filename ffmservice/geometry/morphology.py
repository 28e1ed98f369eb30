"""The two steps on masks that every plan needs.

`scipy.ndimage` has both, and is their test. Importing it takes as long as the whole sensitivity
map, while the planner waits.
"""

import numpy as np

from ffmservice.core.arrays import Array


def label(mask: Array, within_slices: bool = False) -> tuple[Array, int]:
    """Number the pieces whose voxels share faces, from 1 in the order of their first voxels."""
    starts = mask.copy()
    starts[..., 1:] &= ~mask[..., :-1]
    runs = np.cumsum(starts, dtype=np.int32)
    links = []
    for axis in (1,) if within_slices else (1, 0):
        low, high = ((slice(None),) * axis + (part,) for part in (np.s_[:-1], np.s_[1:]))
        # Two runs that touch do so where one of them starts.
        touching = np.zeros_like(starts)
        touching[low] = mask[low] & mask[high] & (starts[low] | starts[high])
        at = np.flatnonzero(touching)
        links.append([runs[at], runs[at + mask[(0,) * (axis + 1)].size]])
    one, other = np.concatenate(links, axis=1)
    roots = np.arange(runs[-1] + 1, dtype=np.int32)
    while (apart := one != other).any():
        one, other = one[apart], other[apart]
        np.minimum.at(roots, np.maximum(one, other), np.minimum(one, other))
        while not np.array_equal(further := roots[roots], roots):
            roots = further
        one, other = roots[one], roots[other]
    numbers = np.cumsum(roots == np.arange(len(roots)), dtype=np.int32) - 1
    return numbers[roots].take(runs).reshape(mask.shape) * mask, int(numbers[-1])


def distance_mm(mask: Array, spacing_mm: Array, reach_mm: float) -> Array:
    """From each voxel's centre to the nearest in `mask`. It is exact up to `reach_mm`."""
    squared = np.where(mask, 0.0, np.inf)
    for axis, step_mm in enumerate(spacing_mm):
        before = np.moveaxis(squared, axis, 0)
        after = before.copy()
        for steps in range(1, min(int(reach_mm / step_mm) + 1, len(before))):
            for to, start in ((np.s_[steps:], np.s_[:-steps]), (np.s_[:-steps], np.s_[steps:])):
                np.minimum(after[to], before[start] + (steps * step_mm) ** 2, out=after[to])
        squared = np.moveaxis(after, 0, axis)
    return np.sqrt(squared)
