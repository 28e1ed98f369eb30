"""What the terminal says of a finished plan: its verdict, what to do next, and its warnings."""

import itertools
import shlex
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from ffmservice.cli.terminal import print_json, print_table, print_warnings, printable

# These only qualify the estimate, and come with most plans. The report and --json keep them.
_NOTES = frozenset({"SCATTER_PAST_CT", "ORGANS_UNCONTOURED", "GAIN_FROM_HARDENING"})


def print_plan(
    summary: Mapping[str, Any], folder: Path, as_json: bool, moved: bool = False
) -> None:
    """`summary` may come from a server of release 0.1.0, which knew no shipped scan."""
    if as_json:
        print_warnings(summary["warnings"])
        print_json(summary)
        return
    from ffmservice.geometry.case import ISOCENTER_SOURCES
    from ffmservice.report.lead import lead_of
    from ffmservice.report.sheet import console_rows

    lead = lead_of(summary)
    print(f"{lead.headline}\n{lead.saving}\n".replace("’", "'"))
    print(f"The effective dose is {summary['effective_dose_msv']:.3g} mSv.")
    if "steps" in summary:
        print(f"At equal noise: {steps_line(summary['steps'])}.")
    if summary["device"] != "none":
        print(
            f"The device's own gain over the conventional scan is "
            f"{summary['gain']['conventional']:.2f} ({summary['reconstruction']})."
        )
    place = ", ".join(f"{mm:.1f}" for mm in summary["isocenter_mm"])
    source = (
        "at this position of the couch" if moved else ISOCENTER_SOURCES[summary["isocenter_source"]]
    )
    print(f"Isocentre ({place}) mm, {source}.\n")
    console = summary.get("console")
    if console and (summary["device"] == "none" or summary["search"]):
        rows = ((name, value.replace("−", "-")) for name, value in console_rows(console).items())
        print_table(("Console", console["machine"] or ""), rows)
        print()
    path = printable(str(folder))
    quoted = f'"{path}"' if sys.platform == "win32" else shlex.quote(path)
    print(f"Schedule: {Path(path, 'schedule.json')}\nReport:   {Path(path, 'report.html')}")
    print(f"Next:     read the report, then check the saving with `ffm verify {quoted}`.")
    print_main_warnings([summary], "the report")


def steps_line(steps: Iterable[Mapping[str, Any]]) -> str:
    return ", ".join(f"{step['name']} {step['dose_ratio']:.0%}" for step in steps)


def print_main_warnings(summaries: Iterable[Mapping[str, Any]], rest_in: str) -> None:
    """Each once, below whatever was printed. `rest_in` says where the lesser notes are."""
    codes = {
        warning: code
        for each in summaries
        for warning, code in itertools.zip_longest(each["warnings"], each.get("warning_codes", ()))
    }
    sys.stdout.flush()
    print_warnings(warning for warning, code in codes.items() if code not in _NOTES)
    if count := sum(code in _NOTES for code in codes.values()):
        notes = "1 note on the estimate is" if count == 1 else f"{count} notes on the estimate are"
        print(f"{notes} in {rest_in}.")
