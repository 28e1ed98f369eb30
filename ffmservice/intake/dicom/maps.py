"""Voxel maps stored as an RTDOSE grid or a Parametric Map."""

from dataclasses import replace

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.geometry.grid import Volume
from ffmservice.intake.dicom.files import DicomFile, Kind, reading
from ffmservice.intake.dicom.frames import Frame, read_frames, read_plane, stated_spacing_mm
from ffmservice.intake.dicom.pixels import iter_pixels
from ffmservice.intake.dicom.values import items, number, numbers
from ffmservice.intake.stack import Stack, by_depth


def read_map(files: list[DicomFile]) -> tuple[Volume, list[str]]:
    """The real-world values of one map, whose frames may be spread over files; and warnings."""
    frames = [
        frame
        for file in files
        for frame in (_dose_frames(file) if file.kind is Kind.DOSE else read_frames(file))
    ]
    first = frames[0]
    places = by_depth(np.array([frame.plane.origin_mm for frame in frames]) @ first.plane.normal)
    with reading(first.file.name):
        if len(places) < len(frames) or not all(f.plane.stacks_with(first.plane) for f in frames):
            raise ValueError("its frames do not stack into one volume")
    ordered = [frames[place[0]] for place in places]
    lone_mm = stated_spacing_mm(first) if len(frames) == 1 else 0
    stack = Stack([frame.plane for frame in ordered], "the sensitivity map", lone_mm or 1.0)
    stack.check()
    stored = {file: list(iter_pixels(file)) for file in files}
    images = np.empty((len(ordered), *first.plane.shape), np.float32)
    with np.errstate(all="ignore"):  # the caller refuses what is not finite
        for frame, image in zip(ordered, images, strict=True):
            with reading(frame.file.name):
                image[:] = _real_values(frame, stored[frame.file][frame.index])
        return stack.assemble(images, 0.0), stack.warnings()


def _dose_frames(file: DicomFile) -> list[Frame]:
    with reading(file.name):
        plane = read_plane(file.header)
        count = int(number(file.header, "NumberOfFrames", 1))
        offsets_mm = numbers(file.header, "GridFrameOffsetVector", count) if count != 1 else [0.0]
        # The offsets start at zero, or at the first plane's own z (PS3.3 C.8.8.3.2).
        origins_mm = plane.origin_mm + np.outer(
            np.subtract(offsets_mm, offsets_mm[0]), plane.normal
        )
    return [
        Frame(file, index, replace(plane, origin_mm=origin_mm))
        for index, origin_mm in enumerate(origins_mm)
    ]


def _real_values(frame: Frame, stored: Array) -> Array:
    header = frame.file.header
    if frame.file.kind is Kind.DOSE:
        return np.asarray(stored * number(header, "DoseGridScaling"))
    mapping = frame.group("RealWorldValueMappingSequence")
    if mapping is header:
        mapping = next(iter(items(header, "RealWorldValueMappingSequence")), header)
    if "RealWorldValueLUTData" in mapping:
        table = np.array(mapping.RealWorldValueLUTData, float, ndmin=1)
        entries = stored.astype(int) - int(mapping.RealWorldValueFirstValueMapped)
        if entries.min() < 0 or entries.max() >= len(table):
            raise ValueError("its look-up table does not cover its pixel values")
        return np.asarray(table[entries])
    if "RealWorldValueSlope" in mapping:
        slope, intercept = mapping.RealWorldValueSlope, mapping.RealWorldValueIntercept
    else:
        rescale = frame.group("PixelValueTransformationSequence")
        slope, intercept = (
            number(rescale, "RescaleSlope", 1),
            number(rescale, "RescaleIntercept", 0),
        )
    return np.asarray(stored * np.float64(slope) + intercept)
