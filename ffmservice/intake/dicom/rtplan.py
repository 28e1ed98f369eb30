"""The isocentres and the course of photon and ion plans."""

from collections.abc import Sequence
from dataclasses import dataclass

from pydicom.dataset import Dataset

from ffmservice.geometry.case import Isocenter
from ffmservice.intake.dicom.files import DicomFile, DicomObject, reading
from ffmservice.intake.dicom.values import items, number, points, text

_SEQUENCES = (
    ("BeamSequence", "ControlPointSequence"),
    ("IonBeamSequence", "IonControlPointSequence"),
)
_MOST_FRACTIONS = 1000
_MOST_GY = 1000.0


@dataclass(frozen=True, eq=False)
class RtPlan(DicomObject):
    isocenters: tuple[Isocenter, ...]
    """One for each treatment beam, named after it; of the set-up beams if there is no other."""
    setup_isocenters: tuple[Isocenter, ...]
    """One for each beam that only positions or images the patient."""
    structure_set_uids: frozenset[str]
    positions: frozenset[str]
    """How the patient is to lie for the treatment, such as HFS."""
    fractions: int | None
    """Of all its fraction groups together."""
    prescription_gy: float | None
    """The highest dose that it prescribes to a target, over all fractions."""


def read_rt_plan(file: DicomFile) -> RtPlan:
    treatment: list[Isocenter] = []
    setup: list[Isocenter] = []
    with reading(file.name):
        for beams, control_points in _SEQUENCES:
            for beam in items(file.header, beams):
                name = text(beam, "BeamName") or f"Beam {text(beam, 'BeamNumber')}"
                treats = text(beam, "TreatmentDeliveryType") in ("TREATMENT", "CONTINUATION", "")
                for point in items(beam, control_points)[:1]:
                    for x, y, z in points(point, "IsocenterPosition").tolist():
                        (treatment if treats else setup).append(Isocenter(name, (x, y, z), "plan"))
        referenced = items(file.header, "ReferencedStructureSetSequence")
        uids = frozenset(text(item, "ReferencedSOPInstanceUID") for item in referenced)
        setups = items(file.header, "PatientSetupSequence")
        positions = frozenset(text(item, "PatientPosition").upper() for item in setups) - {""}
        course = _fractions(file.header), _prescription_gy(file.header)
    return RtPlan(file, tuple(treatment or setup), tuple(setup), uids, positions, *course)


def _fractions(header: Dataset) -> int | None:
    groups = items(header, "FractionGroupSequence")
    return int(sum(_stated(g, "NumberOfFractionsPlanned", _MOST_FRACTIONS) for g in groups)) or None


def _prescription_gy(header: Dataset) -> float | None:
    targets = [
        item
        for item in items(header, "DoseReferenceSequence")
        if text(item, "DoseReferenceType").upper() != "ORGAN_AT_RISK"
    ]
    # What a point receives is often stated as its prescription, though it only checks the dose.
    volumes = [t for t in targets if text(t, "DoseReferenceStructureType") in ("SITE", "VOLUME")]
    by_group = (
        _highest_gy(items(group, "ReferencedDoseReferenceSequence"))
        for group in items(header, "FractionGroupSequence")
    )
    return _highest_gy(volumes) or _highest_gy(targets) or sum(by_group) or None


def _highest_gy(references: Sequence[Dataset]) -> float:
    doses_gy = (_stated(item, "TargetPrescriptionDose", _MOST_GY) for item in references)
    return max(doses_gy, default=0.0)


def _stated(item: Dataset, keyword: str, most: float) -> float:
    """0 if it is absent or makes no sense: a scan can be planned without it."""
    try:
        value = number(item, keyword, 0)
    except ValueError:
        return 0.0
    return value if 0 < value <= most else 0.0
