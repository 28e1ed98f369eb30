"""The exact engine against CVXPY with Clarabel, to a gap of 1% on a 16 x 16 head."""

import time
from collections.abc import Iterator

from benchmarks.bare_peers import with_clarabel
from benchmarks.figures import Figure, best_seconds
from ffmservice.design.bare.solver import solve
from ffmsim.paper.scene import head_scene

GAP = 0.01


def run() -> Iterator[Figure]:
    import cvxpy  # noqa: F401  (so that the import is not timed)

    problem = head_scene(size=16, angles=34).problem(lam=0.0)
    solution = solve(problem, gap=GAP)
    ours = best_seconds(lambda: solve(problem, gap=GAP), repeats=10)
    start = time.perf_counter()
    optimum = with_clarabel(problem, GAP)
    peer = time.perf_counter() - start
    yield Figure("16 x 16, exact engine", ours * 1e3, "ms")
    yield Figure("16 x 16, CVXPY with Clarabel", peer, "s")
    yield Figure("Our loss over Clarabel's", solution.loss / optimum, "", 1 - GAP, 1 + GAP)
    yield Figure("Speed against CVXPY with Clarabel", peer / ours, "times", at_least=2000)
