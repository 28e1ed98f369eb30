"""Tables as spreadsheets save them."""

import csv
import difflib
import functools
import itertools
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError, suggestion
from ffmservice.core.text import read_text

MAX_ROWS = 200_000

_DELIMITERS = ",;\t| "
_LINES_ABOVE_HEADER = 200
_LONGEST_HEADER = 10_000
_NOTES = ("comment", "comments", "note", "notes", "remark", "remarks")
# A spreadsheet writes a failed formula as #DIV/0!, #NAME? or #N/A, which is a cell and no comment.
_COMMENT = re.compile(r"\s*#(?![^\W\d][\w/]*[!?](?:[,;\t|]|\s+[-+.\d]|$)|N/?[AV]\b|#+[,;\t|])")
_UNSEEN = str.maketrans("\xa0\u202f", "  ", "\u200b\u2060\ufeff")
_AS_ASCII = str.maketrans("\N{MINUS SIGN}\N{EN DASH}", "--") | {
    wide: wide - 0xFEE0 for wide in range(0xFF0B, 0xFF1A)
}
_PLAIN = re.compile(r"[+-]?(?:[0-9]+([.,])?[0-9]*|([.,])[0-9]+)(?:[eE][+-]?[0-9]+)?")
_GROUPED = re.compile(
    r"[+-]?[1-9][0-9]{0,2}([.,'’\s])[0-9]{3}(?:\1[0-9]{3})*(?:(?!\1)([.,])[0-9]+)?"
)


@dataclass(frozen=True)
class Table:
    """The cells of a table by column, and the line that each row came from."""

    name: str
    lines: tuple[int, ...]
    columns: dict[str, tuple[str, ...]]
    delimiter: str = ","

    def numbers(self, column: str) -> Array:
        """A column as finite numbers, written with a decimal point or a decimal comma."""
        return np.array([self.number(column, row) for row in range(len(self.lines))])

    def number(self, column: str, row: int) -> float:
        """One cell as a finite number. A percentage is its share of one."""
        cell = self.columns[column][row]
        where = f"{self.name}, line {self.lines[row]}: {column} is {cell[:60]!r}"
        text = _bare(cell)
        grouped, plain = _GROUPED.fullmatch(text), _PLAIN.fullmatch(text)
        if grouped and plain:
            if self._decimal_mark is None:
                raise InputError(
                    "TABLE_INVALID",
                    f"{where}, which may be {text.replace(grouped[1], '')} or a decimal number. "
                    f"Leave out the thousands separator, or write {text}0.",
                )
            grouped = None if grouped[1] == self._decimal_mark else grouped
        if grouped:
            text = text.replace(grouped[1], "")
        value = float(text.replace(",", ".")) if grouped or plain else math.nan
        if not math.isfinite(value):
            raise InputError("TABLE_INVALID", f"{where}, not a number.")
        return value / 100 if cell.endswith("%") else value

    @functools.cached_property
    def _decimal_mark(self) -> str | None:
        """The mark of the numbers that read only one way, else the one the delimiter implies."""
        marks, unsure = set(), set()
        for text in map(_bare, itertools.chain(*self.columns.values())):
            grouped, plain = _GROUPED.fullmatch(text), _PLAIN.fullmatch(text)
            if grouped and not plain:
                marks.add(grouped[2])
            elif plain and not grouped:
                marks.add(plain[1] or plain[2])
            elif grouped:
                unsure.add(grouped[1])
        marks.discard(None)
        if not marks and unsure == {"," if self.delimiter == ";" else "."}:
            marks = unsure
        return marks.pop() if len(marks) == 1 else None


def is_number(cell: str) -> bool:
    """Whether `Table.number` would try to read the cell."""
    return bool(_PLAIN.fullmatch(_bare(cell)) or _GROUPED.fullmatch(_bare(cell)))


def read_table(path: Path, required: Sequence[str], optional: Sequence[str] = ()) -> Table:
    """Read a table whose header names the `required` columns, skipping titles and empty rows.

    Any table may also have a column of comments, notes or remarks.
    """
    lines = read_text(path).split("\n")
    if len(lines) > MAX_ROWS:
        raise InputError("FILE_TOO_LARGE", f"{path.name} is over the limit of {MAX_ROWS:,} lines.")
    known = {_fold(name): name for name in (*required, *optional)}
    at, delimiter, header = _find_header(lines, known)
    notes = {name: name for name in map(_fold, header) if name in _NOTES}
    known = notes | known
    columns = _columns(path.name, header, known, required)
    numbers, rows = [], []
    for number, cells in _rows(path.name, lines, at, delimiter):
        if cells[: len(header)] == header:
            continue  # the header again, as after a page break
        if any(cell for index, cell in enumerate(cells) if index not in columns):
            hint = " A decimal comma needs quotes, or semicolons between cells." * (
                delimiter == ","
            )
            raise InputError(
                "TABLE_INVALID", f"{path.name}, line {number}, has a cell under no heading.{hint}"
            )
        numbers.append(number)
        rows.append(cells + [""] * (len(header) - len(cells)))
    if not rows:
        raise InputError("TABLE_INVALID", f"{path.name} has a header but no rows.")
    cells_by_name = {name: tuple(row[index] for row in rows) for index, name in columns.items()}
    return Table(path.name, tuple(numbers), cells_by_name, delimiter)


def _find_header(lines: list[str], known: dict[str, str]) -> tuple[int, str, list[str]]:
    """The line, delimiter and cells that name the most known columns and the fewest others."""
    best: tuple[int, str, list[str]] = (0, ",", [])
    best_score = (0, 0, 0)
    filled = (index for index, line in enumerate(lines) if line.strip())
    for index in itertools.islice(filled, _LINES_ABOVE_HEADER):
        for delimiter in _DELIMITERS:
            line = lines[index][:_LONGEST_HEADER].replace("\0", "").strip(" ")
            reader = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
            cells = _trimmed(next(reader, []))
            if delimiter == " " and cells[:1] == ["#"]:
                cells = cells[1:]
            names = [_fold(cell) for cell in cells if cell]
            exact = len(known.keys() & names)
            others = [name for name in names if name not in known and name not in _NOTES]
            if delimiter == " " and others:
                continue  # a sentence
            near = sum(bool(difflib.get_close_matches(name, known, 1, 0.75)) for name in others[:9])
            score = exact + near, exact, -len(others)
            if score > best_score:
                best, best_score = (index, delimiter, cells), score
    return best


def _columns(
    name: str, header: list[str], known: dict[str, str], required: Sequence[str]
) -> dict[int, str]:
    columns: dict[int, str] = {}
    for index, cell in enumerate(header):
        if not cell:
            continue
        if _fold(cell) not in known:
            raise InputError(
                "UNKNOWN_KEY",
                f"{name} has an unknown column {cell[:60]!r}.{suggestion(cell, known.values())} "
                f"Valid columns: {', '.join(known.values())}.",
            )
        if known[_fold(cell)] in columns.values():
            raise InputError("TABLE_INVALID", f"{name} has the column {cell!r} twice. Keep one.")
        columns[index] = known[_fold(cell)]
    if missing := [column for column in required if column not in columns.values()]:
        raise InputError(
            "TABLE_INVALID",
            f"{name} has no header row with the columns {', '.join(required)}"
            + (f": {', '.join(missing)} is missing." if columns else "."),
        )
    return columns


def _rows(name: str, lines: list[str], at: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The line number and cells of each row below line `at` that is neither empty nor a comment."""
    body = ("\n" if _COMMENT.match(line) else line.strip(" ") + "\n" for line in lines[at + 1 :])
    reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True)
    first = at + 2
    try:
        for row in reader:
            if any(cells := _trimmed(row)):
                if at + 1 + reader.line_num == len(lines) and row[-1].endswith("\n"):
                    raise csv.Error("a quote is never closed")
                yield first, cells
            first = at + 2 + reader.line_num
    except csv.Error as error:
        raise InputError("TABLE_INVALID", f"{name}, line {first}: {error}.") from error


def _trimmed(row: list[str]) -> list[str]:
    cells = [unicodedata.normalize("NFC", cell.translate(_UNSEEN)).strip() for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _bare(cell: str) -> str:
    return cell.translate(_AS_ASCII).removesuffix("%").strip()


def _fold(name: str) -> str:
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())
