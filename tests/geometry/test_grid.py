import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from ffmservice.geometry.grid import Grid, Volume
from ffmservice.geometry.resampling import resample

turns = st.tuples(*[st.floats(-180, 180)] * 3).map(
    lambda angles: Rotation.from_euler("xyz", angles, degrees=True).as_matrix()
)
SOURCE = Grid.centered((20, 30, 36), (3.0, 2.0, 1.5), (5, -4, 10))


def ramp(grid):
    return grid.centers_mm() @ [0.5, -0.2, 0.3] + 7


def test_indices_run_slice_row_column():
    grid = Grid.centered((3, 5, 7), (4, 2, 1), (10, 20, 30))
    np.testing.assert_allclose(grid.to_patient([0, 0, 0]), [7, 16, 26])
    np.testing.assert_allclose(grid.centers_mm()[2, 1, 0], [7, 18, 34])
    np.testing.assert_allclose(np.ptp(grid.corners_mm(), axis=0), [7, 10, 12])
    assert grid.voxel_volume_mm3 == pytest.approx(8)


@given(turns)
def test_a_turned_grid_keeps_its_measures_and_finds_its_indices(axes):
    grid = Grid.centered((3, 5, 7), (4, 2, 1), (10, 20, 30), axes)
    np.testing.assert_allclose(grid.axes, axes, atol=1e-12)
    np.testing.assert_allclose(grid.spacing_mm, (4, 2, 1))
    np.testing.assert_allclose(grid.to_index([10, 20, 30]), [1, 2, 3])
    np.testing.assert_allclose(grid.to_index(grid.to_patient([0.5, 9, -2])), [0.5, 9, -2])


@given(turns)
def test_an_enclosing_grid_is_the_smallest_that_holds_the_points(axes):
    points = np.random.default_rng(0).normal(20, 30, (50, 3))
    grid = Grid.enclosing(points, (5, 3, 2), axes)
    indices = grid.to_index(points)
    assert (indices > -0.5 - 1e-5).all()
    assert (indices < np.array(grid.shape) - 0.5 + 1e-5).all()
    assert (np.ptp(indices, axis=0) > np.array(grid.shape) - 1).all()


def test_moving_a_grid_moves_its_voxels():
    quarter_turn_and_shift = np.array([[0, -1, 0, 1], [1, 0, 0, 2], [0, 0, 1, 3], [0, 0, 0, 1]])
    x, y, z = SOURCE.to_patient([1, 2, 3])
    moved = SOURCE.moved(quarter_turn_and_shift)
    np.testing.assert_allclose(moved.to_patient([1, 2, 3]), [1 - y, 2 + x, 3 + z])


def test_cropping_keeps_values_in_place():
    keep = np.zeros(SOURCE.shape, bool)
    keep[2, 9, 4] = keep[5, 3, 4] = True
    cropped = Volume(ramp(SOURCE), SOURCE).cropped(keep)
    assert cropped.grid.shape == (4, 7, 1)
    np.testing.assert_allclose(cropped.values, ramp(cropped.grid))


def test_resampling_by_whole_voxels_takes_their_mean():
    values = np.random.default_rng(0).random(SOURCE.shape)
    coarse = Grid.centered((10, 10, 9), 6.0, (5, -4, 10))
    expected = values.reshape(10, 2, 10, 3, 9, 4).mean(axis=(1, 3, 5))
    np.testing.assert_allclose(resample(Volume(values, SOURCE), coarse), expected, rtol=1e-5)


def test_resampling_follows_swapped_and_reversed_axes():
    axes = [(1, 0, 0), (0, 0, -1), (0, 1, 0)]
    grid = Grid.centered((36, 20, 30), (1.5, 3.0, 2.0), (5, -4, 10), axes)
    np.testing.assert_allclose(resample(Volume(ramp(SOURCE), SOURCE), grid), ramp(grid), atol=1e-4)


@given(st.tuples(*[st.floats(1, 12)] * 3))
def test_resampling_conserves_the_integral(spacing_mm):
    values = np.random.default_rng(0).random(SOURCE.shape)
    grid = Grid.enclosing(SOURCE.corners_mm(), spacing_mm, SOURCE.axes)
    total = resample(Volume(values, SOURCE), grid).sum(dtype=float) * grid.voxel_volume_mm3
    assert total == pytest.approx(values.sum() * SOURCE.voxel_volume_mm3, rel=1e-5)


@given(turns, st.sampled_from([1.0, 6.0]))
def test_oblique_resampling_reproduces_a_ramp(axes, spacing_mm):
    grid = Grid.centered((3, 4, 5), spacing_mm, (6, -3, 9), axes)
    # Whole voxels stand for the ramp in steps of up to 0.9.
    np.testing.assert_allclose(resample(Volume(ramp(SOURCE), SOURCE), grid), ramp(grid), atol=0.45)


def test_oblique_resampling_averages_fine_detail():
    fine = Grid.centered((60, 60, 60), 1.0)
    stripes = np.indices(fine.shape)[2] % 2
    grid = Grid.centered((3, 3, 3), 9.0, axes=Rotation.from_rotvec([0.3, 0.2, 0.4]).as_matrix())
    np.testing.assert_allclose(resample(Volume(stripes, fine), grid), 0.5, atol=0.05)


def test_beyond_the_box_lies_the_outside_value():
    cube = Volume(np.ones((2, 2, 2)), Grid.centered((2, 2, 2), 10))
    row = Grid.centered((1, 1, 3), 10, (10, 0, 0))
    np.testing.assert_allclose(resample(cube, row, outside=-1).ravel(), [1, 0, -1], atol=1e-6)
    far = Grid.centered((2, 2, 2), 10, (99, 0, 0), Rotation.from_rotvec([0, 0, 0.5]).as_matrix())
    assert (resample(cube, far, outside=-1) == -1).all()
