"""What one would write for the bare problem without ffmservice."""

import numpy as np
from scipy import linalg, sparse

from ffmservice.core.arrays import Array
from ffmservice.design.bare.problem import Problem


def plain_alternating(problem: Problem, gap: float) -> tuple[float, int]:
    """The paper's algorithm with a sparse A and Cholesky, to a tangent plane's certificate."""
    matrix, rho, c = problem.A, problem.rho, problem.c
    lower, upper, budget = float(problem.lower), float(problem.upper), float(problem.budget)
    identity = np.eye(matrix.shape[1])
    picked, price = identity[:, problem.roi], np.maximum(c, 1e-30 * c.max())
    q, bound, steps = np.where(c > 0, budget / c.sum(), upper), 0.0, 0
    while True:
        hessian = (matrix.T @ (sparse.diags_array(q * rho) @ matrix)).toarray()
        factor = linalg.cho_factor(hessian + problem.lam * identity)
        response = linalg.cho_solve(factor, picked)
        loss = float((picked * response).sum())
        descent = rho * np.square(matrix @ response).sum(axis=1)
        best = _fill_budget(descent, price, lower, upper, budget)
        bound, steps = max(bound, loss - descent @ (best - q)), steps + 1
        if loss <= (1 + gap) * bound:
            return loss, steps
        shape, low, high = q * np.sqrt(descent / price), 1e-12, 1e12
        for _ in range(50):
            middle = np.sqrt(low * high)
            over = c @ np.clip(middle * shape, lower, upper) > budget
            low, high = (low, middle) if over else (middle, high)
        q = np.clip(low * shape, lower, upper)


def _fill_budget(gain: Array, price: Array, lower: float, upper: float, budget: float) -> Array:
    order = np.argsort(-gain / price)
    costs = price[order] * (upper - lower)
    left = budget - price.sum() * lower - (np.cumsum(costs) - costs)
    q = np.empty(len(gain))
    q[order] = lower + (upper - lower) * np.clip(left / costs, 0, 1)
    return q


def with_clarabel(problem: Problem, gap: float) -> float:
    """The least loss at λ = 0, as Proposition 1's second-order cone program.

    The semidefinite form has a cone too large for Clarabel. Fluence is in units of the uniform
    design's, so that the solver sees numbers near 1, and it may stop at the same gap as we do.
    """
    import cvxpy as cp

    unit = problem.budget / problem.c.sum()
    bins, unknowns = problem.A.shape
    picked = np.eye(unknowns)[problem.roi.ravel()]
    q, errors, estimator = cp.Variable(bins), cp.Variable(bins), cp.Variable((len(picked), bins))
    information = cp.multiply(problem.rho, q)
    difference = cp.reshape(errors - information, (1, bins), order="C")
    constraints = [
        estimator @ problem.A == picked,
        cp.SOC(errors + information, cp.vstack([2 * estimator, difference])),
        (problem.c * unit) @ q <= problem.budget,
        q >= problem.lower / unit,
        q <= problem.upper / unit,
    ]
    program = cp.Problem(cp.Minimize(cp.sum(errors)), constraints)
    return program.solve(solver="CLARABEL", tol_gap_rel=gap) / unit
