"""ffm report: a plan's report, drawn again."""

from pathlib import Path
from typing import Annotated

import typer

from ffmservice.cli import terminal
from ffmservice.core.errors import InputError


def command(
    plan_dir: Annotated[Path, typer.Argument(help="What `ffm plan` wrote.", show_default=False)],
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Default: report.html or report.pdf in PLAN_DIR."),
    ] = None,
    pdf: Annotated[
        bool, typer.Option("--pdf", help="Write a PDF, as does --out FILE.pdf.")
    ] = False,
    overwrite: terminal.OverwriteFlag = False,
    as_json: terminal.JsonFlag = False,
) -> None:
    """Draw the report of a plan again.

    The report is one HTML file that needs no network, or a PDF. It includes what `ffm verify`
    has left in the plan's folder.

    \b
    Examples:
      ffm report plan --pdf
      ffm report plan --overwrite
      ffm report plan --out for-review.html
    """
    usual = "report.pdf" if pdf else "report.html"
    path = out or plan_dir / usual
    suffixes = (".pdf",) if pdf else (".html", ".htm", ".pdf")
    if path.suffix.lower() not in suffixes or path.name.startswith(".") or path.is_dir():
        raise InputError("OUTPUT_UNWRITABLE", f"--out {path} must name a file such as {usual}.")

    with terminal.output_folder(path.parent, overwrite, [path.name]) as staging:
        from ffmservice.planning.storage import load_plan
        from ffmservice.report.page import write_report

        plan = load_plan(plan_dir)
        write_report(plan, staging / path.name, verified_in=plan_dir)
    if as_json:
        terminal.print_json({"report": str(path), "schedule_digest": plan.schedule.digest})
    else:
        print(f"Report: {terminal.printable(str(path))}")
