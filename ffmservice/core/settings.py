"""Settings: checked, immutable, and read from TOML, JSON or a table."""

import contextlib
import json
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import pydantic

from ffmservice.core.digest import settings_digest
from ffmservice.core.errors import InputError, suggestion
from ffmservice.core.text import read_text

# What a word processor or a localised keyboard makes of TOML. "1,250" could be either, and fails.
_TYPESET = str.maketrans("\N{NO-BREAK SPACE}\N{MINUS SIGN}“”„", ' -"""')
_DECIMAL_COMMA = re.compile(
    r"""^([ \t]*[\w."' -]{1,200}=[ \t]*[+-]?(?![1-9]\d{0,2},\d{3}(?![\deE]))\d+),(?=\d)""", re.M
)
_RIVAL_UNITS = (
    {"um", "μm", "mm", "cm", "m", "inch"},
    {"us", "μs", "ms", "s", "min"},
    {"deg", "rad"},
    {"ma", "a"},
    {"ev", "kev", "mev"},
    {"usv", "μsv", "msv", "sv"},
    {"ugy", "μgy", "mgy", "cgy", "gy"},
)


class Settings(pydantic.BaseModel):
    """The base of all settings. An unknown key is an error that suggests the right one."""

    model_config = pydantic.ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True
    )

    @pydantic.model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, values: Any) -> Any:
        for key in values if isinstance(values, Mapping) else ():
            if key not in cls.model_fields:
                hint = suggestion(str(key), cls.model_fields)
                valid = ", ".join(cls.model_fields)
                raise ValueError(f"unknown key {key!r}.{hint} Valid keys: {valid}")
        return values

    @classmethod
    def parse(cls, values: Mapping[str, Any], source: str = "Settings") -> Self:
        """Check `values`, and name `source` and the key in any error."""
        try:
            return cls.model_validate(values)
        except pydantic.ValidationError as error:
            faults = "; ".join(_describe(fault) for fault in error.errors()[:5])
            raise InputError("SETTINGS_INVALID", f"{source}: {faults}.") from error

    @classmethod
    def read(cls, path: Path) -> Self:
        """Read and check a settings file."""
        return cls.parse(read_mapping(path), path.name)

    def changed(self, **changes: Any) -> Self:
        """A checked copy with some values replaced."""
        return self.parse({**dict(self), **changes})

    def digest(self) -> str:
        """SHA-256 of the values, whatever file or spelling they came from."""
        return settings_digest(self)


def read_mapping(path: Path) -> dict[str, Any]:
    """Read TOML, JSON if the text starts with a brace, or a table of key and value."""
    if path.suffix.lower() in (".csv", ".tsv"):
        return _read_table(path)
    text = read_text(path)
    try:
        if text.lstrip().startswith("{"):
            return dict(json.loads(text, object_pairs_hook=_without_repeats))
        return _parse_toml(text)
    except (ValueError, RecursionError) as error:
        raise InputError("SETTINGS_INVALID", f"{path.name} cannot be parsed: {error}.") from error


def _parse_toml(text: str) -> dict[str, Any]:
    with contextlib.suppress(tomllib.TOMLDecodeError):
        return tomllib.loads(text)
    try:
        return tomllib.loads(_DECIMAL_COMMA.sub(r"\1.", text.translate(_TYPESET)))
    except tomllib.TOMLDecodeError as error:
        where = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(where[1]) - 1].strip() if where else "="
        # The line itself is not shown: settings can hold secrets.
        hint = "" if "=" in line or "[" in line else ". Write key = value; a title starts with #"
        if re.search(r"=\s*[+-]?[0-9]+,[0-9]", line):
            hint = ". Write numbers with a decimal point and no thousands separator"
        raise ValueError(f"{error}{hint}") from error


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for key, value in pairs:
        if key in values and values[key] != value:
            raise ValueError(f"the key {key!r} is there twice, with different values")
        values[key] = value
    return values


def _read_table(path: Path) -> dict[str, Any]:
    """Keys name their section with dots. Values are numbers, TOML values, or bare text."""
    from ffmservice.core.tables import is_number, read_table  # NumPy is slow to import

    table = read_table(path, ("key", "value"), ("unit",))
    values: dict[str, Any] = {}
    for row, (key, cell) in enumerate(
        zip(table.columns["key"], table.columns["value"], strict=True)
    ):
        where = f"{path.name}, line {table.lines[row]}"
        if not key:
            raise InputError("SETTINGS_INVALID", f"{where}: a value has no key.")
        if "unit" in table.columns:
            _check_unit(where, key, table.columns["unit"][row])
        value = table.number("value", row) if is_number(cell) else _cell_value(cell)
        *sections, name = key.split(".")
        section = values
        for step in sections:
            section = section.setdefault(step, {}) if isinstance(section, dict) else section
        if not isinstance(section, dict) or name in section:
            raise InputError("SETTINGS_INVALID", f"{where}: {key!r} is set twice.")
        section[name] = int(value) if isinstance(value, float) and value.is_integer() else value
    return values


def _check_unit(where: str, key: str, unit: str) -> None:
    """A key names its own unit, and nothing is converted."""
    named, stated = (set(re.findall(r"[^\W\d_]+", text.casefold())) for text in (key, unit))
    if "%" in unit or any(named & kind and stated & kind - named for kind in _RIVAL_UNITS):
        raise InputError(
            "SETTINGS_INVALID",
            f"{where}: {key} is given in {unit[:20]}. Convert the value to the unit in the key's "
            "name, or a percentage to a share of 1.",
        )


def _cell_value(cell: str) -> Any:
    if cell.lower() in ("true", "false"):
        return cell.lower() == "true"
    with contextlib.suppress(tomllib.TOMLDecodeError, RecursionError):
        if cell.startswith(("[", "{")):
            return tomllib.loads(f"value = {cell}")["value"]
    return cell


def _describe(fault: Mapping[str, Any]) -> str:
    key = ".".join(str(step) for step in fault["loc"])
    message = str(fault["msg"]).removeprefix("Value error, ").rstrip(".")
    return f"{key}: {message}" if key else message
