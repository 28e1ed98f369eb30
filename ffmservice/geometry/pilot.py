"""How a pilot was taken: what it saw, and what it exposed the patient to."""

from dataclasses import dataclass
from typing import Literal

from ffmservice.core.arrays import Array, Vector3
from ffmservice.geometry.grid import Volume
from ffmservice.geometry.views import ScanGeometry

TRUNCATED = "cut off (truncated)"
"""Marks the warnings that no longer apply once a CT has filled the pilot in."""

Align = Literal["auto", "always", "never"]
"""Whether to find the shift from an earlier CT to the pilot by matching their images."""


@dataclass(frozen=True, eq=False)
class Radiograph:
    """A localizer: a fan across the patient, swept along them."""

    image: Volume
    """One slice through the isocentre. Air is 0, and values rise with the path through water."""
    water_mm_per_unit: float | None = None
    table_height_mm: float | None = None
    """How far the couch top lies below the isocentre."""
    source_axis_mm: float | None = None


@dataclass(frozen=True, eq=False)
class PilotExposure:
    """The beam of one pilot. What is None is as in the protocol that is being planned."""

    geometry: ScanGeometry | None
    kvp: float | None
    mas: Array | None = None
    """[views]; without a geometry, one total."""
    air_photons: Array | None = None
    """[views, rows, columns]: detected without the patient. It stands in for `mas`."""


@dataclass(frozen=True, eq=False)
class Pilot:
    """What is known of a case's pilot besides its CT numbers."""

    kind: Literal["ct", "cbct", "projections", "localizers"] = "ct"
    depth_mm: Volume | None = None
    """How far inside the measured field each voxel lies; None if the image itself must tell."""
    radiographs: tuple[Radiograph, ...] = ()
    isocenter_mm: Vector3 | None = None
    """The point that was at the machine's isocentre, if the files or the user say so."""
    exposures: tuple[PilotExposure, ...] = ()
    dose_unknown: bool = False
    """Whether it cost a dose that neither `exposures` nor the user's own figure tells."""
    align: Align = "auto"
    registration: Array | None = None
    """For a replan: the 4 × 4 matrix of a REG from the plan's frame of reference to the pilot's."""
