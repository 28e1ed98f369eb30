"""What a plan knows of its inputs, beside the maps."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

from ffmservice.core.arrays import Vector3
from ffmservice.core.warnings import UNCODED, CodedWarning, code_of
from ffmservice.geometry.pilot import SOURCE_UNCHECKED

# Release 0.1.0 stored no codes. A replan drops these warnings, so it must know them.
_CODES_BY_OPENING = {
    "The pilot shows the patient": "PILOT_SHIFTED",
    "The pilot shares": "PILOT_TAKEN_AS_ALIGNED",
    "The pilot matches": "PILOT_UNMATCHED",
    "By matching it": "PILOT_PLACED_BY_MATCH",
    "The match with": "PILOT_MATCH_WEAK",
    "One localizer cannot": "PILOT_ONE_LOCALIZER",
    "The pilot's dose is unknown": "PILOT_DOSE_UNKNOWN",
}
OF_ONE_PILOT = frozenset(
    {
        *_CODES_BY_OPENING.values(),
        "PILOT_BODY_DIFFERS",
        "PILOT_COUCH_DIFFERS",
        "PILOT_COUCH_ASSUMED",
        SOURCE_UNCHECKED,
    }
)
"""The codes of the warnings that a later pilot makes stale."""


@dataclass(frozen=True)
class Facts:
    isocenter_source: str
    ct_z_mm: tuple[float, float]
    """The ends of the CT as it was scanned, before its end slices were repeated."""
    sex: str | None
    structures: list[dict[str, Any]]
    """The tissue that each structure was taken for, and why."""
    input_digests: dict[str, str]
    warnings: tuple[str, ...] = ()
    pilot_dose_msv: float = 0.0
    pilot_isocenter_mm: Vector3 | None = None
    pilot_warnings: tuple[str, ...] = ()
    """Those of `warnings` that came with a replan's pilot."""
    fractions: int | None = None
    prescription_gy: float | None = None
    """The RT plan's."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "warnings", tuple(map(_coded, self.warnings)))

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {"warning_codes": [code_of(each) for each in self.warnings]}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        values = {each.name: stored[each.name] for each in fields(cls) if each.name in stored}
        values |= {
            name: tuple(value)
            for name, value in values.items()
            if isinstance(value, list) and name != "structures"
        }
        if codes := stored.get("warning_codes"):
            values["warnings"] = tuple(map(CodedWarning, codes, stored["warnings"]))
        return cls(**values)


def _coded(text: str) -> str:
    if code_of(text) != UNCODED:
        return text
    codes = (code for opening, code in _CODES_BY_OPENING.items() if text.startswith(opening))
    return CodedWarning(next(codes, UNCODED), text)
