"""Users' tables of weights and tissues, by structure."""

from collections.abc import Sequence
from pathlib import Path
from typing import TypeVar

from ffmservice.core.errors import InputError
from ffmservice.core.tables import Table, read_table

Value = TypeVar("Value")


def read_weight_table(path: Path) -> dict[str, float]:
    """A table with the columns structure and weight."""
    table = read_table(path, ("structure", "weight"))
    weights = table.numbers("weight").tolist()
    for line, weight in zip(table.lines, weights, strict=True):
        if weight < 0:
            raise _invalid(table, line, f"the weight is {weight:g}; it must be zero or more")
    return _by_structure(table, weights)


def read_tissue_table(path: Path) -> dict[str, str]:
    """A table with the columns structure and tissue."""
    table = read_table(path, ("structure", "tissue"))
    for line, tissue in zip(table.lines, table.columns["tissue"], strict=True):
        if not tissue:
            raise _invalid(
                table, line, "the tissue is empty; write 'none' to leave a structure out"
            )
    return _by_structure(table, table.columns["tissue"])


def _by_structure(table: Table, values: Sequence[Value]) -> dict[str, Value]:
    found: dict[str, Value] = {}
    for line, name, value in zip(table.lines, table.columns["structure"], values, strict=True):
        if not name:
            raise _invalid(table, line, "the structure has no name")
        if found.setdefault(name, value) != value:
            raise _invalid(table, line, f"{name!r} is listed again with another value; keep one")
    return found


def _invalid(table: Table, line: int, fault: str) -> InputError:
    return InputError("TABLE_INVALID", f"{table.name}, line {line}: {fault}.")
