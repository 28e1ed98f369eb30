import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, sparse

from ffmservice.core.errors import CancelledError, InfeasibleError
from ffmservice.design.bins.alternating import minimise
from ffmservice.design.bins.feasible import FeasibleSet, LinearLimit
from ffmservice.design.bins.least_dose import least_dose
from ffmservice.design.losses.loss import Score


def random_set(random, limits, bins=200):
    rows = random.random((limits, bins)) ** 3 * (random.random((limits, bins)) < 0.3)
    rows[0] = random.random(bins) + 0.01
    lower = random.random(bins) * 0.3 * (random.random(bins) < 0.5)
    upper = np.where(random.random(bins) < 0.3, np.inf, lower + 3 * random.random(bins))
    at_most = rows @ lower + rows.sum(axis=1) * random.uniform(0.3, 0.8, limits)
    return rows, FeasibleSet(lower, upper, [LinearLimit("rows", sparse.csr_array(rows), at_most)])


@given(st.integers(0, 10**6), st.sampled_from([1, 3, 30, 150]))
def test_the_step_meets_the_conditions_of_optimality(seed, limits):
    random = np.random.default_rng(seed)
    rows, feasible = random_set(random, limits)
    numerators = 10 ** random.uniform(-4, 2, 200)
    for guess in (None, 10 ** random.uniform(-6, 6, limits)):
        q, multipliers = feasible.minimise_reciprocals(numerators, guess)
        assert feasible.contains(q, tolerance=0) and (multipliers >= 0).all()
        with np.errstate(divide="ignore"):
            wanted = np.sqrt(numerators / (multipliers @ rows))
        assert q == pytest.approx(wanted.clip(feasible.lower, feasible.upper), rel=1e-7)
        held = multipliers > 0
        assert (rows @ q)[held] == pytest.approx(feasible.at_most[held], rel=1e-7)


@given(st.integers(0, 10**6), st.sampled_from([1, 5]))
def test_the_linear_bound_is_true_and_tight_at_the_right_multipliers(seed, limits):
    random = np.random.default_rng(seed)
    rows, feasible = random_set(random, limits)
    slope, bounds = random.normal(size=200), np.column_stack([feasible.lower, feasible.upper])
    optimum = optimize.linprog(slope, rows, feasible.at_most, bounds=bounds)
    assert feasible.linear_bound(slope, random.random(limits))[0] <= optimum.fun + 1e-7
    tight, _ = feasible.linear_bound(slope, -7 * optimum.ineqlin.marginals)
    assert tight == pytest.approx(optimum.fun, rel=1e-6)


@pytest.mark.parametrize(
    ("floors", "ceiling", "named"),
    [
        ({"a": 0.1, "b": [0, 0.6]}, 0.5, "b; top"),
        ({"a": 0.1, "b": 1.1}, 9, "sum; b"),
        ({"a": [1.5, 0], "b": [0, 1.5], "c": 0.1}, 9, "sum; a; b"),
    ],
)
def test_a_clash_names_just_the_constraints_that_make_it(floors, ceiling, named):
    limits = [LinearLimit("loose", np.ones(2), 99.0), LinearLimit("sum", np.ones(2), 2.0)]
    with pytest.raises(InfeasibleError) as caught:
        FeasibleSet(floors, {"far": 50, "top": ceiling}, limits).check()
    assert caught.value.metadata["constraints"] == named


def test_a_limit_with_no_room_pins_only_its_own_bins():
    limits = [LinearLimit("spent", np.array([1.0, 0, 0]), 0.5), LinearLimit("sum", 1.0, 3.5)]
    q, _ = FeasibleSet(0.5, np.inf, limits).minimise_reciprocals(np.array([9.0, 1, 4]))
    assert q == pytest.approx([0.5, 1, 2])


class Separable:
    """Σ g / w, whose least value at a dose D is (Σ √(g c / ρ))² / D."""

    def __init__(self):
        self.g, self.rho, self.c = np.random.default_rng(0).uniform(0.1, 1, (3, 4, 5, 6))
        self.loss_times_dose = np.sqrt(self.g * self.c / self.rho).sum() ** 2
        self.feasible = FeasibleSet(0.0, np.inf, [LinearLimit("dose", self.c, 7.0)])

    def score(self, information):
        return Score(float((self.g / information).sum()), self.g / information**2)


def test_any_loss_on_a_sinogram_reaches_its_analytic_optima():
    loss, start = Separable(), np.ones((4, 5, 6))
    least = minimise(loss, loss.rho, loss.feasible, start, gap=1e-6)
    assert (least.steps, least.stopped) == (2, "gap reached")
    assert least.loss == pytest.approx(loss.loss_times_dose / 7)
    assert least.multipliers == pytest.approx([least.loss / 7])
    cheapest = least_dose(loss, loss.rho, loss.feasible, loss.c, least.loss * 2, start, gap=1e-4)
    assert cheapest.lower_bound <= 3.5 + 1e-9 <= cheapest.dose <= 3.5 * (1 + 1e-4)


def test_progress_can_cancel():
    def cancel(stage, done):
        raise CancelledError("CANCELLED", stage)

    loss = Separable()
    with pytest.raises(CancelledError):
        minimise(loss, loss.rho, loss.feasible, np.ones((4, 5, 6)), progress=cancel)
