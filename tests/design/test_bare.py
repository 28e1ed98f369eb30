import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from benchmarks.measure.solve_accuracy import STATED_OPTIMA
from ffmservice import load_problem, solve
from ffmservice.core.errors import InfeasibleError, InputError
from tests.design.bare_problems import (
    BINS,
    UNKNOWNS,
    covariance,
    cvxpy_optimum,
    keeps_constraints,
    small_problem,
)
from tests.support import ROOT, shared

GAP = 1e-3
RANDOM = np.random.default_rng(1)
ORGANS = RANDOM.random((2, BINS)) ** 3
VOXELS = sparse.random_array((60, BINS), density=0.2, rng=RANDOM, format="csr")
CONSTRAINTS = {
    "budget": {"budget": 40.0},
    "lower": {"lower": 0.2},
    "upper": {"upper": 3.0},
    "min_counts": {"min_counts": 0.06},
    "max_counts": {"max_counts": 2.0},
    "max_total_fluence": {"max_total_fluence": 33.0},
    "max_organ_dose": {"organ_dose": ORGANS, "max_organ_dose": [6.0, 7.0]},
    "max_voxel_dose": {"voxel_dose": VOXELS, "max_voxel_dose": 6.0},
}
EVERYTHING = {key: value for fields in CONSTRAINTS.values() for key, value in fields.items()}
VARIANTS = CONSTRAINTS | {
    "every constraint": EVERYTHING,
    "lambda 0": {"lam": 0.0},
    "weights": {"roi": None, "weights": RANDOM.random(UNKNOWNS)},
    "any B": {"roi": None, "B": RANDOM.normal(size=(2, UNKNOWNS))},
    "several ROIs": {"roi": None, "rois": [[0, 1, 2], [2, 6]], "roi_weights": [3.0, 1.0]},
    "priors": {"support": range(7), "known": [3], "uncertainty": RANDOM.uniform(0.3, 3, UNKNOWNS)},
}


def assert_certified(problem, solution, goal="least-noise", gap=GAP):
    variances = covariance(problem, solution.q, goal).diagonal()
    loss = variances.max() if goal == "least-peak-noise" else variances.sum()
    assert solution.stopped == "gap reached" and keeps_constraints(problem, solution.q)
    assert solution.loss == pytest.approx(loss, rel=1e-7, abs=0)
    value = problem.c @ solution.q if goal == "least-dose" else solution.loss
    assert solution.lower_bound <= value <= (1 + gap) * solution.lower_bound
    return value


@pytest.mark.slow
@pytest.mark.parametrize("name", STATED_OPTIMA)
def test_the_public_problems_agree_with_their_stated_optima(name):
    problem, (least, most) = load_problem(shared(f"problems/{name}.npz")), STATED_OPTIMA[name]
    solution = solve(problem, gap=GAP)
    assert solution.lower_bound <= most and solution.loss >= least
    assert solution.loss <= (1 + GAP) * solution.lower_bound
    assert problem.c @ solution.q <= problem.budget
    assert problem.lower <= solution.q.min() and solution.q.max() <= problem.upper


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize(
    ("goal", "method"),
    [
        ("least-noise", "alternating"),
        ("least-noise", "mirror-descent"),
        ("least-peak-noise", "alternating"),
        ("least-dose", "alternating"),
    ],
)
def test_small_problems_agree_with_cvxpy(variant, goal, method):
    problem = small_problem(**VARIANTS[variant])
    if goal == "least-dose":
        problem = replace(problem, max_loss=1.05 * cvxpy_optimum(problem))
    solution, optimum = (
        solve(problem, goal=goal, method=method, gap=GAP),
        cvxpy_optimum(problem, goal),
    )
    assert assert_certified(problem, solution, goal) >= optimum * (1 - 1e-6)
    assert solution.lower_bound <= optimum * (1 + 1e-6)
    if goal == "least-dose":
        assert solution.loss <= problem.max_loss
    elif variant in CONSTRAINTS:
        assert any(f"({variant})" in name for name in solution.binding)


@pytest.mark.parametrize("method", ["alternating", "mirror-descent"])
def test_as_good_as_a_reference_costs_less_than_it(method):
    problem = small_problem(reference_q=2.0, budget=None)
    solution = solve(problem, goal="least-dose", method=method, gap=GAP)
    level = covariance(problem, 2.0).trace()
    assert assert_certified(problem, solution, "least-dose") < 2 * problem.c.sum()
    assert solution.loss <= level
    assert solution.dose == pytest.approx(
        cvxpy_optimum(replace(problem, max_loss=level), "least-dose"), rel=GAP
    )


@pytest.mark.parametrize("lower", [0.0, 0.1])
def test_no_dose_is_spent_where_the_prior_is_enough(lower):
    solution = solve(small_problem(lam=1.0, max_loss=3.5, lower=lower), goal="least-dose")
    assert solution.stopped == "gap reached"
    assert solution.q == pytest.approx(lower, abs=1e-12)


@pytest.mark.parametrize(
    ("limits", "named"),
    [
        ({"budget": 40.0, "upper": 1e3}, "effective dose (budget)"),
        ({"budget": None, "upper": 2.0, "max_counts": 99.0}, "upper bound per bin (upper)"),
    ],
)
def test_a_noise_level_out_of_reach_names_what_is_in_the_way(limits, named):
    with pytest.raises(InfeasibleError) as caught:
        solve(small_problem(max_loss=1e-3, **limits), goal="least-dose")
    assert caught.value.metadata["constraints"] == f"noise level; {named}"


def test_an_organ_limit_below_the_floor_is_refused_by_name():
    problem = small_problem(**EVERYTHING | {"max_organ_dose": [6, 1]}, organ_names=["lung", "lens"])
    with pytest.raises(InfeasibleError, match=r"'mean dose to lens .*' and '(lower|floor)"):
        solve(problem)


@pytest.mark.parametrize("goal", ["least-noise", "least-peak-noise", "least-dose"])
@pytest.mark.parametrize("upper", [np.inf, 1e30, 1e9, 50.0])
@pytest.mark.parametrize("lam", [0.0, np.linspace(0.1, 1, UNKNOWNS)], ids=["0", "map"])
def test_bins_that_cost_nothing(goal, upper, lam):
    c = small_problem().c * (np.arange(BINS) % 13 != 9)
    problem = small_problem(c=c, upper=upper, lam=lam, max_loss=0.3, budget=60.0)
    solution = solve(problem, goal=goal, gap=GAP)
    assert_certified(problem, solution, goal)
    capped = solve(replace(problem, upper=min(upper, 1e6)), goal=goal, gap=GAP)
    assert solution.lower_bound <= (capped.dose if goal == "least-dose" else capped.loss)


@pytest.mark.parametrize(
    ("changes", "q"),
    [({"upper": 0.5}, 0.5), ({"lower": 0.7, "upper": 0.7}, 0.7), ({"budget": 0.0}, 0.0)],
    ids=["a budget that cannot be spent", "equal bounds", "no budget"],
)
def test_sets_with_an_obvious_answer(changes, q):
    problem = small_problem(**changes)
    solution = solve(problem, gap=1e-6)
    assert_certified(problem, solution, gap=1e-6)
    assert solution.q == pytest.approx(q)


def test_rays_that_tell_nothing_get_the_least_fluence():
    problem = small_problem(lower=0.01)
    problem.A[20], problem.A[:, 7], problem.rho[21], problem.c[20] = 0, 0, 0, 0
    solution = solve(problem, gap=GAP)
    assert_certified(problem, solution)
    assert solution.q[[20, 21]] == pytest.approx(0.01)


@pytest.mark.parametrize(("photons", "dose", "length"), [(1e15, 1e-20, 1e-6), (1e-12, 1e12, 1e9)])
def test_units_do_not_matter(photons, dose, length):
    plain = small_problem(lower=0.1, upper=3.0)
    scaled = replace(
        plain,
        A=plain.A * length,
        c=plain.c * dose / photons,
        budget=plain.budget * dose,
        lam=plain.lam * photons * length**2,
        lower=0.1 * photons,
        upper=3 * photons,
    )
    expected = solve(plain, gap=1e-6).loss
    assert solve(scaled, gap=1e-6).loss * photons * length**2 == pytest.approx(expected, rel=1e-6)


def test_a_linear_operator_needs_only_its_forward_product():
    problem = small_problem()
    operator = LinearOperator(problem.A.shape, matvec=lambda image: problem.A @ image)
    assert solve(replace(problem, A=operator)).q == pytest.approx(solve(problem).q)


def test_a_known_roi_has_no_error():
    solution = solve(small_problem(known=[1, 2, 5]))
    assert (solution.loss, solution.gap, solution.stopped) == (0, 0, "gap reached")


def test_a_step_limit_still_gives_a_true_bound():
    problem = small_problem()
    early = solve(problem, gap=1e-6, max_steps=2)
    assert (early.steps, early.stopped) == (2, "step limit")
    assert 0 < early.lower_bound < solve(problem, gap=1e-6).loss < early.loss


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rho": np.ones(3)}, "rho has 3 values"),
        ({"c": np.full(BINS, np.nan)}, r"c\[0\] is nan"),
        ({"lam": -1}, "lam is -1"),
        ({"roi": [8]}, "from 0 to 7"),
        ({"roi": [0.5]}, "whole numbers"),
        ({"roi": []}, "selects nothing"),
        ({"roi": [0, 1, 1, 0, 0, 0, 0, 0]}, "looks like a mask"),
        ({"weights": 1.0}, "not roi and weights"),
        ({"A": np.full((BINS, UNKNOWNS), 1j)}, "real numbers"),
        ({"A": sparse.csr_array((BINS, 10**6))}, "20,000 unknowns at most"),
        ({"budget": None}, "Give budget"),
        ({"c": 0.0}, "no minimum"),
        ({"organ_dose": ORGANS}, "together"),
        ({"voxel_dose": VOXELS.T, "max_voxel_dose": 1}, "one for each bin"),
        ({"lower": 2.0, "upper": 1.0}, "lower bound.*upper bound"),
    ],
)
def test_bad_problems_are_refused_with_their_cause(changes, message):
    with pytest.raises(InputError, match=message):
        solve(small_problem(**changes))


def test_the_manuals_examples_run():
    examples = re.findall(
        r"```python\n(.*?)```", (ROOT / "docs/solving.md").read_text("utf-8"), re.S
    )
    assert len(examples) == 2
    exec("\n".join(examples), {})
