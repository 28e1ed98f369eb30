"""The table of a cohort's results."""

import csv
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ffmservice.core.errors import FfmError
from ffmservice.service.batch.manifest import Entry

RESULTS_FILE = "results.csv"

Row = dict[str, Any]

_BASELINES = ("conventional", "protocol", "uniform")
_STEPS = ("fitted_length", "chosen_protocol", "modulated_current", "still_filter", "moving_device")
_COLUMNS = (
    *("name", "status", "folder", "roi", "scanner", "device", "effective_dose_msv"),
    *(f"gain_{baseline}" for baseline in _BASELINES),
    *("dose_saving_percent", "warnings", "reason", "message"),
    *("shipped_dose_msv", "dose_ratio_to_shipped"),
    *(f"step_{step}" for step in _STEPS),
)


def pending(entry: Entry) -> Row:
    options = entry.options
    return {
        "name": entry.name,
        "status": "pending",
        "roi": " | ".join(options.roi),
        "scanner": options.scanner.name,
        "device": options.device,
    }


def planned(entry: Entry, folder: Path) -> Row:
    summary = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
    gain = summary["gain"]
    return {
        **pending(entry),
        "status": "planned",
        "folder": folder.name,
        "effective_dose_msv": summary["effective_dose_msv"],
        **{f"gain_{baseline}": gain[baseline] for baseline in _BASELINES},
        "dose_saving_percent": 100 * summary["saving"],
        "warnings": " ".join(summary["warnings"]),
        **(_against_shipped(summary) if "steps" in summary else {}),  # not in release 0.1.0
    }


def _against_shipped(summary: dict[str, Any]) -> Row:
    return {
        "shipped_dose_msv": summary["scans"]["shipped"]["effective_dose_msv"],
        "dose_ratio_to_shipped": summary["dose_ratio_to_shipped"],
        **{f"step_{s['name'].replace(' ', '_')}": s["dose_ratio"] for s in summary["steps"][1:]},
    }


def failed(entry: Entry, error: FfmError) -> Row:
    return {**pending(entry), "status": "failed", "reason": error.reason, "message": error.message}


def write_results(rows: Iterable[Row], path: Path) -> None:
    # Without a byte-order mark, Excel reads UTF-8 as the local code page.
    with path.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(_COLUMNS)
        writer.writerows([_cell(row.get(column, "")) for column in _COLUMNS] for row in rows)


def _cell(value: float | str) -> str:
    """An apostrophe keeps a spreadsheet from running a name as a formula."""
    if not isinstance(value, str):
        return f"{value:.6g}"
    return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
