"""ffm paper: the paper's experiment."""

import json
from pathlib import Path
from typing import Annotated

import typer

from ffmservice.cli import terminal

_RESULTS = "results.json"


def command(
    out: Annotated[Path, typer.Option(metavar="DIR", help="For figures and results.")] = Path(
        "paper"
    ),
    recoveries: Annotated[int, typer.Option(min=2, max=2000, help="Scans of each design.")] = 100,
    seed: Annotated[int, typer.Option(min=0, help="Of the photon noise.")] = 0,
    overwrite: terminal.OverwriteFlag = False,
    as_json: terminal.JsonFlag = False,
) -> None:
    """Repeat the paper's experiment, and draw its four figures.

    A 32 × 32 head is scanned from 68 angles with 2e5 photons a bin, and at the same dose with the
    designs for λ = 0 and λ = 1000. Each scan is recovered by maximum likelihood.

    \b
    Examples:
      ffm paper --out paper
      ffm paper --out quick --recoveries 10 --json
    """
    from ffmsim.paper.experiment import run_experiment
    from ffmsim.paper.figures import FIGURE_FILES, write_figures
    from ffmsim.paper.scene import head_scene

    with terminal.output_folder(out, overwrite, [*FIGURE_FILES, _RESULTS]) as staging:
        with terminal.progress_bar() as progress:
            outcome = run_experiment(head_scene(), recoveries, seed, progress)
        summary = {"format_version": 1, "seed": seed, **outcome.summary()}
        (staging / _RESULTS).write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")
        write_figures(outcome, staging)
    designs = summary["designs"].items()
    terminal.print_warnings(
        f"Some recoveries of the design '{name}' did not converge."
        for name, design in designs
        if not design["converged"]
    )
    if as_json:
        terminal.print_json(summary)
        return
    terminal.print_table(
        ("Design", "Loss index", "Error without x ≥ 0", "Error", "Predicted gain", "Measured gain"),
        [
            (
                name,
                f"{design['loss_index']:.3e}",
                f"{design['mean_error_without_bound']:.3e}",
                f"{design['mean_error']:.3e} ± {design['standard_error']:.0e}",
                f"{design['predicted_gain']:.2f}",
                f"{design['measured_gain']:.2f}",
            )
            for name, design in designs
        ],
    )
    print(f"\nErrors are mean squares per ROI pixel. The figures are in {out}.")
