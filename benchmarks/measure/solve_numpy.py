"""The exact engine against plain alternating minimisation, to a certified 1% on thorax-48."""

import time
from collections.abc import Iterator

from benchmarks.bare_peers import plain_alternating
from benchmarks.figures import SHARED, Figure, best_seconds
from ffmservice.design.bare.problem_file import load_problem
from ffmservice.design.bare.solver import solve

GAP = 0.01


def run() -> Iterator[Figure]:
    problem = load_problem(SHARED / "problems" / "thorax-48.npz")
    solution = solve(problem, gap=GAP)
    ours = best_seconds(lambda: solve(problem, gap=GAP), repeats=2)
    start = time.perf_counter()
    loss, steps = plain_alternating(problem, GAP)
    peer = time.perf_counter() - start
    yield Figure(f"thorax-48, exact engine, {solution.steps} steps", ours, "s")
    yield Figure(f"thorax-48, plain NumPy, {steps} steps", peer, "s")
    yield Figure("Our loss over the peer's", solution.loss / loss, "", 1 - GAP, 1 + GAP)
    yield Figure("Speed against plain NumPy", peer / ours, "times", at_least=5)
