"""RTSTRUCT and SEG objects: what they were drawn on, and what they hold."""

from dataclasses import dataclass

from ffmservice.geometry.case import Structure
from ffmservice.intake.dicom.files import DicomFile, DicomObject, Kind, reading
from ffmservice.intake.dicom.values import items, text


@dataclass(frozen=True, eq=False)
class StructureSet(DicomObject):
    """An RTSTRUCT or a SEG, before its structures are read."""

    frame_uids: tuple[str, ...]
    """The frames of reference of its structures; nearly always one."""
    series_uids: frozenset[str]


@dataclass(frozen=True, eq=False)
class Drawn:
    """A structure as its file has it."""

    structure: Structure
    number: int
    frame_uid: str


def describe_structure_set(file: DicomFile) -> StructureSet:
    header = file.header
    with reading(file.name):
        if file.kind is Kind.SEGMENTATION:
            frames = [file.patient.frame_of_reference_uid]
            series = items(header, "ReferencedSeriesSequence")
        else:
            rois = items(header, "StructureSetROISequence")
            if "StructureSetROISequence" not in header or (
                rois and "ROIContourSequence" not in header
            ):
                raise ValueError("it ends before its contours")
            references = "ReferencedFrameOfReferenceSequence"
            frames = (
                [uid for roi in rois if (uid := text(roi, "ReferencedFrameOfReferenceUID"))]
                or [text(item, "FrameOfReferenceUID") for item in items(header, references)]
                or [file.patient.frame_of_reference_uid]
            )
            series = items(
                header, references, "RTReferencedStudySequence", "RTReferencedSeriesSequence"
            )
        uids = frozenset(text(item, "SeriesInstanceUID") for item in series) - {""}
    return StructureSet(file, tuple(dict.fromkeys(frames)), uids)
