"""Exact means, over the cells of a beam, of the shapes that modulators are built from."""

import numpy as np

from ffmservice.core.arrays import Array


def step_means(step_edges: Array, cell_edges: Array) -> Array:
    """[cells, steps]: the share of each cell behind each step. The outer steps reach on."""
    edges = np.r_[-np.inf, step_edges[1:-1], np.inf]
    covered = np.clip(cell_edges[:, None], edges[:-1], edges[1:])
    return np.diff(covered, axis=0) / np.diff(cell_edges)[:, None]


def hat_means(knots: Array, cell_edges: Array) -> Array:
    """[cells, knots]: the weight of each knot in a cell's mean of a piecewise-linear profile."""
    points = np.union1d(knots, cell_edges)
    hats = np.stack([np.interp(points, knots, unit) for unit in np.eye(len(knots))], axis=1)
    areas = np.cumsum((hats[1:] + hats[:-1]) / 2 * np.diff(points)[:, None], axis=0)
    at_edges = np.vstack([np.zeros(len(knots)), areas])[np.searchsorted(points, cell_edges)]
    return np.diff(at_edges, axis=0) / np.diff(cell_edges)[:, None]
