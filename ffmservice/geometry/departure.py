"""How a replan differs from another plan. These are plain values, so a server needs no numerics."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PilotMatch:
    """A replan's new pilot against the other plan's patient and CT."""

    names_patient: bool
    """Whether it states that patient's ID, or their name and date of birth."""
    correlation: float
    overlap: float | None
    """Dice's coefficient of the two bodies; None for localizers."""
    unapplied_mm: float
    """How far the images put the patient from where the replan took them to lie."""


@dataclass(frozen=True)
class Departure:
    """Each pair is the other plan's value, then the replan's."""

    dose_msv: tuple[float, float]
    """The effective dose of the scan, without a pilot's."""
    coverage: tuple[float, float]
    """The share of the ROI that every view sees."""
    move: dict[str, float]
    """Of the patient against the beam, named and signed as the move of a couch that causes it."""
    pilot: PilotMatch | None
