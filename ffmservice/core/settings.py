"""Settings: checked, immutable, and read from TOML or JSON."""

import hashlib
import json
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import pydantic

from ffmservice.core.errors import InputError, suggestion
from ffmservice.core.text import read_text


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
        text = json.dumps(self.model_dump(mode="json"), sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()


def read_mapping(path: Path) -> dict[str, Any]:
    """Read a TOML file, or JSON if the text starts with a brace."""
    text = read_text(path)
    try:
        return dict(json.loads(text) if text.lstrip().startswith("{") else tomllib.loads(text))
    except (ValueError, RecursionError) as error:
        raise InputError("SETTINGS_INVALID", f"{path.name} cannot be parsed: {error}.") from error


def _describe(fault: Mapping[str, Any]) -> str:
    key = ".".join(str(step) for step in fault["loc"])
    message = str(fault["msg"]).removeprefix("Value error, ").rstrip(".")
    return f"{key}: {message}" if key else message
