"""The hardware's limits on a path over the views, kept by a primal-dual barrier."""

from dataclasses import dataclass

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.kernels import kernel

_TO_BOUNDARY = 0.99
_KEPT = 0.1


@dataclass(frozen=True, eq=False)
class Motion:
    """Limits on a path [views, 1 + axes]: the exposure of one frame in mAs, then the controls."""

    frames: Array
    """[views]: the frame at which the path takes each view's value."""
    low: Array
    high: Array
    fall: Array
    rise: Array
    """The largest moves in one frame."""


class Barrier:
    """Slacks and multipliers for every limit of a `Motion`."""

    def __init__(self, motion: Motion) -> None:
        self._motion = motion
        views = len(motion.frames)
        self._per_frame = 1 / np.diff(motion.frames)[:, None]
        ends = np.array([-motion.low, motion.high, motion.fall, motion.rise])
        # An axis that cannot move, or has no range, still needs an interior to work in.
        ends = ends + 1e-7 * np.maximum(motion.high - motion.low, 1e-3)
        self._ends = np.repeat(ends, (views, views, views - 1, views - 1), axis=0)
        self.count = self._ends.size
        self.multipliers = np.zeros_like(self._ends)

    def slacks(self, path: Array) -> Array:
        return self._ends - self._used(path)

    def _used(self, path: Array) -> Array:
        rates = np.diff(path, axis=0) * self._per_frame
        return np.concatenate([-path, path, -rates, rates])

    def _split(self, by_limit: Array) -> list[Array]:
        views = len(self._motion.frames)
        return np.split(by_limit, (views, 2 * views, 3 * views - 1))

    def inside(self, path: Array, margin: float) -> Array:
        """A path near `path` that keeps a share `margin` clear of every limit."""
        motion = self._motion
        room = margin * (motion.high - motion.low)
        room[0] = min(room[0], margin * motion.low[0])
        path = np.clip(path, motion.low + room, motion.high - room)
        still = np.broadcast_to(path.mean(axis=0), path.shape)
        used = 1 - self.slacks(path) / self.slacks(still)
        used[: 2 * len(path)] = 0  # the range holds all the way between the two
        return still + (path - still) / np.maximum(1, used.max(axis=0) / (1 - margin))

    def gradient(self, slacks: Array, weight: float) -> Array:
        low, high, fall, rise = self._split(weight / slacks)
        gradient, along = high - low, (rise - fall) * self._per_frame
        gradient[1:] += along
        gradient[:-1] -= along
        return gradient

    def curvatures(self, slacks: Array) -> list[Array]:
        """The Hessian between each value and the same control 0 and 1 views later."""
        low, high, fall, rise = self._split(self.multipliers / slacks)
        own, along = high + low, (rise + fall) * self._per_frame**2
        own[1:] += along
        own[:-1] += along
        return [own, -along]

    def held_back(self, path: Array, slacks: Array) -> Array:
        """`path`, stopped wherever it would leave too little of these `slacks`."""
        held = path.copy()
        low, high, fall, rise = self._split(self._ends - _KEPT * slacks)
        _clip(held, low, high, fall, rise, np.diff(self._motion.frames))
        return held

    def longest_step(self, slacks: Array, move: Array) -> float:
        shrink = float((self._used(move) / slacks).max())
        return min(1.0, _TO_BOUNDARY / max(shrink, 1e-12))

    def center(self, slacks: Array, weight: float) -> None:
        self.multipliers = weight / slacks

    def follow(self, slacks: Array, move: Array, new_slacks: Array, weight: float) -> None:
        """Update the multipliers after a Newton step along `move`."""
        newton = (weight + self.multipliers * self._used(move)) / slacks
        central = weight / new_slacks
        floor = np.maximum(0.05 * self.multipliers, 0.05 * central)
        self.multipliers = np.minimum(np.maximum(newton, floor), 1e3 * central)


@kernel
def _clip(path: Array, low: Array, high: Array, fall: Array, rise: Array, frames: Array) -> None:
    """View by view. `low` is negated, as in the barrier."""
    for view in range(len(path)):
        for axis in range(path.shape[1]):
            value = path[view, axis]
            if view:
                before, time = path[view - 1, axis], frames[view - 1]
                value = max(value, before - time * fall[view - 1, axis])
                value = min(value, before + time * rise[view - 1, axis])
            path[view, axis] = min(max(value, -low[view, axis]), high[view, axis])
