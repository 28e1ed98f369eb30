"""CT series, structure sets and registrations as DICOM."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

import contourpy
import numpy as np
from pydicom import Dataset, uid
from pydicom.charset import default_encoding
from pydicom.dataelem import RawDataElement
from pydicom.tag import Tag

from ffmservice.core.arrays import Array
from ffmservice.export import dicom
from ffmservice.geometry.case import AIR_HU, Case, Patient, Structure
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.geometry.resampling import resample

_STUDY_CLASS = "1.2.840.10008.3.1.2.3.1"
_LEAST_LOOP_POINTS = 3


def write_case(case: Case, folder: Path) -> Path:
    """Write the CT slices and, if there are structures, `RS.dcm` into `folder`, and return it."""
    write_case_images(case, folder)
    return folder


def write_case_images(case: Case, folder: Path) -> list[Dataset]:
    """As `write_case`, but return the slices. They date from yesterday, before any pilot."""
    patient = with_frame(case.patient)
    images = write_ct(case.ct, patient, folder, taken=datetime.now() - timedelta(days=1))
    if case.structures:
        write_structures(case.structures, case.ct.grid, images, patient, folder / "RS.dcm")
    return images


def with_frame(patient: Patient) -> Patient:
    """`patient`, in a new frame of reference if it has none."""
    return replace(
        patient, frame_of_reference_uid=patient.frame_of_reference_uid or dicom.new_uid()
    )


def item(**values: object) -> Dataset:
    """An item of a sequence, from keywords."""
    dataset = Dataset()
    for keyword, value in values.items():
        setattr(dataset, keyword, value)
    return dataset


def set_pixels(dataset: Dataset, pixels: Array) -> None:
    """Store grey pixels of 16 bits."""
    dataset.Rows, dataset.Columns = pixels.shape
    dataset.SamplesPerPixel, dataset.PhotometricInterpretation = 1, "MONOCHROME2"
    dataset.BitsAllocated, dataset.BitsStored, dataset.HighBit = 16, 16, 15
    dataset.PixelRepresentation = int(pixels.dtype.kind == "i")
    dataset.add_new("PixelData", "OW", pixels.astype(pixels.dtype.newbyteorder("<")).tobytes())


def ct_image(
    volume: Volume, index: int, patient: Patient, series_uid: str, description: str, taken: datetime
) -> Dataset:
    """One slice of `volume`, rounded to whole numbers."""
    image = dicom.new_dataset(
        uid.CTImageStorage, "CT", patient, series_uid=series_uid, description=description
    )
    dicom.add_frame_of_reference(image, patient)
    dicom.add_image_plane(image, volume.grid, index)
    image.ImageType = ["ORIGINAL", "PRIMARY", "AXIAL"]
    image.InstanceNumber, image.AcquisitionNumber, image.KVP = index + 1, 1, ""
    image.AcquisitionDate, image.AcquisitionTime = f"{taken:%Y%m%d}", f"{taken:%H%M%S}"
    image.PatientPosition, image.BodyPartExamined = patient.position, "WHOLEBODY"
    image.RescaleIntercept, image.RescaleSlope = 0, 1
    set_pixels(image, np.clip(np.round(volume.values[index]), -(2**15), 2**15 - 1).astype(np.int16))
    return image


def write_ct(
    ct: Volume,
    patient: Patient,
    folder: Path,
    description: str = "Simulated CT",
    taken: datetime | None = None,
) -> list[Dataset]:
    """Write one file for each slice, and return their datasets."""
    folder.mkdir(parents=True, exist_ok=True)
    ct = Volume(np.maximum(ct.values, AIR_HU - 24), ct.grid)
    patient, series_uid, taken = with_frame(patient), dicom.new_uid(), taken or datetime.now()
    images = [
        ct_image(ct, k, patient, series_uid, description, taken) for k in range(ct.grid.shape[0])
    ]
    for image in images:
        dicom.save(image, folder / f"CT.{image.InstanceNumber:04}.dcm")
    return images


def write_structures(
    structures: Sequence[Structure],
    grid: Grid,
    images: Sequence[Dataset],
    patient: Patient,
    path: Path,
) -> None:
    """Contour `structures` on the slices `images`, whose voxels are `grid`."""
    dataset = dicom.new_dataset(uid.RTStructureSetStorage, "RTSTRUCT", patient)
    dicom.add_frame_of_reference(dataset, patient)
    dataset.StructureSetLabel, dataset.OperatorsName = "Simulated", ""
    dataset.StructureSetDate = dataset.InstanceCreationDate
    dataset.StructureSetTime = dataset.InstanceCreationTime
    series = item(
        SeriesInstanceUID=images[0].SeriesInstanceUID, ContourImageSequence=_references(images)
    )
    study = item(
        ReferencedSOPClassUID=_STUDY_CLASS,
        ReferencedSOPInstanceUID=dataset.StudyInstanceUID,
        RTReferencedSeriesSequence=[series],
    )
    dataset.ReferencedFrameOfReferenceSequence = [
        item(FrameOfReferenceUID=dataset.FrameOfReferenceUID, RTReferencedStudySequence=[study])
    ]
    dataset.StructureSetROISequence = []
    dataset.ROIContourSequence = []
    dataset.RTROIObservationsSequence = []
    for number, structure in enumerate(structures, 1):
        dataset.StructureSetROISequence.append(
            item(
                ROINumber=number,
                ReferencedFrameOfReferenceUID=dataset.FrameOfReferenceUID,
                ROIName=dicom.long_string(structure.name),
                ROIGenerationAlgorithm="AUTOMATIC",
            )
        )
        outline = item(ReferencedROINumber=number)
        if contours := list(_contours(structure, grid, images)):
            outline.ContourSequence = contours
        dataset.ROIContourSequence.append(outline)
        dataset.RTROIObservationsSequence.append(
            item(
                ObservationNumber=number,
                ReferencedROINumber=number,
                RTROIInterpretedType=structure.role,
                ROIInterpreter="",
            )
        )
    dicom.save(dataset, path)


def write_registration(
    fixed: Sequence[Dataset],
    moving: Sequence[Dataset],
    moving_to_fixed: Array,
    patient: Patient,
    path: Path,
) -> None:
    """A rigid REG in the frame of the images `fixed`, with its 4 x 4 matrix for `moving`."""
    dataset = dicom.new_dataset(uid.SpatialRegistrationStorage, "REG", patient)
    dicom.add_frame_of_reference(
        dataset, replace(patient, frame_of_reference_uid=fixed[0].FrameOfReferenceUID)
    )
    dataset.ContentDate = dataset.InstanceCreationDate
    dataset.ContentTime = dataset.InstanceCreationTime
    dataset.ContentLabel, dataset.BodyPartExamined = "SETUP", "WHOLEBODY"
    dataset.ContentDescription = dataset.ContentCreatorName = ""
    dataset.RegistrationSequence = []
    dataset.ReferencedSeriesSequence = []
    for images, transform in ((fixed, np.eye(4)), (moving, moving_to_fixed)):
        matrix = item(
            FrameOfReferenceTransformationMatrixType="RIGID",
            FrameOfReferenceTransformationMatrix=dicom.decimals(transform.ravel().round(10)),
        )
        dataset.RegistrationSequence.append(
            item(
                FrameOfReferenceUID=images[0].FrameOfReferenceUID,
                ReferencedImageSequence=_references(images),
                MatrixRegistrationSequence=[
                    item(MatrixSequence=[matrix], RegistrationTypeCodeSequence=[])
                ],
            )
        )
        dataset.ReferencedSeriesSequence.append(
            item(
                SeriesInstanceUID=images[0].SeriesInstanceUID,
                ReferencedInstanceSequence=_references(images),
            )
        )
    dicom.save(dataset, path)


def _references(images: Sequence[Dataset]) -> list[Dataset]:
    return [
        item(ReferencedSOPClassUID=image.SOPClassUID, ReferencedSOPInstanceUID=image.SOPInstanceUID)
        for image in images
    ]


def _contours(structure: Structure, grid: Grid, images: Sequence[Dataset]) -> Iterator[Dataset]:
    for point in structure.points_mm:
        yield _contour("POINT", np.array([point]))
    if structure.coverage is None:
        return
    # The border closes the loops of a structure that touches the image's edge.
    coverage = np.pad(resample(structure.coverage, grid), ((0, 0), (1, 1), (1, 1)))
    for index in np.flatnonzero(coverage.max(axis=(1, 2)) > 0.5).tolist():
        for line in contourpy.contour_generator(z=coverage[index]).lines(0.5):
            columns, rows = np.asarray(line)[:-1].T - 1
            if len(rows) >= _LEAST_LOOP_POINTS:
                points = grid.to_patient(np.c_[np.full(len(rows), index), rows, columns])
                contour = _contour("CLOSED_PLANAR", points)
                contour.ContourImageSequence = _references([images[index]])
                yield contour


def _contour(kind: str, points_mm: Array) -> Dataset:
    contour = item(ContourGeometricType=kind, NumberOfContourPoints=len(points_mm))
    # Handing pydicom the finished text is many times faster than handing it the numbers.
    text = "\\".join(f"{value:.3f}" for value in points_mm.ravel().tolist()).encode()
    text += b" " * (len(text) % 2)
    tag = Tag("ContourData")
    contour[tag] = RawDataElement(tag, "DS", len(text), text, 0, False, True)
    contour.set_original_encoding(False, True, default_encoding)
    return contour
