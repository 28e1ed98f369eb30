"""The table that lists a cohort, with one plan to a row."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ffmservice.core.errors import InputError
from ffmservice.core.settings import read_mapping
from ffmservice.core.tables import read_table
from ffmservice.devices.calibration import read_device_settings
from ffmservice.devices.registry import device_settings
from ffmservice.geometry.scanner import load_scanner, scanner_names
from ffmservice.intake.mask_names import parse_masks
from ffmservice.intake.selection import Selection
from ffmservice.planning.options import PlanOptions
from ffmservice.service.jobs.kinds import Sources

_REQUIRED = ("name", "input")
_KEYWORDS = ("reconstruction", "goal", "task", "noise_model", "search_protocol")
_NUMBERS = ("fractions", "prescription_gy")
_OPTIONS = ("roi", "scanner", "device", "see", *_KEYWORDS, *_NUMBERS)
_CHOICES = ("series", "structure_sets", "rt_plan", "patient_position")
_FILES = ("masks", "sensitivity", "device_settings", "options")


@dataclass(frozen=True)
class Entry:
    name: str
    sources: Sources
    options: PlanOptions

    @property
    def folder_name(self) -> str:
        return re.sub(r"[^\w-]+", "_", self.name)[:60]


def read_manifest(
    path: Path, defaults: Mapping[str, Any], patient_position: str | None = None
) -> list[Entry]:
    """Check every row before any is planned. Paths are relative to the table.

    `defaults` and `patient_position` are for the rows that give none.
    """
    table = read_table(path, _REQUIRED, (*_OPTIONS, *_CHOICES, *_FILES))
    entries: dict[str, Entry] = {}
    for index, line in enumerate(table.lines):
        row = {column: cells[index] for column, cells in table.columns.items() if cells[index]}
        row |= {column: repr(table.number(column, index)) for column in _NUMBERS if column in row}
        if patient_position:
            row.setdefault("patient_position", patient_position)
        try:
            entry = _entry(row, path.absolute().parent, defaults)
            if other := entries.get(key := entry.folder_name.casefold()):
                raise InputError("TABLE_INVALID", f"Its name is too like {other.name!r}.")
        except InputError as error:
            raise InputError(error.reason, f"{path.name}, line {line}: {error.message}") from error
        entries[key] = entry
    return list(entries.values())


def _entry(row: Mapping[str, str], home: Path, defaults: Mapping[str, Any]) -> Entry:
    def located(name: str) -> Path:
        return home / name.strip().replace("\\", "/")

    for column in _REQUIRED:
        if column not in row:
            raise InputError("TABLE_INVALID", f"The column {column!r} is empty.")
    values = {**defaults, **(read_mapping(located(row["options"])) if "options" in row else {})}
    values |= {column: row[column] for column in _OPTIONS if column in row}
    values |= {
        column: re.sub(r"[ _]+", "-", row[column].lower()) for column in _KEYWORDS if column in row
    }
    if "see" in row:
        values["see"] = [name.strip() for name in row["see"].split("|") if name.strip()]
    if "scanner" in row and row["scanner"].casefold() not in scanner_names():
        is_file = located(row["scanner"]).suffix.lower() in (".toml", ".json")
        values["scanner"] = load_scanner(located(row["scanner"]) if is_file else row["scanner"])
    if "device_settings" in row:
        values["device_settings"] = read_device_settings(located(row["device_settings"]))
    for needed in ("roi", "scanner"):
        if needed not in values:
            raise InputError("TABLE_INVALID", f"Give a {needed}, in its column or with --{needed}.")
    options = PlanOptions.parse(values, "options")
    device_settings(options.device, options.device_settings)
    choices: dict[str, Any] = {column: row[column] for column in _CHOICES if column in row}
    if "structure_sets" in row:
        choices["structure_sets"] = row["structure_sets"].split("|")
    words = row.get("masks", "").replace("\\", "/").split("|")
    masks, choices["mask_labels"] = parse_masks(filter(None, map(str.strip, words)), home)
    sources = Sources(
        tuple(located(name) for name in row["input"].split("|") if name.strip()),
        Selection.parse(choices),
        located(row["sensitivity"]) if "sensitivity" in row else None,
        tuple(masks.items()),
    )
    return Entry(row["name"], sources, options)
