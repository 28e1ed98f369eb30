"""Undoing the blur of boxes.

A mean over boxes, interpolated linearly, is blurred with a variance of a quarter of a box's width
squared. An eighth of the second difference takes that out again.
"""

from dataclasses import dataclass

import numpy as np

from ffmservice.core.arrays import Array


@dataclass(frozen=True, eq=False)
class Sharpening:
    """For means over boxes of unequal `mass`. It keeps constants, and the mass-weighted total."""

    mass: Array
    """[i, j, k, 1]"""
    last_boxes: tuple[list[int], list[int], list[int]]
    """Along each axis, the boxes that are not blurred with the next. Other ends wrap round."""

    def of_means(self, means: Array) -> Array:
        return means + self._per_mass(self._outflow(means))

    def of_totals(self, totals: Array) -> Array:
        """The transpose."""
        return totals + self._outflow(self._per_mass(totals))

    def _per_mass(self, values: Array) -> Array:
        return np.divide(values, self.mass, out=np.zeros_like(values), where=self.mass > 0)

    def _outflow(self, means: Array) -> Array:
        outflow = np.zeros_like(means)
        for axis, last in enumerate(self.last_boxes):
            link = np.minimum(self.mass, np.roll(self.mass, -1, axis)) / 8
            np.moveaxis(link, axis, 0)[last] = 0
            flow = link * (means - np.roll(means, -1, axis))
            outflow += flow - np.roll(flow, 1, axis)
        return outflow
