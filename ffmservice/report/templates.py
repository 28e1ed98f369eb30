"""The templates in assets/. Their body is well-formed XML, since the PDF is typeset from it."""

import contextlib
import functools
import re
from importlib import resources
from typing import Any

import jinja2
from markupsafe import Markup, escape

from ffmservice.geometry.case import Patient
from ffmservice.report import wording
from ffmservice.report.markup import legible

_LONGEST_ID = 64


def rendered(name: str, **values: Any) -> str:
    return _environment().get_template(name).render(values)


@functools.cache
def asset(name: str) -> str:
    return (resources.files("ffmservice.report") / "assets" / name).read_text(encoding="utf-8")


def footer(patient: Patient, digest: str = "") -> str:
    """Every printed sheet names its patient and schedule."""
    words = f"Patient {legible(patient.id[:_LONGEST_ID]) or 'without ID'}"
    return f"{words} · schedule {digest[:16]}" if digest else words


def _unbroken_flags(words: str) -> Markup:
    """A flag and its value stay on one line."""
    return Markup(
        re.sub(r"--[a-z]+ [a-z-]+", r'<span class="flag">\g<0></span>', str(escape(words)))
    )


class _Compiled(jinja2.FileSystemBytecodeCache):
    """Compiling takes as long as drawing. Jinja keeps the result in the user's temporary folder."""

    @classmethod
    def if_possible(cls) -> "_Compiled | None":
        try:
            return cls(pattern="ffmservice-%s.cache")
        except (OSError, RuntimeError):
            return None

    def dump_bytecode(self, bucket: jinja2.bccache.Bucket) -> None:
        with contextlib.suppress(OSError):
            super().dump_bytecode(bucket)


@functools.cache
def _environment() -> jinja2.Environment:
    def finished(value: Any) -> Any:
        return legible(value) if isinstance(value, str) else value

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("ffmservice.report", "assets"),
        autoescape=True,
        bytecode_cache=_Compiled.if_possible(),
        undefined=jinja2.StrictUndefined,
        finalize=finished,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "significant": wording.significant,
        "plain": wording.plain,
        "change": wording.change,
        "gain": "{:.2f}".format,
        "percent": "{:.0%}".format,
        "flags": _unbroken_flags,
        "tissue": wording.organ_name,
        "person": wording.person,
        "date": lambda date: re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", date),
    }
    return environment
