"""ffm solve: the bare design problem, from a file."""

import contextlib
import dataclasses
import math
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from ffmservice.cli import terminal
from ffmservice.core.errors import FfmError, InputError

if TYPE_CHECKING:
    from ffmservice.design.bare.problem import Problem


def command(
    problem_file: Annotated[Path, typer.Argument(metavar="PROBLEM.npz", show_default=False)],
    out: Annotated[
        Path | None, typer.Option(metavar="RESULT.npz", help="Where to write q and its figures.")
    ] = None,
    gap: Annotated[float, typer.Option(help="Stop within this share of the optimum.")] = 0.01,
    goal: Annotated[
        Literal["least-noise", "least-dose", "least-peak-noise"],
        typer.Option(help="What to minimise."),
    ] = "least-noise",
    max_loss: Annotated[
        float | None, typer.Option(help="The noise level of least-dose, in place of the file's.")
    ] = None,
    lam: Annotated[float | None, typer.Option(help="λ, in place of the file's.")] = None,
    method: Annotated[
        Literal["alternating", "mirror-descent"], typer.Option(help="The algorithm.")
    ] = "alternating",
    max_steps: Annotated[int, typer.Option(help="The most evaluations of the loss.")] = 1000,
    overwrite: terminal.OverwriteFlag = False,
    as_json: terminal.JsonFlag = False,
) -> None:
    """Solve a design problem with your own matrix, to a certified optimum.

    Minimises Tr(B [Aᵀ diag(q rho) A + lam I]⁻¹ Bᵀ) with cᵀq ≤ budget and lower ≤ q ≤ upper. The
    file holds A_data, A_indices, A_indptr, A_shape (CSR), rho, c, roi and budget, and may hold
    lam, lower, upper and the further keys of docs/solving.md. The result holds q, loss and
    lower_bound. If the gap is not reached, the best design is written and the status is 1.

    \b
    Examples:
      ffm solve thorax.npz --gap 0.001 --out result.npz
      ffm solve thorax.npz --goal least-dose --max-loss 4e-4 --out result.npz
    """
    import numpy as np

    from ffmservice.design.bare.problem_file import FORMAT_VERSION
    from ffmservice.design.bare.solver import solve

    if max_loss is not None and goal != "least-dose":
        raise InputError("OPTION_UNUSED", "--max-loss needs --goal least-dose.")
    with contextlib.ExitStack() as stack:
        if out is not None:
            _check_output(out, problem_file)
            staging = stack.enter_context(terminal.output_folder(out.parent, overwrite, [out.name]))
        problem = _read(problem_file, lam, max_loss)
        progress = stack.enter_context(terminal.progress_bar())
        solution = solve(
            problem, goal=goal, gap=gap, method=method, max_steps=max_steps, progress=progress
        )
        figures = {"goal": goal, **dataclasses.asdict(solution)}
        if out is not None:
            with (staging / out.name).open("wb") as file:
                np.savez(file, version=FORMAT_VERSION, **figures)

    del figures["q"]
    if as_json:
        terminal.print_json(figures | {"gap": solution.gap if solution.gap < math.inf else None})
    else:
        bounded = "dose" if goal == "least-dose" else "loss"
        terminal.print_table(
            ("goal", goal),
            [
                ("loss", f"{solution.loss:.6g}"),
                ("dose", f"{solution.dose:.6g}"),
                (f"least {bounded} possible", f"{solution.lower_bound:.6g} or more"),
                ("gap", f"{100 * solution.gap:.3g}%"),
                ("stopped", f"{solution.stopped}, at step {solution.steps}"),
                ("binding", ", ".join(solution.binding) or "nothing"),
            ],
        )
    if solution.stopped != "gap reached":
        remedy = "--max-steps" if solution.stopped == "step limit" else "--gap or lam"
        raise FfmError(
            "GAP_NOT_REACHED",
            f"The design keeps every constraint, but is certified only to {solution.gap:.3g} and "
            f"not {gap:g} ({solution.stopped}). Raise {remedy}.",
        )


def _read(path: Path, lam: float | None, max_loss: float | None) -> "Problem":
    """The file's problem, with the flags that were given in place of its values."""
    from ffmservice.design.bare.problem_file import load_problem

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            problem = load_problem(path)
        finally:
            terminal.print_warnings(str(warning.message) for warning in caught)
    if lam is not None:
        problem = dataclasses.replace(problem, lam=lam)
    if max_loss is not None:
        problem = dataclasses.replace(problem, max_loss=max_loss, reference_q=None)
    return problem


def _check_output(out: Path, problem_file: Path) -> None:
    if out.is_dir() or out.name.startswith("."):
        raise InputError("OUTPUT_UNWRITABLE", f"--out {out} must name a file, such as result.npz.")
    if out.resolve() == problem_file.resolve():
        raise InputError("OUTPUT_EXISTS", "--out is the problem's own file. Choose another.")
