"""The user's choices among their files. It holds values only, never paths."""

from typing import Any, Literal

from pydantic import Field, field_validator

from ffmservice.core.errors import suggestion
from ffmservice.core.settings import Settings
from ffmservice.geometry.position import POSITIONS
from ffmservice.intake.pilots.settings import PilotSettings


class Selection(Settings):
    """See docs/inputs.md. An object is named by its UID, its label, or its number in a listing."""

    series: str | None = None
    """The pilot."""
    planning_series: str | None = None
    """The CT whose structures and maps are carried onto the pilot."""
    structure_sets: tuple[str, ...] = ()
    """RTSTRUCT and SEG objects; if any is named, no other is read."""
    rt_plan: str | None = None
    """The RT plan with the isocentre."""
    registration: str | None = None
    """The rigid REG to apply."""
    patient_position: str | None = None
    """Such as HFS, for files that lack it or have it wrong."""
    allow_different_patients: bool = False
    """Whether to mix files whose patient ID or name differs."""
    image_files_frame: Literal["planning", "pilot"] = "planning"
    """Whose coordinates NIfTI, NRRD and MetaImage files are in, where the two differ."""
    mask_labels: dict[str, int] = Field(default_factory=dict)
    """By a mask's name, the value that marks it in a file of several labels."""
    pilot: PilotSettings = Field(default_factory=PilotSettings)
    """What the pilot's files leave out: the keys of `--pilot-set`."""

    @field_validator("series", "planning_series", "rt_plan", "registration", mode="before")
    @classmethod
    def _number_as_text(cls, name: Any) -> Any:
        return str(name) if type(name) is int else name

    @field_validator("structure_sets", mode="before")
    @classmethod
    def _one_or_several(cls, names: Any) -> Any:
        if isinstance(names, str | int):
            names = [names]
        return tuple(map(str, names)) if isinstance(names, list | tuple) else names

    @field_validator("patient_position")
    @classmethod
    def _known_position(cls, position: str | None) -> str | None:
        if position is not None and position.upper() not in POSITIONS:
            hint = suggestion(position, POSITIONS)
            raise ValueError(f"{position!r} is unknown.{hint} Choose from: {', '.join(POSITIONS)}")
        return position and position.upper()


NO_CHOICES = Selection()
