"""A scan's dose as DICOM RT Dose, for a treatment planning system."""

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
    """Write the dose in Gy, on axial slices in the patient's frame of reference.

    An RT Dose must refer to an RT Plan. This one names a plan that does not exist, so that no
    system takes it for the dose of a treatment plan.
    """
    if not np.isfinite(dose_mgy.values).all():
        raise ValueError("the dose is not finite")
    grid = _axial_grid(dose_mgy.grid)
    dose_gy = np.maximum(resample(dose_mgy, grid), 0).astype(float) / 1000
    scaling = f"{(dose_gy.max() or 1.0) / _LARGEST_STORED:.8e}"
    description = description or "Imaging dose"

    dataset = dicom.new_dataset(RTDoseStorage, "RTDOSE", patient, description=description)
    dataset.OperatorsName = ""
    dicom.add_frame_of_reference(dataset, patient)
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
    plan = Dataset()
    plan.ReferencedSOPClassUID = RTPlanStorage
    plan.ReferencedSOPInstanceUID = dicom.new_uid()
    dataset.ReferencedRTPlanSequence = [plan]

    dataset.SamplesPerPixel = 1
    dataset.PhotometricInterpretation = "MONOCHROME2"
    dataset.BitsAllocated = dataset.BitsStored = 16
    dataset.HighBit = 15
    dataset.PixelRepresentation = 0
    dataset.DoseGridScaling = scaling
    dataset.PixelData = np.rint(dose_gy / float(scaling)).astype("<u2").tobytes()
    dicom.save(dataset, path)


def _axial_grid(grid: Grid) -> Grid:
    """Axes along the patient's z, y and x; the same voxels, if `grid` is only turned or flipped."""
    spacing_mm = grid.spacing_mm[np.abs(grid.axes @ _AXIAL.T).argmax(axis=0)]
    # The frame offsets must be two or more, so a lone slice becomes two halves.
    spacing_mm[0] = min(spacing_mm[0], np.ptp(grid.corners_mm()[:, 2]) / 2)
    return Grid.enclosing(grid.corners_mm(), spacing_mm, _AXIAL)
