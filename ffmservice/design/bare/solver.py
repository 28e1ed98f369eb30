"""Solves the bare problem to a certified optimum, for any goal."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, get_args

import numpy as np
from threadpoolctl import ThreadpoolController

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError, unknown_choice
from ffmservice.core.progress import Progress, silent
from ffmservice.design.bare import checks
from ffmservice.design.bare.problem import CheckedProblem, Problem
from ffmservice.design.bins import unlimited
from ffmservice.design.bins.alternating import alternate
from ffmservice.design.bins.descent import Descent, Method, Stop, run
from ffmservice.design.bins.feasible import FeasibleSet, LinearLimit
from ffmservice.design.bins.least_dose import DoseSearch
from ffmservice.design.bins.mirror_descent import mirror_descend
from ffmservice.design.losses.exact import ExactLoss

Goal = Literal["least-noise", "least-dose", "least-peak-noise"]
MethodName = Literal["alternating", "mirror-descent"]

_LEAST_GAP = 1e-8
_ROUNDING = 1e-9
"""Taken off every bound, for the rounding in its own sums."""
_AS_GOOD_AS_INFINITE = 1e7
"""An upper bound so many times the even fluence would drown the other bins in rounding."""


@dataclass(frozen=True, eq=False)
class Solution:
    """A fluence that keeps every constraint, and how far from the optimum it can be."""

    q: Array
    loss: float
    """Tr(B H⁻¹ Bᵀ); for the goal least-peak-noise, that matrix's largest diagonal entry."""
    dose: float
    lower_bound: float
    """No fluence that keeps the constraints has less loss; or, for least-dose, less dose."""
    gap: float
    """The share by which that loss, or dose, lies above `lower_bound`."""
    steps: int
    stopped: Stop
    binding: tuple[str, ...]
    """The constraints that `q` reaches."""


def solve(
    problem: Problem,
    *,
    goal: Goal = "least-noise",
    gap: float = 0.01,
    method: MethodName = "alternating",
    max_steps: int = 1000,
    progress: Progress = silent,
) -> Solution:
    """Find a fluence that is certified to lie within `gap` of the optimum.

    Args:
        problem: The matrix, the ROI and the constraints.
        goal: What is minimised.
        gap: The share by which the result may lie above its lower bound.
        method: The paper's alternating minimisation, or Mirror Descent.
        max_steps: After these the best design is returned, even if it misses the gap.
        progress: Called with a stage and the share that is done. If it raises, the work ends.

    Returns:
        A fluence that keeps every constraint. Its `stopped` says whether the gap was reached.

    Raises:
        InfeasibleError: The constraints, or the noise level, cannot be met.
        InputError: The problem is malformed, singular or too large.
    """
    _check_request(problem, goal, gap, method, max_steps)
    checked = CheckedProblem(problem, for_peak=goal == "least-peak-noise")
    with _numpy_blas().limit(limits=1):
        return _solve(checked, goal, gap, method, max_steps, progress)


@functools.cache
def _numpy_blas() -> ThreadpoolController:
    """NumPy's own BLAS, if it has one: its idle threads spin on the cores that SciPy's need."""
    everything = ThreadpoolController()
    paths = [Path(library["filepath"]) for library in everything.info()]
    own = [str(path) for path in paths if path.parent.name == "numpy.libs"]
    return everything.select(filepath=own)


def _solve(
    checked: CheckedProblem,
    goal: Goal,
    gap: float,
    method: MethodName,
    max_steps: int,
    progress: Progress,
) -> Solution:
    rho, c, exact = checked.rho, checked.c, checked.loss
    level = _noise_level(checked) if goal == "least-dose" else None
    informative = (rho > 0) & (np.diff(exact.projection.indptr) > 0)
    start, free = _start(checked, informative, level)
    given = checked.feasible
    ceilings = {
        name: np.where(informative & ~free, ceiling, given.lower)
        for name, ceiling in given.ceilings.items()
    }
    feasible = FeasibleSet(given.floors, ceilings, given.limits)
    if free.any():
        limit = _method(goal, method, unlimited.with_rays_known(exact, free), rho)
        descend: Method = functools.partial(_with_allowance, limit, gap / 4)
    else:
        descend = _method(goal, method, exact, rho)

    aim = gap - 4 * _ROUNDING
    if level is None:
        descents = descend(feasible, feasible.nearest(start), aim)
        found = run(descents, aim, max_steps, progress)
        q, loss, bound = found.q, found.loss, found.lower_bound
        steps, stopped = found.steps, found.stopped
    else:
        least = DoseSearch(descend, feasible, c, level, aim).run(start, max_steps, progress)
        q, loss, bound = least.q, least.loss, least.lower_bound
        steps, stopped = least.steps, least.stopped
    if free.any():
        loss_of = functools.partial(_loss, goal, exact, rho)
        q, loss = unlimited.raised(q, free, given.upper, loss_of, level or (1 + aim) * bound)
        if level is not None and loss > level:
            raise _unbounded("Rounding keeps the noise level out of reach")

    dose, bound = float((c * q).sum()), bound * (1 - _ROUNDING)
    value = loss if level is None else dose
    reached = value / bound - 1 if bound > 0 else (math.inf if value else 0.0)
    if stopped == "gap reached" and reached > gap:
        stopped = "no more progress"
    return Solution(q, loss, dose, bound, reached, steps, stopped, _binding(given, q, informative))


def _check_request(problem: Problem, goal: str, gap: float, method: str, max_steps: int) -> None:
    for kind, name, choices in (("goal", goal, Goal), ("method", method, MethodName)):
        if name not in get_args(choices):
            raise unknown_choice(kind, name, get_args(choices))
    levels = (problem.max_loss is not None) + (problem.reference_q is not None)
    faults = {
        f"The gap is {gap:g}. It must be a share of {_LEAST_GAP:g} or more, such as 0.01.": (
            not _LEAST_GAP <= gap < math.inf
        ),
        "Allow at least one step.": max_steps < 1,
        "The goal least-dose needs a noise level. Give either max_loss or reference_q.": (
            goal == "least-dose" and levels != 1
        ),
        f"The goal {goal} needs a dose to spend. Give budget.": (
            goal != "least-dose" and problem.budget is None
        ),
        "The peak has corners, which Mirror Descent cannot follow. Use the method alternating.": (
            goal == "least-peak-noise" and method == "mirror-descent"
        ),
    }
    for fault, found in faults.items():
        if found:
            raise checks.invalid(fault)


def _noise_level(checked: CheckedProblem) -> float:
    level = checked.max_loss
    if checked.reference_q is not None:
        level = checked.loss.score(checked.reference_q * checked.rho).loss
    if not level:
        raise checks.invalid("The noise level is 0, which no fluence reaches. Allow some noise.")
    return level


def _start(checked: CheckedProblem, informative: Array, level: float | None) -> tuple[Array, Array]:
    """An even fluence of about the right size, and the bins that nothing holds down."""
    feasible, c = checked.feasible, checked.c
    if level is None:
        with np.errstate(divide="ignore"):
            even = (feasible.at_most / feasible.usage(np.ones(len(c)) + 1e-300)).min()
    else:
        first = feasible.lower.max() or 1.0
        even = first * checked.loss.score(first * checked.rho).loss / level or 1.0
        feasible = feasible.with_limit(LinearLimit("dose", c, float(c @ (feasible.lower + even))))
    polytope = feasible.polytope
    if not 0 < even < math.inf:
        even = polytope.upper[np.isfinite(polytope.upper)].max(initial=0.0) or 1.0
    free = informative & ~polytope.limited & (polytope.upper > _AS_GOOD_AS_INFINITE * even)
    if free.any() and free.sum() == informative.sum():
        raise _unbounded("No constraint limits the fluence, so that the loss has no minimum")
    return np.full(len(c), even), free


def _unbounded(cause: str) -> InputError:
    return InputError("FLUENCE_UNBOUNDED", f"{cause}. Give a finite upper to bins whose c is 0.")


def _method(goal: Goal, method: MethodName, loss: ExactLoss, rho: Array) -> Method:
    if goal == "least-peak-noise":
        from ffmservice.design.bins.least_peak import level_peak  # scipy.optimize is slow to import

        return functools.partial(level_peak, loss, rho)
    return functools.partial(alternate if method == "alternating" else mirror_descend, loss, rho)


def _with_allowance(
    method: Method, allowance: float, feasible: FeasibleSet, start: Array, gap: float
) -> Iterator[Descent]:
    """`method` with its losses raised by what a finite fluence in the free bins may add."""
    for descent in method(feasible, start, gap):
        yield replace(descent, loss=descent.loss * (1 + allowance))


def _loss(goal: Goal, exact: ExactLoss, rho: Array, fluence: Array) -> float:
    if goal == "least-peak-noise":
        return float(exact.score_each(fluence * rho)[0].max())
    return exact.score(fluence * rho).loss


def _binding(feasible: FeasibleSet, fluence: Array, informative: Array) -> tuple[str, ...]:
    near = 1 + 1e-6
    full = np.flatnonzero(feasible.usage(fluence) * near >= feasible.at_most)
    names = [feasible.names[row] for row in full]
    for name, floor in feasible.floors.items():
        names += [name] * bool((informative & (floor > 0) & (fluence <= floor * near)).any())
    for name, ceiling in feasible.ceilings.items():
        names += [name] * bool((informative & (fluence * near >= ceiling)).any())
    return tuple(dict.fromkeys(names))
