"""Small seeded problems, and answers to them that share no code with the engine."""

import numpy as np

from ffmservice import Problem
from tests.support import module

BINS, UNKNOWNS = 40, 8


def small_problem(seed=0, **changes):
    random = np.random.default_rng(seed)
    matrix = random.random((BINS, UNKNOWNS)) * (random.random((BINS, UNKNOWNS)) < 0.4)
    matrix[:UNKNOWNS] += np.eye(UNKNOWNS)
    rho, c = random.uniform(0.1, 1, BINS), random.uniform(0.2, 1.8, BINS)
    fields = {"A": matrix, "rho": rho, "c": c, "roi": [1, 2, 5], "budget": 40.0, "lam": 0.05}
    return Problem(**fields | changes)


def covariance(problem, q, goal="least-noise"):
    """B H⁻¹ Bᵀ, straight from the definitions."""
    matrix, target, precision = dense_terms(problem, goal)
    hessian = matrix.T @ (matrix * (q * problem.rho)[:, None]) + np.diag(precision)
    return target @ np.linalg.solve(hessian, target.T)


def dense_terms(problem, goal):
    matrix = problem.A.toarray() if hasattr(problem.A, "toarray") else problem.A
    count = matrix.shape[1]
    if problem.roi is not None:
        target = np.eye(count)[problem.roi]
    elif problem.rois is not None:
        pairs = zip(problem.rois, problem.roi_weights, strict=True)
        pairs = [(roi, w if goal == "least-peak-noise" else w / len(roi)) for roi, w in pairs]
        target = np.vstack([np.eye(count)[roi] * np.sqrt(w) for roi, w in pairs])
    else:
        target = np.diag(np.sqrt(problem.weights)) if problem.B is None else problem.B
    precision = np.zeros(count) + problem.lam
    if problem.uncertainty is not None:
        precision += 1 / np.square(problem.uncertainty)
    kept = np.arange(count) if problem.support is None else problem.support
    kept = np.setdiff1d(kept, [] if problem.known is None else problem.known)
    return matrix[:, kept], target[:, kept], precision[kept]


def sides(problem, q):
    """Every constraint as (smaller, larger), for a NumPy or a CVXPY q."""
    counts = np.diag(problem.rho) @ q
    pairs = [
        (problem.lower, q),
        (q, None if np.all(np.isinf(problem.upper)) else problem.upper),
        (problem.c @ q, problem.budget),
        (q.sum(), problem.max_total_fluence),
        (problem.min_counts, counts),
        (counts, problem.max_counts),
    ]
    for doses, most in (
        (problem.organ_dose, problem.max_organ_dose),
        (problem.voxel_dose, problem.max_voxel_dose),
    ):
        pairs += [] if doses is None else [(doses @ q, most)]
    return [(small, large) for small, large in pairs if small is not None and large is not None]


def keeps_constraints(problem, q):
    return all(np.all(small <= np.multiply(large, 1 + 1e-12)) for small, large in sides(problem, q))


def cvxpy_optimum(problem, goal="least-noise"):
    """As a semidefinite program, by Schur's complement."""
    cp = module("cvxpy")
    matrix, target, precision = dense_terms(problem, goal)
    q = cp.Variable(len(matrix))
    errors = cp.Variable((len(target), len(target)), symmetric=True)
    hessian = matrix.T @ cp.diag(cp.multiply(problem.rho, q)) @ matrix + np.diag(precision)
    constraints = [small <= large for small, large in sides(problem, q)]
    constraints.append(cp.bmat([[hessian, target.T], [target, errors]]) >> 0)
    objective = cp.max(cp.diag(errors)) if goal == "least-peak-noise" else cp.trace(errors)
    if goal == "least-dose":
        constraints.append(objective <= problem.max_loss)
        objective = problem.c @ q
    return cp.Problem(cp.Minimize(objective), constraints).solve(solver="CLARABEL")
