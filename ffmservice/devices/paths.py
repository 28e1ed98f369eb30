"""The cheapest path over views through a grid of control positions, by dynamic programming."""

from collections.abc import Sequence

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.devices.motion import limit_moves


def cheapest_path(
    costs: Array, grids_mm: Sequence[Array], fall_mm: Array, rise_mm: Array, stiffness: Array
) -> Array:
    """[views, axes], for `costs` [views, *grid sizes] on evenly spaced grids, one for each axis.

    Between views an axis moves within its limits, and pays its `stiffness` times the move squared.
    """
    total, choices = costs[0], []
    for view in range(1, len(costs)):
        for axis, grid_mm in enumerate(grids_mm):
            price = _move_prices(grid_mm, fall_mm[axis], rise_mm[axis], stiffness[axis], view)
            options = np.moveaxis(total, axis, -1)[..., None, :] + price
            choices.append(np.moveaxis(options.argmin(axis=-1), -1, axis))
            total = np.moveaxis(options.min(axis=-1), -1, axis)
        total = total + costs[view]
    state = [int(index) for index in np.unravel_index(total.argmin(), total.shape)]
    states = [tuple(state)]
    while choices:
        for axis in reversed(range(len(grids_mm))):
            state[axis] = choices.pop()[tuple(state)]
        states.append(tuple(state))
    indices = np.array(states[::-1]).T
    path_mm = np.stack([grid[at] for grid, at in zip(grids_mm, indices, strict=True)], axis=1)
    return limit_moves(path_mm, fall_mm, rise_mm)


def _move_prices(
    grid_mm: Array, fall_mm: float, rise_mm: float, stiffness: float, view: int
) -> Array:
    """[to, from]. An axis too slow for one grid point in each view gets one in every few views."""
    spacing_mm, points = grid_mm[1] - grid_mm[0], np.arange(len(grid_mm))
    rates = np.minimum(np.array([fall_mm, rise_mm]) / spacing_mm + 1e-9, len(grid_mm))
    down, up = np.where(rates >= 1, rates, np.floor(view * rates) - np.floor((view - 1) * rates))
    moves = points[:, None] - points
    return np.where((moves <= up) & (-moves <= down), stiffness * (moves * spacing_mm) ** 2, np.inf)
