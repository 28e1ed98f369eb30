"""Stored pixel values, in any transfer syntax that has a decoder."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from pydicom.dataset import Dataset
from pydicom.encaps import generate_frames
from pydicom.pixels.utils import as_pixel_options, pixel_array
from pydicom.uid import UID

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError
from ffmservice.intake import limits
from ffmservice.intake.dicom.decoders import decode_frame
from ffmservice.intake.dicom.files import DicomFile, reading
from ffmservice.intake.dicom.values import number


def iter_pixels(file: DicomFile) -> Iterator[Array]:
    """The stored values of each frame, [rows, columns]."""
    with reading(file.name):
        count = int(number(file.header, "NumberOfFrames", 1))
        what = f"The number of pixels in a frame of {file.name}"
        size = file.header.Rows * file.header.Columns
        limits.check_limit(what, size, limits.MAX_VOXELS, "Export it cropped.")
        if file.header.get("SamplesPerPixel", 1) != 1:
            raise InputError(
                "PIXELS_UNDECODABLE", f"{file.name} is a colour picture. Give the original images."
            )
    dataset = file.with_pixels()
    with reading(file.name):
        syntax = UID(str(dataset.file_meta.TransferSyntaxUID))
        if not syntax.is_transfer_syntax:
            raise _undecodable(file, syntax)
        if syntax.is_encapsulated:
            frames = _compressed(file, dataset, syntax, count)
        elif dataset.BitsAllocated == 1:
            frames = (_bits(dataset, index) for index in range(count))
        else:
            shape = count, dataset.Rows, dataset.Columns
            frames = iter(pixel_array(dataset, raw=True, allow_excess_frames=False).reshape(shape))
    for index in range(count):
        with reading(file.name):
            frame = next(frames, None)
            if frame is None:
                raise ValueError(f"it holds {index} of its {count} frames")
        yield frame


def _compressed(file: DicomFile, dataset: Dataset, syntax: UID, count: int) -> Iterator[Array]:
    if "PixelData" not in dataset:
        raise ValueError("its pixels end early")
    options: dict[str, Any] = as_pixel_options(dataset)
    options |= {"number_of_frames": 1, "pixel_keyword": "PixelData"}
    offsets = options.pop("extended_offsets", None)
    for frame in generate_frames(
        dataset.PixelData, number_of_frames=count, extended_offsets=offsets
    ):
        pixels = decode_frame(str(syntax), frame, options)
        if pixels is None:
            raise _undecodable(file, syntax)
        yield pixels


def _bits(dataset: Dataset, index: int) -> Array:
    """Frames of single bits follow each other without padding, so one may start inside a byte."""
    size = dataset.Rows * dataset.Columns
    start, skipped = divmod(index * size, 8)
    packed = np.frombuffer(dataset.PixelData, np.uint8)[start : start + size // 8 + 2]
    bits = np.unpackbits(packed, bitorder="little")[skipped : skipped + size]
    if len(bits) < size:
        raise ValueError("its pixels end early")
    return bits.reshape(dataset.Rows, dataset.Columns)


def _undecodable(file: DicomFile, syntax: UID) -> InputError:
    return InputError(
        "PIXELS_UNDECODABLE",
        f"Cannot decode the pixels of {file.name}, whose transfer syntax is {syntax.name}: they "
        "are damaged, or of a kind that the decoders lack. Export the images again, uncompressed "
        "or with lossless compression.",
        file=file.name,
        transfer_syntax=syntax,
    )
