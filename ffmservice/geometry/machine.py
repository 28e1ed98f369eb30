"""What a machine can do, whichever protocol it runs. See docs/whole-scan.md."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from ffmservice.core.settings import Settings

_SLACK_DEG = 1e-6
_MOST_CHOICES = 12
_Steps = Annotated[tuple[PositiveFloat, ...], Field(min_length=1, max_length=200)]


class Bowtie(Settings):
    """The static filter: its thickness along the ray at each fan angle."""

    material: str = "Al"
    fan_angle_deg: tuple[float, ...]
    thickness_mm: tuple[NonNegativeFloat, ...]

    @model_validator(mode="after")
    def _check_profile(self) -> Self:
        if not 0 < len(self.fan_angle_deg) == len(self.thickness_mm):
            raise ValueError("fan_angle_deg and thickness_mm need the same number of values")
        if np.any(np.diff(self.fan_angle_deg) <= 0):
            raise ValueError("fan_angle_deg must rise")
        return self


class Arc(Settings):
    """A length of orbit that the machine can reconstruct, and the frames that it takes over it."""

    degrees: Annotated[float, Field(gt=180, le=360)]
    frame_count: Annotated[int, Field(ge=8, le=20000)]


class FanMode(Settings):
    """One position of the panel, and what goes with it. Keys are the console's names."""

    panel_offset_mm: float
    arcs: tuple[Arc, ...] = Field(min_length=1, max_length=_MOST_CHOICES)
    bowties: dict[str, Bowtie] = Field(min_length=1, max_length=_MOST_CHOICES)
    cassettes_mm: dict[str, PositiveFloat] = Field(default_factory=dict)
    """Fixed collimators, by the length that each opens about the isocentre. Without any, blades."""


class Machine(Settings):
    """The choices and the limits of one scanner. Gantry angles are IEC 61217's."""

    label: str
    fans: dict[str, FanMode] = Field(min_length=1, max_length=_MOST_CHOICES)
    foils: dict[str, dict[str, NonNegativeFloat]] = Field(
        default_factory=dict, max_length=_MOST_CHOICES
    )
    """Each choice of flat filter, as the tube's whole filtration in mm."""
    voltages_kv: tuple[PositiveFloat, ...] = Field(min_length=1, max_length=_MOST_CHOICES)
    currents_ma: _Steps
    pulses_ms: _Steps
    """What the console offers for a whole scan. A modulated tube has the `Tube`'s finer steps."""
    blade_overtravel_mm: NonNegativeFloat = 0.0
    """How far a blade can cross the central ray, along the patient and at the isocentre."""
    gantry_stops_deg: tuple[float, float] | None = None
    """The gantry's lowest and highest angle; left out for a slip ring."""
    source_from_gantry_deg: Literal[-90, 0, 90, 180] = 0
    """The kV source's angle minus the gantry's."""
    max_power_kw: Annotated[float, Field(ge=0.1, le=500)] | None = None
    max_heat_kj: Annotated[float, Field(ge=1, le=50_000)] | None = None
    """Of one scan: voltage times charge."""
    clearance_mm: Annotated[float, Field(ge=100, le=2000)] | None = None
    """From the axis to the nearest part that turns."""
    couch_width_mm: Annotated[float, Field(ge=0, le=1000)] = 530.0

    def gantry_deg(self, source_deg: float, arc_deg: float) -> tuple[float, float]:
        """Where the gantry starts and stops, for an arc of the source."""
        lowest = self.gantry_stops_deg[0] if self.gantry_stops_deg else -180.0
        low = source_deg + min(arc_deg, 0) - self.source_from_gantry_deg
        low = lowest + (low - lowest + _SLACK_DEG) % 360 - _SLACK_DEG
        ends = round(low, 6) + 0.0, round(low + abs(arc_deg), 6) + 0.0
        return ends if arc_deg > 0 else (ends[1], ends[0])

    def start_range_deg(self, arc_deg: float) -> tuple[float, float]:
        """The source's first and last start from which the gantry can run this arc."""
        low, high = self.gantry_stops_deg or (0.0, 360 + abs(arc_deg))
        first = low + self.source_from_gantry_deg - min(arc_deg, 0)
        return first, first + min(high - low - abs(arc_deg), 360)

    def reachable_start_deg(self, source_deg: float, arc_deg: float) -> float:
        """`source_deg` itself if the arc stays between the stops, or else the nearest that does."""
        first, last = self.start_range_deg(arc_deg)
        past = (source_deg - first + _SLACK_DEG) % 360 - _SLACK_DEG
        if past <= last - first + _SLACK_DEG:
            return source_deg
        return (last if past - (last - first) < 360 - past else first) % 360

    @model_validator(mode="after")
    def _check_stops(self) -> Self:
        longest_deg = max(arc.degrees for fan in self.fans.values() for arc in fan.arcs)
        if self.gantry_stops_deg and np.diff(self.gantry_stops_deg)[0] < longest_deg:
            raise ValueError(f"gantry_stops_deg must rise by the longest arc, {longest_deg:g}")
        return self
