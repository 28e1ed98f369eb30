"""Stored pixel values, in any transfer syntax that has a decoder."""

import numpy as np
from pydicom.dataset import Dataset
from pydicom.pixels import get_decoder, pixel_array
from pydicom.uid import UID

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError
from ffmservice.intake import limits
from ffmservice.intake.dicom.files import DicomFile, reading
from ffmservice.intake.dicom.values import number


def read_pixels(file: DicomFile) -> Array:
    """[frames, rows, columns]: the stored values."""
    with reading(file.name):
        header = file.header
        count = number(header, "NumberOfFrames", 1) * header.Rows * header.Columns
    what = f"The number of voxels in {file.name}"
    limits.check_limit(what, count, limits.MAX_VOXELS, "Export it cropped or with larger voxels.")
    return decode(file, file.with_pixels())


def decode(file: DicomFile, dataset: Dataset, index: int | None = None) -> Array:
    """[frames, rows, columns]: every frame of `dataset`, or only the one at `index`."""
    with reading(file.name):
        syntax = UID(str(dataset.file_meta.TransferSyntaxUID))
        if dataset.get("SamplesPerPixel", 1) != 1:
            raise InputError(
                "PIXELS_UNDECODABLE", f"{file.name} is a colour picture. Give the original images."
            )
        try:
            get_decoder(syntax)
        except NotImplementedError as error:
            raise _undecodable(file, syntax, "there is no decoder for it") from error
        count = 1 if index is not None else int(number(dataset, "NumberOfFrames", 1))
        shape = count, dataset.Rows, dataset.Columns
        if not syntax.is_encapsulated:
            return np.reshape(pixel_array(dataset, index=index, raw=True), shape)
    try:
        return np.reshape(pixel_array(dataset, index=index, raw=True), shape)
    except Exception as error:
        cause = "they are damaged, or of a kind that the decoders lack"
        raise _undecodable(file, syntax, cause) from error


def _undecodable(file: DicomFile, syntax: UID, cause: str) -> InputError:
    return InputError(
        "PIXELS_UNDECODABLE",
        f"Cannot decode the pixels of {file.name}, which are stored as {syntax.name}: {cause}. "
        "Export the images again, uncompressed or with lossless compression.",
        file=file.name,
        transfer_syntax=syntax,
    )
