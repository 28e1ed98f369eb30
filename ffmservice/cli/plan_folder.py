"""Writing a plan's folder."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ffmservice.cli.terminal import output_folder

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


def add_report(plan: "Plan", folder: Path) -> None:
    """After the schedule is in place, so that drawing never delays it."""
    from ffmservice.report.page import write_report

    write_report(plan, folder / "report.html")


def add_rtdose(plan: "Plan", folder: Path) -> None:
    from ffmservice.export.rtdose import write_rtdose

    description = f"{plan.options.scanner.name} {plan.program.device.name}"
    write_rtdose(plan.dose_map_mgy(), plan.patient, folder / "dose.dcm", description)
