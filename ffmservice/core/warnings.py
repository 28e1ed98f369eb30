"""Warnings: words for people, with a stable code for programs."""

from typing import Any, Self

UNCODED = "OTHER"


class CodedWarning(str):
    """The words of a warning. It is a plain string to all who do not ask for its `code`."""

    code: str

    def __new__(cls, code: str, text: str) -> Self:
        warning = super().__new__(cls, text)
        warning.code = code
        return warning

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.code, str(self))


def code_of(warning: str) -> str:
    """A warning that a user's own program put into a case has no code of its own."""
    return warning.code if isinstance(warning, CodedWarning) else UNCODED
