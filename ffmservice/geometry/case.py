"""A patient as plain data: what intake produces and planning consumes."""

from dataclasses import dataclass, field
from typing import Literal

from ffmservice.core.arrays import Vector3
from ffmservice.geometry.grid import Volume
from ffmservice.geometry.pilot import Pilot

AIR_HU = -1000.0
ISOCENTER_SOURCES = {
    "option": "as given",
    "plan": "from the RT plan",
    "setup": "from a set-up beam of the RT plan",
    "point": "from a marked point",
    "pilot": "where the pilot was taken",
    "roi": "the ROI's centre",
}
"""Where a plan's isocentre came from, in words."""
STUDY_KEYWORDS = (
    "IssuerOfPatientID",
    "StudyDate",
    "StudyTime",
    "StudyID",
    "StudyDescription",
    "AccessionNumber",
    "ReferringPhysicianName",
)
"""The DICOM attributes that an archive expects to be alike in all objects of a study."""
_PLAIN_CT = Pilot()

Sex = Literal["male", "female"]


@dataclass(frozen=True)
class Patient:
    """Who was scanned, and how they lay. Text that the files leave out is empty."""

    id: str = ""
    name: str = ""
    birth_date: str = ""
    sex: Sex | None = None
    study_uid: str = ""
    frame_of_reference_uid: str = ""
    position: str = ""
    """DICOM's Patient Position, such as HFS."""
    study_attributes: dict[str, str] = field(default_factory=dict, compare=False, repr=False)
    """What the files state of `STUDY_KEYWORDS`, for the objects that are added to their study."""


@dataclass(frozen=True, eq=False)
class Structure:
    """A contoured region, or a marked point."""

    name: str
    coverage: Volume | None = None
    """The share of each voxel inside, on a grid of its own that may reach past the CT."""
    volume_cc: float = 0.0
    points_mm: tuple[Vector3, ...] = ()
    role: str = ""
    """DICOM's RT ROI Interpreted Type, such as EXTERNAL, PTV or SUPPORT."""
    from_mask_file: bool = False
    """Then "mask" in its name is the kind of file, and no device."""


@dataclass(frozen=True)
class Isocenter:
    """An isocentre that the files propose."""

    name: str
    position_mm: Vector3
    source: Literal["plan", "setup", "point", "pilot"]


@dataclass(frozen=True, eq=False)
class Case:
    """Everything known of one patient, in the frame of reference of `ct`."""

    ct: Volume
    """The pilot, in HU, as float32."""
    patient: Patient = Patient()
    structures: tuple[Structure, ...] = ()
    isocenters: tuple[Isocenter, ...] = ()
    sensitivity: Volume | None = None
    """The user's own map, NaN where it says nothing."""
    pilot_dose_msv: float = 0.0
    """What a pilot taken for this plan has already cost, beside `pilot.exposures`."""
    warnings: tuple[str, ...] = ()
    input_digests: dict[str, str] = field(default_factory=dict)
    """SHA-256 of the inputs that were used, by their role."""
    pilot: Pilot = _PLAIN_CT
    fractions: int | None = None
    """How many fractions the RT plan has; None if it is silent, or several plans differ."""
    prescription_gy: float | None = None
    """The RT plan's highest target dose over all its fractions; None as for `fractions`."""
