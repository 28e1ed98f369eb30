import numpy as np
import pytest
from scipy import optimize

from ffmservice.core.errors import InputError
from ffmservice.geometry.acquisition import Acquisition, Binning
from ffmservice.geometry.grid import Grid
from ffmservice.geometry.scanner import scanner_preset
from ffmservice.projection.projector import Projector
from ffmservice.reconstruction.likelihood import ImagePrior, maximum_likelihood
from ffmsim.paper.scene import head_scene

SCENE = head_scene(size=8, angles=20)
MATRIX, TRUTH = SCENE.projection, SCENE.attenuation.ravel()
FLUENCE = 10 ** np.random.default_rng(0).uniform(0, 4, MATRIX.shape[0]) * (
    SCENE.line_integrals < 4.3
)


def scans(count):
    expected = FLUENCE * np.exp(-SCENE.line_integrals)
    return np.random.default_rng(1).poisson(expected[:, None], (len(expected), count))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"lower": -np.inf},
        {"lower": 0.05, "upper": 0.55},
        {"support": TRUTH > 0},
        {"prior": ImagePrior(0.4, np.linspace(0, 3000, 64))},
    ],
    ids=["orthant", "free", "box", "support", "prior"],
)
def test_the_estimate_is_that_of_a_general_optimiser(options):
    counts, prior = scans(1)[:, 0], options.get("prior", ImagePrior(0, 0))
    assert ((counts == 0) & (FLUENCE > 0)).any()

    def objective(image):
        expected, pull = FLUENCE * np.exp(-(MATRIX @ image)), prior.precision * (image - prior.mean)
        value = expected.sum() + counts @ (MATRIX @ image) + pull @ (image - prior.mean) / 2
        return value, MATRIX.T @ (counts - expected) + pull

    upper = np.where(options.get("support", True), options.get("upper", np.inf), 0)
    bounds = optimize.Bounds(options.get("lower", 0), upper)
    peer = optimize.minimize(objective, TRUTH, jac=True, bounds=bounds, tol=1e-15)
    estimate = maximum_likelihood(MATRIX, counts, FLUENCE, tolerance=1e-9, **options)
    assert estimate.converged
    assert estimate.image == pytest.approx(peer.x, abs=1e-4)


def test_many_scans_at_once_give_the_same_as_each_alone():
    counts = scans(3)
    together = maximum_likelihood(MATRIX, counts, FLUENCE, tolerance=1e-9).image
    alone = maximum_likelihood(MATRIX, counts[:, 2], FLUENCE, tolerance=1e-9).image
    assert together[:, 2] == pytest.approx(alone, abs=1e-4)


def test_a_noiseless_cone_beam_scan_is_recovered():
    acquisition = Acquisition(scanner_preset("truebeam-head"), (0, 0, 0), "HFS", (-60, 60))
    grid = Grid.centered((4, 8, 8), (20, 20, 20), axes=acquisition.grid_axes)
    projector = Projector(grid, Binning(acquisition, (24, 10, 20)).geometry())
    truth = np.random.default_rng(0).uniform(-0.01, 0.03, grid.shape).clip(0)
    fluence = np.full(projector.geometry.shape, 1e5)
    estimate = maximum_likelihood(projector, fluence * np.exp(-projector.forward(truth)), fluence)
    assert estimate.converged and estimate.image.min() >= 0
    assert estimate.image == pytest.approx(truth, abs=2e-5)


def test_no_counts_at_all_give_a_finite_image_and_a_step_limit_is_reported():
    estimate = maximum_likelihood(MATRIX, np.zeros(len(FLUENCE)), FLUENCE, max_steps=30)
    assert np.isfinite(estimate.image).all() and (estimate.steps, estimate.converged) == (30, False)


@pytest.mark.parametrize(
    ("counts", "options", "message"),
    [
        (FLUENCE[1:], {}, "one value for each bin"),
        (-FLUENCE, {}, "not negative"),
        (FLUENCE, {"lower": 1, "upper": 0}, "lower ≤ upper"),
        (FLUENCE, {"support": np.ones(3)}, "support must be"),
        (FLUENCE, {"start": np.nan}, "start must be"),
    ],
)
def test_bad_input_is_refused(counts, options, message):
    with pytest.raises(InputError, match=message):
        maximum_likelihood(MATRIX, counts, FLUENCE, **options)
