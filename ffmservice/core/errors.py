"""The errors that users see. Each has a stable reason that programs can match on."""

import difflib
from collections.abc import Iterable
from typing import Any

_MOST_CHOICES_SHOWN = 60


class FfmError(Exception):
    """A failure whose message names the cause and, where there is one, the remedy.

    Args:
        reason: A stable code in capitals, such as UNKNOWN_ROI, for programs to match on.
        message: The cause and the remedy in words, which may change.
        **metadata: Details, such as the name at fault. Each is kept as text.
    """

    def __init__(self, reason: str, message: str, **metadata: object) -> None:
        super().__init__(message)
        self.reason = reason
        self.message = message
        self.metadata = {key: str(value) for key, value in metadata.items()}

    def __reduce__(self) -> tuple[Any, ...]:
        # Errors cross process boundaries, and Exception's default would drop the reason.
        return type(self), (self.reason, self.message), self.__dict__


class InputError(FfmError):
    """The user's files or settings are at fault."""


class InfeasibleError(InputError):
    """No fluence meets all the constraints."""


class CancelledError(FfmError):
    """Raised by a progress callback to stop the work."""


def suggestion(name: str, choices: Iterable[str]) -> str:
    """Return " Did you mean ...?" if one of `choices` is close to `name`, else nothing."""
    folded = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(name.casefold(), folded, n=1)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""


def unknown_choice(kind: str, name: str, choices: Iterable[str]) -> InputError:
    """The error for a name that is none of `choices`, with reason UNKNOWN_<KIND>."""
    valid = list(choices)
    listed = ", ".join(repr(choice) for choice in valid[:_MOST_CHOICES_SHOWN])
    if len(valid) > _MOST_CHOICES_SHOWN:
        listed += f" and {len(valid) - _MOST_CHOICES_SHOWN} more"
    remedy = f" Choose from: {listed}." if valid else " There are none to choose from."
    return InputError(
        f"UNKNOWN_{kind.upper().replace(' ', '_')}",
        f"Unknown {kind} {name!r}.{suggestion(name, valid)}{remedy}",
        name=name,
    )
