"""`ffm demo`"""

import contextlib
import sys
import tempfile
from pathlib import Path
from typing import Annotated

import typer

from ffmservice.cli import terminal
from ffmservice.core.errors import unknown_choice
from ffmservice.core.progress import part

_DEVICES = ("wedge", "fluid", "aperture")


def command(
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="By default a new temporary folder.")
    ] = None,
    device: Annotated[str, typer.Option(metavar="wedge|fluid|aperture")] = "wedge",
    overwrite: terminal.OverwriteFlag = False,
    as_json: terminal.JsonFlag = False,
) -> None:
    """Run the whole loop over gRPC on this computer, from a pilot to the measured gain.

    A server, a device controller and a scanner start on loopback. The scanner takes a low-dose
    pilot of the thorax phantom; the server updates the planning CT by it, plans and delivers; and
    the scan is repeated through the read-back positions, against the baselines at equal dose.

    \b
    Examples:
      ffm demo --out demo
      ffm demo --out demo --device fluid --overwrite
    """
    from ffmservice import PlanOptions
    from ffmservice.report.page import write_report
    from ffmsim.cli.verify import print_verification
    from ffmsim.console import PRODUCTS, run_loop
    from ffmsim.phantoms import phantom
    from ffmsim.verification import VerifySettings

    if device.casefold() not in _DEVICES:
        raise unknown_choice("device", device, _DEVICES)
    values = {"roi": "PTV", "scanner": "truebeam-thorax", "device": device.casefold()}
    settings = VerifySettings(repeats=8, pixel_mm=3, histories=500_000)
    with contextlib.ExitStack() as stack:
        if out is None:
            out = Path(tempfile.mkdtemp(prefix="ffm-demo-"))
            stack.push(lambda failure, *_, empty=out: empty.rmdir() if failure else None)
        staging = stack.enter_context(terminal.output_folder(out, overwrite, PRODUCTS))
        progress = stack.enter_context(terminal.progress_bar())
        plan, verification = run_loop(
            staging,
            phantom("thorax", 3),
            PlanOptions.parse(values),
            settings,
            lambda text: print(text, file=sys.stderr if as_json else sys.stdout, flush=True),
            part(progress, 0, 0.9),
        )
        progress("Writing the report", 0.9)
        write_report(plan, staging / "plan" / "report.html")
    paths = {
        "report": out / "plan" / "report.html",
        "schedule": out / "plan" / "schedule.json",
        "summary": out / "plan" / "summary.json",
        "fields": out / "plan" / "fields.npz",
        "verification": out / "plan" / "verification.json",
        "delivery": out / "delivery.json",
        "pilot": out / "pilot",
        "scan": out / "scan" / "ct",
    }
    terminal.print_warnings([*plan.summary["warnings"], *verification.summary["warnings"]])
    if as_json:
        files = {name: str(path) for name, path in paths.items()}
        terminal.print_json({**verification.summary, "files": files})
        return
    print()
    print_verification(verification.summary)
    print()
    terminal.print_table(("Output", "Path"), paths.items())
