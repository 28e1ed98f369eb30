"""A scan's dose as DICOM RT Dose, with the RT Plan that it needs, for a planning system."""

import hashlib
import importlib.metadata
import json
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
from pydicom import Dataset
from pydicom.tag import Tag
from pydicom.uid import RTDoseStorage, RTPlanStorage

from ffmservice.export import dicom
from ffmservice.geometry.case import Patient
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.geometry.resampling import resample

_AXIAL = np.eye(3)[::-1]
_LARGEST_STORED = 65_000
"""16 bits resolve 0.002% of the peak, and dciodvfy cannot read 32."""


def write_rtdose(dose_mgy: Volume, patient: Patient, path: Path, description: str = "") -> None:
    """Write `dose_objects`: the dose to `path`, such as dose.dcm, and its plan to dose_plan.dcm."""
    plan, dose = dose_objects(dose_mgy, patient, description)
    dicom.save(plan, path.with_stem(f"{path.stem}_plan"))
    dicom.save(dose, path)


def dose_objects(
    dose_mgy: Volume, patient: Patient, description: str = ""
) -> tuple[Dataset, Dataset]:
    """An RT Plan without beams, and the RT Dose that refers to it, in the order to send them.

    The dose is in Gy, on axial slices in the patient's study and frame of reference. The UIDs
    follow from the contents, so the same arguments give the same bytes, and another dose gives
    other UIDs. A dose that is not finite is a ValueError.
    """
    if not np.isfinite(dose_mgy.values).all():
        raise ValueError("the dose is not finite")
    grid = _axial_grid(dose_mgy.grid)
    dose_gy = np.maximum(resample(dose_mgy, grid), 0).astype(float) / 1000
    scaling = f"{(dose_gy.max() or 1.0) / _LARGEST_STORED:.8e}"
    description = description or "Imaging dose"
    pixels = np.rint(dose_gy / float(scaling)).astype("<u2").tobytes()
    facts = asdict(patient), description, scaling, grid.shape, grid.affine.round(6).tolist()
    release = importlib.metadata.version("ffmservice")
    digest = hashlib.sha256(json.dumps([release, *facts], sort_keys=True).encode() + pixels)

    plan = _plan(patient, description, digest.hexdigest())
    dataset = _instance(RTDoseStorage, "RTDOSE", patient, description, digest.hexdigest())
    dicom.add_image_plane(dataset, grid)
    dataset.NumberOfFrames = grid.shape[0]
    dataset.FrameIncrementPointer = Tag("GridFrameOffsetVector")
    offsets_mm = np.arange(grid.shape[0]) * grid.spacing_mm[0]
    dataset.GridFrameOffsetVector = dicom.decimals(offsets_mm.round(6))

    dataset.DoseUnits = "GY"
    dataset.DoseType = "PHYSICAL"
    dataset.DoseSummationType = "PLAN"
    dataset.DoseComment = dicom.long_string(description)
    dataset.TissueHeterogeneityCorrection = "IMAGE"
    reference = Dataset()
    reference.ReferencedSOPClassUID = plan.SOPClassUID
    reference.ReferencedSOPInstanceUID = plan.SOPInstanceUID
    dataset.ReferencedRTPlanSequence = [reference]

    dataset.SamplesPerPixel = 1
    dataset.PhotometricInterpretation = "MONOCHROME2"
    dataset.BitsAllocated = dataset.BitsStored = 16
    dataset.HighBit = 15
    dataset.PixelRepresentation = 0
    dataset.DoseGridScaling = scaling
    dataset.PixelData = pixels
    return plan, dataset


def _plan(patient: Patient, description: str, digest: str) -> Dataset:
    """Planning systems file a dose under its plan. This one has nothing that could be delivered."""
    plan = _instance(RTPlanStorage, "RTPLAN", patient, description, digest)
    plan.RTPlanLabel = "Imaging dose"
    plan.RTPlanName = dicom.long_string(description)
    plan.RTPlanDescription = "The dose of one CT scan. Not for treatment."
    plan.RTPlanDate = plan.RTPlanTime = ""
    plan.RTPlanGeometry = "TREATMENT_DEVICE"  # PATIENT would need a structure set
    fractions = Dataset()
    fractions.FractionGroupNumber = fractions.NumberOfFractionsPlanned = 1
    fractions.NumberOfBeams = fractions.NumberOfBrachyApplicationSetups = 0
    plan.FractionGroupSequence = [fractions]
    plan.ApprovalStatus = "UNAPPROVED"
    return plan


def _instance(
    sop_class_uid: str, modality: str, patient: Patient, description: str, digest: str
) -> Dataset:
    """An instance in a series of its own, with nothing random and nothing from the clock."""
    frame_uid = patient.frame_of_reference_uid or dicom.new_uid("frame", digest)
    patient = replace(patient, frame_of_reference_uid=frame_uid)
    series_uid = dicom.new_uid("series", modality, digest)
    dataset = dicom.new_dataset(
        sop_class_uid, modality, patient, series_uid=series_uid, description=description
    )
    dataset.SOPInstanceUID = dicom.new_uid("instance", modality, digest)
    del dataset.InstanceCreationDate, dataset.InstanceCreationTime
    dataset.OperatorsName = ""
    dicom.add_frame_of_reference(dataset, patient)
    return dataset


def _axial_grid(grid: Grid) -> Grid:
    """Axes along the patient's z, y and x; the same voxels, if `grid` is only turned or flipped."""
    spacing_mm = grid.spacing_mm[np.abs(grid.axes @ _AXIAL.T).argmax(axis=0)]
    # The frame offsets must be two or more, so a lone slice becomes two halves.
    spacing_mm[0] = min(spacing_mm[0], np.ptp(grid.corners_mm()[:, 2]) / 2)
    return Grid.enclosing(grid.corners_mm(), spacing_mm, _AXIAL)
