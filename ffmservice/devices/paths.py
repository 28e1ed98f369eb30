"""The cheapest path over views through a grid of control positions, by dynamic programming."""

from collections.abc import Sequence

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.devices.motion import limit_moves


def cheapest_path(
    costs: Array, grids_mm: Sequence[Array], fall_mm: Array, rise_mm: Array, stiffness: Array
) -> Array:
    """The path over the views with the least total cost, within the speed limits.

    Args:
        costs: An array of (views, *grid sizes), with the cost of each position in each view.
        grids_mm: The evenly spaced positions of each axis.
        fall_mm: The largest move down of each axis, between two views.
        rise_mm: The largest move up.
        stiffness: For each axis, the price of a move is this times the move squared.

    Returns:
        The positions, as an array of (views, axes).
    """
    spacings_mm = np.array([grid[1] - grid[0] for grid in grids_mm])
    prices = (stiffness * spacings_mm**2).tolist()
    down, up = (_reaches(limit_mm / spacings_mm, costs.shape) for limit_mm in (fall_mm, rise_mm))
    total, before = costs[0], []
    for view in range(1, len(costs)):
        for axis, price in enumerate(prices):
            # Only differences count, so single precision is enough however long the scan.
            before.append((total - total.min()).astype(np.float32).swapaxes(0, axis).copy())
            moved = _cheapest_arrivals(before[-1], down[view][axis], up[view][axis], price)
            total = moved.swapaxes(0, axis)
        total = total + costs[view]
    state = [int(index) for index in np.unravel_index(total.argmin(), total.shape)]
    states = [tuple(state)]
    for view in range(len(costs) - 1, 0, -1):
        for axis in reversed(range(len(prices))):
            at, line = state[axis], (*state[:axis], slice(None), *state[axis + 1 :])
            totals = before.pop().swapaxes(0, axis)[line]
            origins = np.arange(len(totals))[
                max(0, at - up[view][axis]) : at + down[view][axis] + 1
            ]
            state[axis] = origins[(totals[origins] + prices[axis] * (origins - at) ** 2).argmin()]
        states.append(tuple(state))
    indices = np.array(states[::-1]).T
    path_mm = np.stack([grid[at] for grid, at in zip(grids_mm, indices, strict=True)], axis=1)
    return limit_moves(path_mm, fall_mm, rise_mm)


def _reaches(rates: Array, shape: tuple[int, ...]) -> list[list[int]]:
    """[views, axes] in grid points. An axis too slow for one in each view gets one in a few."""
    rates, views = np.minimum(rates + 1e-9, np.array(shape[1:]) - 1), np.arange(shape[0])[:, None]
    slow = np.floor(views * rates) - np.floor((views - 1) * rates)
    return np.where(rates >= 1, rates, slow).astype(int).tolist()


def _cheapest_arrivals(total: Array, down: int, up: int, price: float) -> Array:
    """The least total at each point after one move along the first axis."""
    best = total.copy()
    for move in range(1, up + 1):
        np.minimum(best[move:], total[:-move] + price * move**2, out=best[move:])
    for move in range(1, down + 1):
        np.minimum(best[:-move], total[move:] + price * move**2, out=best[:-move])
    return best
