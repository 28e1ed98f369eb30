"""The isocentres of photon and ion plans."""

from dataclasses import dataclass

from ffmservice.geometry.case import Isocenter
from ffmservice.intake.dicom.files import DicomFile, DicomObject, reading
from ffmservice.intake.dicom.values import items, points, text

_SEQUENCES = (
    ("BeamSequence", "ControlPointSequence"),
    ("IonBeamSequence", "IonControlPointSequence"),
)


@dataclass(frozen=True, eq=False)
class RtPlan(DicomObject):
    isocenters: tuple[Isocenter, ...]
    """One for each treatment beam, named after it; of the set-up beams if there is no other."""
    structure_set_uids: frozenset[str]
    positions: frozenset[str]
    """How the patient is to lie for the treatment, such as HFS."""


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
    return RtPlan(file, tuple(treatment or setup), uids, positions)
