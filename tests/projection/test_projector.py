"""One suite for every kind of scan: the transpose, the blocks, and the explicit matrix."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from ffmservice.core.simd import LANES
from ffmservice.geometry.acquisition import Binning
from ffmservice.geometry.grid import Grid
from ffmservice.projection.matrix import projection_matrix
from ffmservice.projection.projector import Projector
from tests.projection.scans import ISOCENTER_MM, KINDS, acquisition

LEAN = Rotation.from_euler("xyz", [4, -7, 10], degrees=True).as_matrix()
# kind of scan, voxels, their size, bins, and a turn of the grid's axes
CASES = {
    **{kind: (kind, (5, 9, 11), (17, 20, 15), (19, 4, 13), np.eye(3)) for kind in KINDS},
    "2D": ("fan", (1, 9, 11), 20, (11, 1, 13), np.eye(3)),
    "leaning grid": ("cone", (5, 9, 11), (17, 20, 15), (11, 4, 13), LEAN),
    "slices reversed": ("cone", (5, 9, 11), 20, (11, 4, 13), np.diag([-1, 1, 1])),
    "several bands of rows": ("cone", (4, 6, 7), 20, (3, 150, 5), np.eye(3)),
    "many slices between rows": ("cone", (47, 6, 7), (2, 20, 20), (9, 3, 8), np.eye(3)),
    "source inside the grid": ("curved", (3, 9, 9), (5, 150, 150), (9, 4, 8), np.eye(3)),
    "one voxel": ("cone", (1, 1, 1), 60, (5, 4, 8), np.eye(3)),
}


@pytest.fixture(scope="module", params=CASES)
def projector(request):
    kind, shape, spacing_mm, bins, turn = CASES[request.param]
    scan = acquisition(kind)
    grid = Grid.centered(shape, spacing_mm, ISOCENTER_MM, turn @ scan.grid_axes)
    return Projector(grid, Binning(scan, bins).geometry())


@pytest.fixture(scope="module")
def matrix(projector):
    return projection_matrix(projector).toarray()


def random(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape).astype(np.float32)


def assert_same(found, expected):
    assert np.abs(expected).max() > 0
    np.testing.assert_allclose(found.ravel(), expected.ravel(), atol=2e-5 * np.abs(expected).max())


def test_adjoint_identity(projector):
    volume, sinogram = random(projector.grid.shape), random(projector.geometry.shape, 1)
    terms = projector.forward(volume).astype(float) * sinogram
    back = np.sum(projector.adjoint(sinogram).astype(float) * volume)
    assert terms.any()
    assert back == pytest.approx(terms.sum(), abs=1e-5 * np.linalg.norm(terms))


def test_both_directions_equal_the_matrix(projector, matrix):
    volume, sinogram = random(projector.grid.shape), random(projector.geometry.shape, 1)
    assert_same(projector.forward(volume), matrix @ volume.ravel())
    assert_same(projector.adjoint(sinogram), matrix.T @ sinogram.ravel())


def test_normal_diagonal_is_exact(projector, matrix):
    weights = random(projector.geometry.shape) ** 2
    assert_same(projector.normal_diagonal(weights), weights.ravel() @ matrix**2)


@pytest.mark.parametrize("threads", [1, 3])
def test_blocks_equal_the_matrix(projector, matrix, threads, monkeypatch):
    monkeypatch.setattr("ffmservice.core.threads.thread_count", lambda: threads)
    volumes, weights = random((*projector.grid.shape, LANES)), random(projector.geometry.shape) ** 2
    block = volumes.transpose(1, 2, 0, 3)
    integrals = matrix @ volumes.reshape(-1, LANES)
    found = projector.normal_block(block, weights).transpose(2, 0, 1, 3)
    assert_same(found, matrix.T @ (weights.reshape(-1, 1) * integrals))
    assert_same(projector.squared_integrals(block), (integrals**2).sum(axis=1))


def test_a_grid_that_no_ray_meets_gives_zeros():
    scan = acquisition("cone")
    grid = Grid.centered((4, 5, 6), 10, (0, 0, 400), scan.grid_axes)
    projector = Projector(grid, Binning(scan, (5, 4, 8)).geometry())
    assert not projector.forward(np.ones(grid.shape)).any()
    assert not projector.adjoint(np.ones((5, 4, 8))).any()


def test_a_sinogram_of_another_shape_is_refused(projector):
    with pytest.raises(ValueError, match="sinogram is"):
        projector.adjoint(np.ones((2, 2, 2)))


def test_a_mix_of_volumes_equals_the_matrix_column_by_column(projector, matrix):
    views, rows, columns = projector.geometry.shape
    places = np.random.default_rng(2).uniform(-3, 6, (views, columns))
    apart = (places[..., None] - np.arange(3)) % 3
    shares = np.maximum(1 - np.minimum(apart, 3 - apart), 0)[:, None].repeat(rows, axis=1)
    shares = shares.reshape(-1, 3)
    volumes, sinogram = random((3, *projector.grid.shape)), random(projector.geometry.shape, 1)
    expected = (matrix @ volumes.reshape(3, -1).T * shares).sum(axis=1)
    assert_same(projector.forward_mixed(volumes, places), expected)
    back = (shares * sinogram.reshape(-1, 1)).T @ matrix
    assert_same(projector.adjoint_mixed(sinogram, places, 3), back)
