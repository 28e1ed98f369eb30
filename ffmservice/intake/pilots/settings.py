"""What the user knows of the pilot, and its files do not say."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, field_validator, model_validator

from ffmservice.core.errors import InputError
from ffmservice.core.settings import Settings
from ffmservice.geometry.pilot import Align

_Length = Annotated[float, Field(ge=-10_000, le=10_000)]
_Distance = Annotated[float, Field(ge=100, le=10_000)]
_Angle = Annotated[float, Field(ge=-36_000, le=36_000)]


class PilotSettings(Settings):
    """See docs/pilots.md. A value here comes before the one in the files."""

    kind: Literal["auto", "volume", "projections", "localizers"] = "auto"
    align: Align = "auto"
    isocenter_mm: tuple[_Length, _Length, _Length] | None = None
    """The point of the patient that was at the machine's isocentre."""

    dose_msv: NonNegativeFloat | None = None
    mas: PositiveFloat | None = None
    """Of the whole pilot."""
    kvp: Annotated[float, Field(ge=40, le=150)] | None = None
    counts_per_photon: PositiveFloat | None = None

    projections: str | None = None
    air: str | None = None
    """Each a stack's file name, or a series' label or UID."""
    air_counts: PositiveFloat | None = None
    pixels: Literal["counts", "line-integrals"] | None = None

    source_axis_mm: _Distance | None = None
    source_detector_mm: _Distance | None = None
    pixel_mm: Annotated[float, Field(ge=0.01, le=50)] | None = None
    detector_offset_mm: tuple[_Length, _Length] | None = None
    """u and v of the image's centre. An RTK geometry's projection offsets are added to it."""
    angles_deg: tuple[_Angle, _Angle] | None = None
    """Of the first and the last image, with even steps between."""
    source_angle_offset_deg: _Angle = 0.0
    """From the stated gantry angle to the kV source."""
    couch_deg: tuple[_Angle, _Angle, _Angle] | None = None
    """The couch's rotation, pitch and roll while the pilot was taken."""

    water_mm_per_unit: PositiveFloat | None = None
    """Of a localizer's rescaled values."""
    collimation_mm: Annotated[float, Field(gt=0, le=500)] | None = None
    """The width of a localizer's beam along the patient, at the isocentre."""

    @field_validator("isocenter_mm", "detector_offset_mm", "angles_deg", "couch_deg", mode="before")
    @classmethod
    def _between_commas(cls, value: Any) -> Any:
        return value.replace("−", "-").split(",") if isinstance(value, str) else value

    @model_validator(mode="after")
    def _check_combinations(self) -> Self:
        if self.air and self.air_counts:
            raise ValueError("give air or air_counts, not both")
        if sum(each is not None for each in (self.dose_msv, self.mas, self.counts_per_photon)) > 1:
            raise ValueError("give only one of dose_msv, mas and counts_per_photon")
        return self


def missing(reason: str, needs: dict[str, str]) -> InputError:
    """The error that asks for settings. `needs` gives each KEY=VALUE, by what is not stated."""
    flags = " ".join(f"--pilot-set {setting}" for setting in dict.fromkeys(needs.values()))
    return InputError(
        reason,
        f"The pilot's files do not state {'; '.join(needs)}. Give {flags}",
        settings=",".join(setting.partition("=")[0] for setting in needs.values()),
    )
