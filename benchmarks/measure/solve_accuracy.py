"""The public problems, solved to a certified 0.1% by both methods."""

from collections.abc import Iterator

from benchmarks.figures import SHARED, Figure
from ffmservice.design.bare.problem_file import load_problem
from ffmservice.design.bare.solver import solve

GAP = 0.001
STATED_OPTIMA = {
    "head-32-lam0": (2.54968e-4, 2.54982e-4),
    "head-32-lam1000": (2.50125e-4, 2.50138e-4),
    "thorax-48": (7.75005e-5, 7.75078e-5),
}


def run() -> Iterator[Figure]:
    for name, (least, most) in STATED_OPTIMA.items():
        problem = load_problem(SHARED / "problems" / f"{name}.npz")
        for method in ("alternating", "mirror-descent"):
            solution, label = solve(problem, gap=GAP, method=method), f"{name}, {method}"
            yield Figure(f"{label}: steps", solution.steps)
            yield Figure(f"{label}: gap", 100 * solution.gap, "%", at_most=100 * GAP)
            yield Figure(f"{label}: loss", solution.loss, at_least=least)
            yield Figure(f"{label}: lower bound", solution.lower_bound, at_most=most)
