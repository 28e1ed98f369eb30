"""Tables as spreadsheets save them."""

import csv
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError, suggestion
from ffmservice.core.text import read_text


@dataclass(frozen=True)
class Table:
    """The cells of a table by column, and the line that each row came from."""

    name: str
    lines: tuple[int, ...]
    columns: dict[str, tuple[str, ...]]

    def numbers(self, column: str) -> Array:
        """A column as finite numbers, written with a decimal point or a decimal comma."""
        cells = zip(self.lines, self.columns[column], strict=True)
        return np.array([self._number(line, column, cell) for line, cell in cells])

    def _number(self, line: int, column: str, cell: str) -> float:
        try:
            value = float(cell.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise InputError(
                "TABLE_INVALID", f"{self.name}, line {line}: {column} is {cell!r}, not a number."
            )
        return value


def read_table(path: Path, required: Sequence[str], optional: Sequence[str] = ()) -> Table:
    """Read a table whose header names the `required` columns, skipping titles and empty rows."""
    lines = read_text(path).split("\n")
    known = {_fold(name): name for name in (*required, *optional)}
    for index, line in enumerate(lines):
        for delimiter in ",;\t":
            header = _cells(line, delimiter)
            if {_fold(name) for name in required} <= {_fold(cell) for cell in header}:
                return _body(path.name, lines, index, delimiter, known)
    raise InputError(
        "TABLE_INVALID", f"{path.name} has no header row with the columns {', '.join(required)}."
    )


def _body(name: str, lines: list[str], at: int, delimiter: str, known: dict[str, str]) -> Table:
    header = _cells(lines[at], delimiter)
    for cell in filter(None, header):
        if _fold(cell) not in known:
            hint = suggestion(cell, known.values())
            raise InputError("UNKNOWN_KEY", f"{name} has an unknown column {cell!r}.{hint}")
    numbers, rows = [], []
    for number, line in enumerate(lines[at + 1 :], start=at + 2):
        cells = _cells(line, delimiter)
        if not any(cells) or cells[0].startswith("#"):
            continue
        if any(cells[len(header) :]):
            raise InputError("TABLE_INVALID", f"{name}, line {number}, has too many cells.")
        numbers.append(number)
        rows.append(cells + [""] * (len(header) - len(cells)))
    if not rows:
        raise InputError("TABLE_INVALID", f"{name} has a header but no rows.")
    columns = {
        known[_fold(cell)]: tuple(row[index] for row in rows)
        for index, cell in enumerate(header)
        if cell
    }
    return Table(name, tuple(numbers), columns)


def _cells(line: str, delimiter: str) -> list[str]:
    row = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in row]


def _fold(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.casefold())
