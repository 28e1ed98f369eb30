import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from ffmservice.core.errors import InputError
from ffmservice.design.bins.descent import Minorant
from ffmservice.design.bins.feasible import FeasibleSet, LinearLimit
from ffmservice.design.losses.exact import ExactLoss, picking, weighting
from tests.design.bare_problems import BINS, UNKNOWNS, covariance, small_problem

seeds, lambdas = st.integers(0, 10**6), st.sampled_from([0.0, 0.01, 3.0])


def setting(seed, lam):
    """A problem, its loss, and two fluences that span four decades."""
    problem = small_problem(seed, lam=lam)
    loss = ExactLoss(problem.A, picking(problem.roi, UNKNOWNS), lam)
    return problem, loss, *10 ** np.random.default_rng(seed + 1).uniform(-2, 2, (2, BINS))


@pytest.mark.parametrize("form", [np.asarray, sparse.coo_matrix, aslinearoperator])
@pytest.mark.parametrize("density", [0.03, 0.5], ids=["sparse kernels", "BLAS"])
def test_loss_slope_and_variances_follow_their_definitions(form, density):
    random = np.random.default_rng(0)
    matrix = sparse.random_array((500, 300), density=density, rng=random).toarray()
    weights, precision = random.random(300), random.random(300)
    precision[::50] = np.inf
    information, kept = random.random((5, 10, 10)), np.isfinite(precision)
    loss = ExactLoss(form(matrix), weighting(weights), precision)

    rows = matrix[:, kept]
    inverse = np.linalg.inv(rows.T * information.ravel() @ rows + np.diag(precision[kept]))
    slope = np.square(rows @ inverse) @ weights[kept]
    score, variances = loss.score(information), loss.variances(information)
    assert score.loss == pytest.approx(weights[kept] @ inverse.diagonal(), rel=1e-10)
    assert score.slope == pytest.approx(slope.reshape(information.shape), rel=1e-8)
    assert variances[kept] == pytest.approx(inverse.diagonal(), rel=1e-10)
    assert not variances[~kept].any()
    losses, slopes = loss.score_each(information)
    assert losses == pytest.approx(weights * variances, rel=1e-10)
    assert slopes.sum(axis=1) == pytest.approx(slope, rel=1e-8)


@given(seeds, lambdas)
def test_proposition_1(seed, lam):
    problem, loss, first, second = setting(seed, lam)
    matrix, target = problem.A, np.eye(UNKNOWNS)[problem.roi]
    weighted = matrix.T * (first * problem.rho)
    estimator = target @ np.linalg.solve(weighted @ matrix + lam * np.eye(UNKNOWNS), weighted)
    residual = np.square(estimator @ matrix - target).sum()

    def majorant(q):
        return (estimator**2 / (q * problem.rho)).sum() + (residual / lam if lam else 0)

    score = loss.score(first * problem.rho)
    assert lam or residual < 1e-18
    assert majorant(first) == pytest.approx(score.loss, rel=1e-9)
    assert majorant(second) >= loss.score(second * problem.rho).loss
    assert score.slope * (first * problem.rho) ** 2 == pytest.approx((estimator**2).sum(axis=0))


@given(seeds, lambdas, st.floats(0.01, 0.99))
def test_the_loss_is_convex_and_its_reciprocal_concave(seed, lam, share):
    _, loss, first, second = setting(seed, lam)
    mixed = share * first + (1 - share) * second
    at_first, at_second, between = (loss.score(each).loss for each in (first, second, mixed))
    assert between <= share * at_first + (1 - share) * at_second
    assert 1 / between >= share / at_first + (1 - share) / at_second


@given(seeds, lambdas, st.floats(1.01, 10))
def test_rho_wrong_by_a_factor_moves_the_loss_by_at_most_that(seed, lam, factor):
    problem, loss, q, _ = setting(seed, lam)
    true = loss.score(q * problem.rho).loss
    for powers in (np.random.default_rng(seed).choice([-1.0, 1.0], BINS), 1.0, -1.0):
        wrong = loss.score(q * problem.rho * factor**powers).loss
        assert abs(np.log(wrong / true)) <= np.log(factor) + 1e-10


@given(seeds, lambdas)
def test_the_bound_holds_from_any_point_with_any_multipliers(seed, lam):
    problem, loss, anywhere, other = setting(seed, lam)
    limits = [LinearLimit("dose", problem.c, 40.0), LinearLimit("total", 1.0, 35.0)]
    feasible = FeasibleSet(0.01, 5.0, limits)
    good = feasible.nearest(other)
    for _ in range(30):
        descent = loss.score(good * problem.rho).slope * problem.rho
        good = feasible.minimise_reciprocals(descent * good**2)[0]
    for point in (anywhere, good):
        score = loss.score(point * problem.rho)
        minorant = Minorant.touching(score.loss, score.slope * problem.rho, point)
        bound = minorant.least(feasible, np.random.default_rng(seed).normal(size=2))
        assert 0 < bound <= covariance(problem, good).trace()


def test_rank_is_checked_again_when_rays_go_dark():
    for seed in range(20):
        loss = setting(seed, 0.0)[1]
        loss.score(np.ones(BINS))
        with pytest.raises(InputError, match="singular"):
            loss.score((np.arange(BINS) < UNKNOWNS - 1).astype(float))


@pytest.mark.parametrize("fault", ["empty column", "twin columns", "too few rays"])
def test_a_singular_h_names_the_remedy(fault):
    for seed in range(20):
        matrix = small_problem(seed).A
        if fault == "too few rays":
            matrix = matrix[: UNKNOWNS - 1]
        else:
            matrix[:, 7] = 0 if fault == "empty column" else matrix[:, 6] / 3
        with pytest.raises(InputError, match=r"singular.*lam \(λ\) to a positive value"):
            ExactLoss(matrix, picking([0], UNKNOWNS)).score(np.ones(len(matrix)))
        assert ExactLoss(matrix, picking([0], UNKNOWNS), 0.1).score(np.ones(len(matrix))).loss > 0
