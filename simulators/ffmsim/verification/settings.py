"""What a verification may be asked."""

from typing import Annotated, Literal

from pydantic import Field

from ffmservice.core.settings import Settings
from ffmsim.scanner.scan import Physics
from ffmsim.scanner.subject import Setup

_Baseline = Literal["conventional", "protocol", "uniform", "shipped"]


class VerifySettings(Settings):
    """See docs/verification.md."""

    repeats: Annotated[int, Field(ge=4, le=1000)] = 16
    pixel_mm: Annotated[float, Field(ge=0.5, le=10)] = 2.5
    """The binned detector pixel, at the isocentre."""
    histories: Annotated[int, Field(ge=10_000, le=10**9)] = 1_000_000
    """Photons followed for each scan's dose, and again for its scatter."""
    baselines: tuple[_Baseline, ...] = ("protocol", "uniform", "shipped")
    """Scanned besides `conventional`."""
    reconstruction: Literal["stock", "statistical"] | None = None
    """By default the plan's."""
    physics: Physics = Physics()
    setup: Setup = Setup()
    images: bool = True
    seed: Annotated[int, Field(ge=0, lt=2**32)] = 0
