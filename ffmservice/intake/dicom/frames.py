"""Where each 2D image of a file lies, for single-frame and multi-frame objects alike."""

from dataclasses import dataclass

import numpy as np
from pydicom.dataset import Dataset
from pydicom.tag import Tag

from ffmservice.intake import limits
from ffmservice.intake.dicom.files import DicomFile, reading
from ffmservice.intake.dicom.values import items, number, numbers, points
from ffmservice.intake.stack import Plane

MOST_OFF_SQUARE = 0.02
_PER_FRAME = Tag("PerFrameFunctionalGroupsSequence")


@dataclass(frozen=True, eq=False)
class Frame:
    """One 2D image of a file."""

    file: DicomFile
    index: int
    plane: Plane

    def group(self, sequence: str) -> Dataset:
        return functional_group(self.file.header, self.index, sequence)


def functional_group(header: Dataset, index: int, sequence: str) -> Dataset:
    """The frame's own item of `sequence`, else the shared one, else the top-level attributes."""
    if _PER_FRAME not in header:
        return header
    own = header.PerFrameFunctionalGroupsSequence[index]
    found = items(own, sequence) or items(header, "SharedFunctionalGroupsSequence", sequence)
    return found[0] if found else header


def read_frames(file: DicomFile) -> list[Frame]:
    header = file.header
    with reading(file.name):
        count = int(number(header, "NumberOfFrames", 1))
        what = f"The number of frames in {file.name}"
        limits.check_limit(what, count, limits.MAX_FILES, "Export it in smaller parts.")
        described = len(items(header, "PerFrameFunctionalGroupsSequence")) or 1
        if described != count:
            raise ValueError(f"it has {count} frames, but gives the place of {described}")
        return [Frame(file, index, read_plane(header, index)) for index in range(count)]


def read_plane(header: Dataset, index: int = 0) -> Plane:
    position = functional_group(header, index, "PlanePositionSequence")
    orientation = functional_group(header, index, "PlaneOrientationSequence")
    measures = functional_group(header, index, "PixelMeasuresSequence")
    # DICOM gives the direction along a row first, and the distance between rows first.
    axes = numbers(orientation, "ImageOrientationPatient", 6).reshape(2, 3)[::-1]
    spacing_mm = numbers(measures, "PixelSpacing", 2)
    if np.abs(axes @ axes.T - np.eye(2)).max() > MOST_OFF_SQUARE:
        raise ValueError("Image Orientation (Patient) is not two perpendicular unit vectors")
    shape = int(header.Rows), int(header.Columns)
    if spacing_mm.min() < 1e-3 or not 0 < min(shape) * spacing_mm.max() < limits.MAX_COORDINATE_MM:
        raise ValueError(f"{shape[0]} × {shape[1]} pixels of {spacing_mm.max():g} mm are no image")
    return Plane(
        origin_mm=points(position, "ImagePositionPatient", 1)[0],
        axes=axes / np.linalg.norm(axes, axis=1, keepdims=True),
        spacing_mm=spacing_mm,
        shape=shape,
    )


def stated_spacing_mm(frame: Frame) -> float:
    """The slice spacing by the tags, for where positions cannot give it; 0 if they have none."""
    with reading(frame.file.name):
        measures = frame.group("PixelMeasuresSequence")
        between_mm = number(measures, "SpacingBetweenSlices", 0)
        return abs(between_mm or number(measures, "SliceThickness", 0))
