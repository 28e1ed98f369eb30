"""A cut shows the volume's values at the places that its axes name."""

import numpy as np
import pytest
from scipy import ndimage

from ffmservice.geometry.grid import Grid, Volume
from ffmservice.report.slices import orthogonal_slices

SLOPE = np.array([1.0, -2.0, 3.0])


@pytest.mark.parametrize("plane", range(3))
def test_a_ramp_is_sampled_exactly_and_nothing_beyond_its_oblique_grid(plane):
    axes = np.array([[0, 0.6, 0.8], [0, 0.8, -0.6], [-1, 0, 0]])
    grid = Grid.enclosing(np.array([[-40, -30, -50], [40, 30, 50]]), 5.0, axes)
    corner_mm = np.full(3, 90.0)
    cut = orthogonal_slices(np.array([7.0, -3.0, 11.0]), -corner_mm, corner_mm)[plane]
    values = cut.sample(Volume(grid.centers_mm() @ SLOPE, grid))
    indices, last = grid.to_index(cut.points_mm), np.array(grid.shape) - 1
    inside = np.all((indices >= 0) & (indices <= last), axis=-1)
    beyond = np.any((indices < -0.5) | (indices > last + 0.5), axis=-1)
    assert inside.any() and beyond.any()
    assert values[inside] == pytest.approx(cut.points_mm[inside] @ SLOPE, abs=1e-3)
    assert np.isnan(values[beyond]).all()


@pytest.mark.parametrize("plane", range(3))
def test_a_cut_along_the_grid_agrees_with_scipy_and_skips_unknown_voxels(plane):
    axes = np.array([[0, -1, 0], [0, 0, 1], [-1, 0, 0]])
    grid = Grid.enclosing(np.array([[-40, -30, -50], [40, 30, 50]]), 5.0, axes)
    values = np.random.default_rng(0).normal(size=grid.shape)
    values[:, :4] = np.nan
    corner_mm = np.full(3, 70.0)
    cut = orthogonal_slices(np.array([7.0, -3.0, 11.0]), -corner_mm, corner_mm)[plane]
    at = np.moveaxis(grid.to_index(cut.points_mm), -1, 0)
    total, weight = (
        ndimage.map_coordinates(each, at, float, order=1, mode="grid-constant")
        for each in (np.nan_to_num(values), np.isfinite(values).astype(float))
    )
    sampled, inside = cut.sample(Volume(values, grid)), weight > 0.501
    assert inside.any() and np.isnan(sampled[weight < 0.499]).all()
    assert sampled[inside] == pytest.approx(total[inside] / weight[inside], abs=1e-4)
