"""What the free-bin optimum asks of a device, for devices that search for their own start."""

from dataclasses import dataclass

import numpy as np

from ffmservice.core.arrays import Array


@dataclass(frozen=True, eq=False)
class Target:
    """A bin given the share s of the open beam at full current costs noise / s + dose × s.

    The three sinograms are [views, rows, columns], on the cells of the `Beam` that comes along.
    """

    noise: Array
    dose: Array
    least_share: Array
    """Below this s, a bin falls under the floor on detected counts."""
    fall_mm: Array
    rise_mm: Array
    """[axes]: the largest moves from one view to the next."""

    def view_costs(self, transmissions: Array) -> Array:
        """[views, n]: the cost of each of `transmissions` [n, rows or 1, columns].

        Each is taken at its best tube current.
        """
        noise, dose, least = self.noise, self.dose, self.least_share
        if transmissions.shape[1] == 1:
            noise, dose, least = noise.sum(axis=1), dose.sum(axis=1), least.max(axis=1)
        views = len(noise)
        profiles = transmissions.reshape(len(transmissions), -1)
        noise_sum = noise.reshape(views, -1) @ (1 / profiles).T
        dose_sum = np.maximum(dose.reshape(views, -1) @ profiles.T, np.finfo(float).tiny)
        inverses = np.ascontiguousarray(1 / profiles.T, np.float32)
        floors = least.reshape(views, -1, 1).astype(np.float32)
        needed = np.stack([(floor * inverses).max(axis=0) for floor in floors])
        current = np.maximum(np.minimum(np.sqrt(noise_sum / dose_sum), 1.0), needed + 1e-12)
        # A profile that cannot reach the floor at full current is dearer by the factor it lacks.
        return (noise_sum / current + dose_sum * current) * np.maximum(needed, 1.0)
