"""Writing a plan's folder."""

import contextlib
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ffmservice.cli.terminal import output_folder, progress_bar, telling_of_kernels
from ffmservice.core.progress import Progress, part

if TYPE_CHECKING:
    from ffmservice.planning.result import Plan

OutOption = Annotated[Path, typer.Option("--out", metavar="DIR", help="The plan's folder.")]
RtDoseFlag = Annotated[
    bool,
    typer.Option("--rtdose", help="Also write the dose as RT Dose, with its RT Plan."),
]


@contextlib.contextmanager
def plan_folder(folder: Path, overwrite: bool) -> Iterator[Path]:
    """A staging folder. Nothing of an earlier plan outlives the one that replaces it."""
    from ffmservice.planning.files import PLAN_FILES

    reports = "report.html", "report.pdf"
    later = *reports, "dose.dcm", "dose_plan.dcm", "verification.json", "verification.npz"
    with output_folder(folder, overwrite, (*PLAN_FILES, *later)) as staging:
        yield staging


def write_plan(
    make: Callable[[Progress], "Plan"], folder: Path, overwrite: bool, rtdose: bool
) -> "Plan":
    """Make a plan, and fill its folder. The other files do not wait for the report."""
    with progress_bar() as bar, contextlib.ExitStack() as stack:
        with plan_folder(folder, overwrite) as staging:
            from ffmservice.planning.storage import save_plan
            from ffmservice.report.page import write_report

            progress = stack.enter_context(telling_of_kernels(bar))
            plan = make(part(progress, 0, 0.9))
            _ = plan.summary
            progress("Drawing the report", 0.9)
            draft = staging.with_name(f"{staging.name}.html")
            stack.callback(draft.unlink, missing_ok=True)
            drawer = stack.enter_context(ThreadPoolExecutor(1))
            drawing = drawer.submit(write_report, plan, draft, verified_in=staging)
            save_plan(plan, staging)
        drawing.result()
        os.replace(draft, folder / "report.html")
        if rtdose:
            add_rtdose(plan, folder)
    return plan


def add_rtdose(plan: "Plan", folder: Path) -> None:
    from ffmservice.export.rtdose import write_rtdose

    description = f"{plan.options.scanner.name} {plan.program.device.name}"
    write_rtdose(plan.dose_map_mgy(), plan.patient, folder / "dose.dcm", description)
