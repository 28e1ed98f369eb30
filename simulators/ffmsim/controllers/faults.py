"""Faults that can be injected into a simulated controller."""

import re
from dataclasses import dataclass

from ffmservice.core.errors import InputError, unknown_choice

_KINDS = ("stuck", "offset", "tube", "stall", "silence", "crash", "blind")
_AMOUNTS = {"offset": 1.0, "tube": 0.5, "silence": 3600.0}
_SYNTAX = re.compile(r"([a-z]+)(?::([^@=]+))?(?:@(\d{1,9}))?(?:=(-?\d{1,9}(?:\.\d+)?))?", re.ASCII)


@dataclass(frozen=True)
class Fault:
    """It strikes just before `frame`, in every delivery."""

    kind: str
    frame: int = 0
    control: str | None = None
    """A control's name; all of them if None."""
    amount: float = 0.0

    @classmethod
    def parse(cls, text: str) -> "Fault":
        """From KIND[:CONTROL][@FRAME][=AMOUNT]."""
        match = _SYNTAX.fullmatch(text.strip())
        if not match:
            raise InputError(
                "FAULT_INVALID",
                f"{text!r} is not KIND[:CONTROL][@FRAME][=AMOUNT], such as offset:wedge_3@200=0.5.",
            )
        kind, control, frame, amount = match.groups()
        if kind not in _KINDS:
            raise unknown_choice("fault", kind, _KINDS)
        fault = cls(kind, int(frame or 0), control, float(amount or _AMOUNTS.get(kind, 0)))
        if control and kind not in ("stuck", "offset"):
            raise InputError("FAULT_INVALID", f"The fault {kind!r} takes no control.")
        if amount and (kind not in _AMOUNTS or (fault.amount < 0 and kind != "offset")):
            raise InputError("FAULT_INVALID", f"The fault {kind!r} cannot take {amount}.")
        return fault
