"""What every DICOM object that this project writes has in common."""

import datetime
import importlib.metadata
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from pydicom import DataElement, Dataset, FileMetaDataset, config
from pydicom.datadict import dictionary_VR
from pydicom.uid import UID, ExplicitVRLittleEndian, generate_uid

from ffmservice.geometry.case import Patient
from ffmservice.geometry.grid import Grid

_LONGEST_DECIMAL = 16
_LONGEST_TEXT = 64
_SEX_CODES = {"male": "M", "female": "F", None: ""}


def new_uid(*sources: str) -> UID:
    """A random UID, or one that the same `sources` always give."""
    return generate_uid(entropy_srcs=list(sources)) if sources else generate_uid(prefix=None)


def decimal(value: float) -> str:
    """`value` as a decimal string that keeps to DICOM's 16 characters."""
    texts = (f"{value + 0.0:.{digits}g}" for digits in range(12, 0, -1))
    return next(text for text in texts if len(text) <= _LONGEST_DECIMAL)


def decimals(values: Iterable[float]) -> list[str]:
    return [decimal(value) for value in values]


def long_string(text: str) -> str:
    """`text` as one value of at most 64 bytes, without control characters."""
    plain = "".join(letter if letter.isprintable() and letter != "\\" else " " for letter in text)
    return plain.encode()[:_LONGEST_TEXT].decode(errors="ignore")


def new_dataset(
    sop_class_uid: str,
    modality: str,
    patient: Patient,
    *,
    series_uid: str = "",
    description: str = "",
) -> Dataset:
    """An instance with its SOP common, patient, study, series and equipment modules.

    Without a study UID in `patient`, its objects share one that follows from its ID and frame.
    """
    now = datetime.datetime.now()
    dataset = Dataset()
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    dataset.SpecificCharacterSet = "ISO_IR 192"
    dataset.SOPClassUID = sop_class_uid
    dataset.SOPInstanceUID = new_uid()
    dataset.InstanceCreationDate = now.strftime("%Y%m%d")
    dataset.InstanceCreationTime = now.strftime("%H%M%S")
    dataset.InstanceNumber = 1

    _copy(dataset, {"PatientName": patient.name, "PatientID": patient.id})
    is_date = re.fullmatch(r"[0-9]{8}", patient.birth_date)
    dataset.PatientBirthDate = patient.birth_date if is_date else ""
    dataset.PatientSex = _SEX_CODES[patient.sex]

    dataset.StudyInstanceUID = patient.study_uid or new_uid(
        "study", patient.id, patient.frame_of_reference_uid
    )
    dataset.StudyDate = dataset.StudyTime = dataset.StudyID = ""
    dataset.ReferringPhysicianName = dataset.AccessionNumber = ""
    _copy(dataset, patient.study_attributes)

    dataset.Modality = modality
    dataset.SeriesInstanceUID = series_uid or new_uid()
    dataset.SeriesNumber = 1
    if description:
        dataset.SeriesDescription = long_string(description)

    dataset.Manufacturer = dataset.ManufacturerModelName = "ffmservice"
    dataset.SoftwareVersions = importlib.metadata.version("ffmservice")
    return dataset


def _copy(dataset: Dataset, values: Mapping[str, str]) -> None:
    """Even a value that breaks DICOM's rules stays: mended, it would name another patient."""
    for keyword, value in values.items():
        vr = dictionary_VR(keyword)
        dataset.add(DataElement(keyword, vr, value, validation_mode=config.IGNORE))


def add_frame_of_reference(dataset: Dataset, patient: Patient) -> None:
    """Put the object in the patient's frame, or in a new one if the patient has none."""
    dataset.FrameOfReferenceUID = patient.frame_of_reference_uid or new_uid()
    dataset.PositionReferenceIndicator = ""


def add_image_plane(dataset: Dataset, grid: Grid, slice_index: int = 0) -> None:
    """Give the size, spacing, orientation and position of one slice of `grid`."""
    _, dataset.Rows, dataset.Columns = grid.shape
    dataset.PixelSpacing = decimals(grid.spacing_mm[1:])
    dataset.SliceThickness = decimal(grid.spacing_mm[0])
    dataset.ImageOrientationPatient = decimals([*grid.axes[2].round(10), *grid.axes[1].round(10)])
    dataset.ImagePositionPatient = decimals(grid.to_patient((slice_index, 0, 0)).round(6))


def save(dataset: Dataset, path: Path) -> None:
    """Write a DICOM file in explicit VR, little endian."""
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    dataset.save_as(path, enforce_file_format=True)
