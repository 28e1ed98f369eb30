"""The projector as a sparse matrix, for problems small enough to hold one."""

from typing import Any

import numpy as np
from scipy import sparse

from ffmservice.core.arrays import Array
from ffmservice.projection.projector import Projector


def projection_matrix(projector: Projector) -> Any:
    """The CSR array A for which A @ volume.ravel() is `projector.forward(volume).ravel()`."""
    grid, geometry = projector.grid, projector.geometry
    views = []
    for source_mm, ends_mm in zip(geometry.source_mm, geometry.bin_centers_mm(), strict=True):
        ends_mm = ends_mm.reshape(-1, 3)
        lengths_mm = np.linalg.norm(ends_mm - source_mm, axis=1)
        views.append(
            _view(grid.shape, grid.to_index(source_mm), grid.to_index(ends_mm), lengths_mm)
        )
    return sparse.vstack(views, format="csr")


def _view(shape: tuple[int, int, int], source: Array, ends: Array, lengths_mm: Array) -> Any:
    """Joseph's weights for rays from one index point to many."""
    rays = ends - source
    along_rows = np.abs(rays[:, 1]) >= np.abs(rays[:, 2])
    bins, voxels, weights = [], [], []
    for main, other, chosen in ((1, 2, along_rows), (2, 1, ~along_rows)):
        ray, plane = (each.ravel() for each in np.meshgrid(chosen.nonzero(), range(shape[main])))
        share = (plane - source[main]) / rays[ray, main]
        points = source + share[:, None] * rays[ray]
        points[:, main] = plane
        step_mm = lengths_mm[ray] / np.abs(rays[ray, main]) * ((share >= 0) & (share <= 1))
        for up, across in np.ndindex(2, 2):
            corner = np.floor(points).astype(int)
            corner[:, 0] += up
            corner[:, other] += across
            weight = step_mm * (1 - np.abs(points - corner)).prod(axis=1)
            kept = (weight > 1e-9 * step_mm) & ((corner >= 0) & (corner < shape)).all(axis=1)
            bins.append(ray[kept])
            voxels.append(np.ravel_multi_index(tuple(corner[kept].T), shape))
            weights.append(weight[kept])
    entries = np.concatenate(weights), (np.concatenate(bins), np.concatenate(voxels))
    return sparse.csr_array(entries, shape=(len(ends), int(np.prod(shape))))
