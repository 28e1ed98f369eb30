"""The matrix-free engine against dense algebra on small cone beams."""

import numpy as np
import pytest

from benchmarks.measure.matrix_free import SCANS, kept_saving, problem
from ffmservice.core.errors import CancelledError, InputError
from ffmservice.design.losses.exact import ExactLoss, weighting
from ffmservice.design.losses.matrix_free import MatrixFreeLoss, loss_ratio


@pytest.fixture
def case():
    return problem("half-fan")


def sixteen_voxels(case):
    """Voxel weights that give each probe one voxel, which leaves the estimate no noise."""
    weights = np.zeros(case.grid.shape)
    weights[2, 5] = np.linspace(1, 2, 16)
    return weights


@pytest.mark.slow
@pytest.mark.parametrize("kind", SCANS)
def test_loss_and_slope_agree_with_the_exact_engine(kind):
    case = problem(kind)
    found, exact = (
        case.probed(probes=256).score(case.information),
        case.exact.score(case.information),
    )
    assert found.standard_error < 0.02 * found.loss
    assert found.loss == pytest.approx(
        exact.loss, abs=4 * found.standard_error + 0.005 * exact.loss
    )
    error = np.abs(found.slope - exact.slope) * case.information
    assert error.sum() < 0.1 * np.sum(exact.slope * case.information)


@pytest.mark.slow
@pytest.mark.parametrize("kind", SCANS)
def test_a_design_keeps_95_percent_of_the_exact_saving(kind):
    assert kept_saving(kind, probes=32, rounds=8) >= 0.95


@pytest.mark.parametrize("kind", ["half-fan", "truncated"])
@pytest.mark.parametrize("tolerance", [0.02, 0.005, 1e-4])
@pytest.mark.parametrize("decades", [0, 3])
def test_the_solver_stops_within_its_tolerance(kind, tolerance, decades):
    case, generator = problem(kind), np.random.default_rng(0)
    information = case.information * 10 ** generator.uniform(-decades, 0, case.rho.shape)
    information[generator.random(case.rho.shape) < 0.1 * decades] = 0
    weights = sixteen_voxels(case)
    found = case.probed(tolerance=tolerance).reweighted(weights).score(information)
    exact = ExactLoss(case.matrix, weighting(weights), case.precision).score(information)
    assert found.shortfall <= tolerance
    assert -1e-5 < 1 - found.loss / exact.loss < tolerance


def test_running_out_of_steps_shows(case, monkeypatch):
    monkeypatch.setattr("ffmservice.design.losses.matrix_free_solver.MOST_STEPS", 9)
    found = case.probed(tolerance=1e-6).score(case.information)
    assert found.steps == 9
    assert found.shortfall > 1e-6


def test_known_voxels_and_a_map_of_precision(case):
    precision = case.precision * 10 ** np.random.default_rng(0).uniform(-1, 2, case.grid.shape)
    precision[:, :, 7] = precision[~case.body] = np.inf
    weights = sixteen_voxels(case)
    loss = MatrixFreeLoss(case.projector, weights, precision, tolerance=1e-6)
    exact = ExactLoss(case.matrix, weighting(weights), precision)
    found, expected = loss.score(case.information), exact.score(case.information)
    assert found.loss == pytest.approx(expected.loss, rel=1e-4, abs=0)
    np.testing.assert_allclose(found.slope, expected.slope, atol=2e-3 * expected.slope.max())
    variances = exact.variances(case.information).reshape(weights.shape) * (weights > 0)
    np.testing.assert_allclose(found.variances, variances, rtol=1e-3)


def test_the_slope_is_that_of_the_estimate_itself(case):
    loss = case.probed(tolerance=1e-6)
    change = 0.01 * case.information * np.random.default_rng(0).random(case.rho.shape)
    more, less = (loss.score(case.information + sign * change).loss for sign in (1, -1))
    slope = loss.score(case.information).slope
    assert (less - more) / 2 == pytest.approx(np.sum(slope * change), rel=2e-3, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize(("probes", "most"), [(16, 4), (32, 1.5)])
def test_standard_errors_cover_the_scatter_of_fresh_probes(case, probes, most):
    other = case.information * np.linspace(0.5, 2, 48)[:, None, None]
    loss = case.probed(probes=probes)
    pairs = [
        [fresh.score(information, warm=False) for information in (other, case.information)]
        for fresh in (loss.fresh() for _ in range(24))
    ]
    losses = np.array([(score.loss, score.standard_error) for _, score in pairs])
    ratios = np.array([loss_ratio(*pair) for pair in pairs])
    exact = case.exact.score(case.information).loss
    for samples, truth in ((losses, exact), (ratios, case.exact.score(other).loss / exact)):
        actual = np.sqrt(np.mean((samples[:, 0] - truth) ** 2))
        assert 0.67 < np.sqrt(np.mean(samples[:, 1] ** 2)) / actual < most
    assert ratios[:, 0].std() / ratios[:, 0].mean() < losses[:, 0].std() / exact


def test_variances_in_the_roi(case):
    exact = case.exact.variances(case.information).reshape(case.grid.shape)
    found = case.probed(probes=64).score(case.information).variances
    np.testing.assert_allclose(found[case.roi], exact[case.roi], rtol=0.15)


def test_a_seed_repeats_and_a_warm_start_saves_steps():
    case = problem("truncated")
    loss = case.probed(seed=5, tolerance=1e-3)
    cold = loss.score(case.information)
    assert case.probed(seed=5, tolerance=1e-3).score(case.information).loss == cold.loss
    warm = loss.score(1.1 * case.information)
    assert warm.steps < cold.steps
    assert warm.loss == pytest.approx(
        loss.score(1.1 * case.information, warm=False).loss, rel=1e-3, abs=0
    )


@pytest.mark.parametrize("unit", [1e-40, 1e40])
def test_units_do_not_matter(case, unit):
    scaled = MatrixFreeLoss(case.projector, case.weights / unit, case.precision * unit)
    found = scaled.score(case.information * unit).loss * unit**2
    assert found == pytest.approx(case.probed().score(case.information).loss, rel=1e-3, abs=0)


def test_without_photons_only_the_prior_is_left(case):
    found = case.probed().score(np.zeros(case.rho.shape))
    assert found.loss * case.precision == pytest.approx(1, rel=1e-5)
    assert np.isfinite(found.slope).all()


def test_fewer_voxels_than_probes(case):
    weights = np.zeros(case.grid.shape)
    assert case.probed().reweighted(weights).score(case.information).loss == 0
    weights[2, 6, 8] = 1
    exact = ExactLoss(case.matrix, weighting(weights), case.precision).score(case.information)
    found = case.probed().reweighted(weights).score(case.information)
    assert found.loss / exact.loss == pytest.approx(1, abs=0.005)


def test_progress_rises_and_can_cancel(case):
    shares = []
    score = case.probed(probes=32, progress=lambda _, done: shares.append(done)).score(case.rho)
    assert len(shares) > score.steps
    assert shares == sorted(shares)
    assert 0.5 < shares[-1] <= 1

    def cancel(stage, done):
        raise CancelledError("CANCELLED", "Stop.")

    with pytest.raises(CancelledError):
        case.probed(progress=cancel).score(case.information)


def test_bad_input_is_refused(case):
    with pytest.raises(InputError, match="λ above zero"):
        MatrixFreeLoss(case.projector, case.weights, 0.0)
    with pytest.raises(ValueError, match="not negative"):
        case.probed().score(-case.information)
