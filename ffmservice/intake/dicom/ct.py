"""Decoding a CT series into Hounsfield units."""

import functools
import re
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from pydicom.dataset import Dataset

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError
from ffmservice.core.progress import Progress, silent
from ffmservice.core.threads import in_parallel
from ffmservice.core.warnings import CodedWarning
from ffmservice.geometry.case import AIR_HU
from ffmservice.geometry.grid import Volume
from ffmservice.intake.dicom.files import DicomFile, damaged, joint_digest, reading
from ffmservice.intake.dicom.frames import Frame
from ffmservice.intake.dicom.pixels import iter_pixels
from ffmservice.intake.dicom.series import Series
from ffmservice.intake.dicom.values import number, text
from ffmservice.intake.quality import image_warnings

_FILES_PER_STEP = 32
_HIGHEST_HU = 1e6
_OTHER_UNITS = re.compile(r"^(US|OD|ED|EDW|PCT|SPR|RSP)$|MG|Z_?EFF|[/%^]")


@dataclass(frozen=True, eq=False)
class LoadedCt:
    volume: Volume
    """In HU, as float32, and nowhere below air."""
    digest: str
    warnings: tuple[str, ...]


def load_ct(series: Series, progress: Progress = silent) -> LoadedCt:
    odd_unit = _check_units(series)
    series.stack.check()
    if series.read_image:
        return _from_image(series, *series.read_image())
    images = np.empty((len(series.places), *series.first.plane.shape), np.float32)
    # Of several copies, one that is cut short comes last.
    places = [
        sorted(place, key=lambda frame: (-frame.file.source.size, frame.file.digest))
        if len(place) > 1
        else list(place)
        for place in series.places
    ]
    wanted: dict[DicomFile, dict[int, tuple[Frame, Array]]] = defaultdict(dict)
    for place, image in zip(places, images, strict=True):
        wanted[place[0].file][place[0].index] = place[0], image
    files = list(wanted)

    def fill(batch: list[DicomFile], start: int, stop: int) -> None:
        for file in batch[start:stop]:
            for index, stored in enumerate(iter_pixels(file)):
                if len(files) == 1:  # a multi-frame file, read on the caller's thread
                    progress("Reading the CT", index / len(images))
                if index in wanted[file]:
                    frame, image = wanted[file][index]
                    _to_hu(frame, stored, image)

    for done in range(0, len(files), _FILES_PER_STEP):
        progress("Reading the CT", done / len(files))
        batch = files[done : done + _FILES_PER_STEP]
        in_parallel(functools.partial(fill, batch), len(batch))
    copies = _check_copies(series, places, images, progress)

    volume = series.stack.assemble(images, AIR_HU)
    with reading(series.first.file.name):
        reconstruction = series.first.group("CTReconstructionSequence")
        diameter_mm = number(reconstruction, "ReconstructionDiameter", 0)
        lossy = any(text(file.header, "LossyImageCompression") == "01" for file in files)
    title, overlapped, odd = series.title, series.images_overlapped, series.images_left_out
    notes = {
        "IMAGES_DUPLICATED": copies and f"{copies} duplicate images of {title} were left out.",
        "ACQUISITIONS_OVERLAP": overlapped
        and f"{overlapped} images of {title} lie where another acquisition does, "
        "and were left out.",
        "IMAGES_LEFT_OUT": odd
        and f"{odd} images of {title} differ from the rest in size, direction or frame of "
        "reference, and were left out.",
        "LOSSY_COMPRESSION": lossy
        and f"{title} has been through lossy compression, which changes its HU.",
        "RESCALE_TYPE_UNKNOWN": odd_unit
        and f"{title} has the unknown Rescale Type {odd_unit!r}. It was read as HU.",
    }
    warnings = (
        *series.stack.warnings(),
        *(CodedWarning(code, str(note)) for code, note in notes.items() if note),
        *image_warnings(volume, diameter_mm, series.title),
    )
    return LoadedCt(volume, joint_digest(file.digest for file in files), warnings)


def _from_image(series: Series, images: Array, digest: str) -> LoadedCt:
    volume = series.stack.assemble(images, AIR_HU)
    warnings = [*series.stack.warnings(), *image_warnings(volume, 0.0, series.title)]
    if series.frame_uid:
        warnings.append(
            CodedWarning(
                "FRAME_OF_REFERENCE_ASSUMED",
                f"{series.title} names no patient and no frame of reference. It was taken to be "
                "in the coordinates of the DICOM structures beside it.",
            )
        )
    return LoadedCt(volume, digest, tuple(warnings))


def _check_units(series: Series) -> str:
    """Refuse values that are not HU. Returns a Rescale Type that was taken for HU on trust."""
    header = series.first.file.header
    with reading(series.first.file.name):
        unit = text(series.first.group("PixelValueTransformationSequence"), "RescaleType").upper()
        image_type = text(header, "ImageType")
    # Scanners write "US", for unspecified, on ordinary CT; an enhanced CT that has it means it.
    unspecified = unit == "US" and not (
        "PerFrameFunctionalGroupsSequence" in header and image_type.startswith("DERIVED")
    )
    if not unit or unspecified or unit.startswith(("HU", "HOUN")):
        return ""
    # An original CT image is in HU by the standard (PS3.3 C.8.2.1), whatever an exporter calls it.
    if image_type.startswith("ORIGINAL") and not _OTHER_UNITS.search(unit):
        return unit
    raise InputError(
        "NOT_HOUNSFIELD",
        f"The values of {series.title} are not Hounsfield units (HU): its Rescale Type is "
        f"{unit} and its Image Type {image_type}. Give the CT that it was derived from.",
    )


def _to_hu(frame: Frame, stored: Array, image: Array) -> None:
    with reading(frame.file.name):
        rescale = frame.group("PixelValueTransformationSequence")
        slope = number(rescale, "RescaleSlope", 1)
        # Without an intercept, only values that go below zero can already be HU.
        in_hu = "RescaleIntercept" not in rescale and stored.min() < 0
        intercept = number(rescale, "RescaleIntercept", 0 if in_hu else None)
        padding = _padding_range(frame.file.header, stored)
    if not 0 < abs(slope) < _HIGHEST_HU or abs(intercept) > _HIGHEST_HU:
        raise damaged(
            frame.file.name, f"its Rescale Slope is {slope:g} and Intercept {intercept:g}"
        )
    image[:] = stored
    if slope != 1:
        image *= slope
    if intercept:
        image += intercept
    np.maximum(image, AIR_HU, out=image)
    if padding and max(value * slope + intercept for value in padding) > AIR_HU:
        # Tissue can have the padding's value too, so only what reaches the border is padding.
        padded = (stored >= min(padding)) & (stored <= max(padding))
        for side in (np.s_[:, :], np.s_[:, ::-1]):
            image[side][np.logical_and.accumulate(padded[side], axis=1)] = AIR_HU


def _padding_range(header: Dataset, stored: Array) -> list[int]:
    found = []
    for keyword in ("PixelPaddingValue", "PixelPaddingRangeLimit"):
        value = header.get(keyword)
        if isinstance(value, bytes):
            value = int.from_bytes(value, "little")
        if isinstance(value, int):
            # The tag is often signed where the pixels are not, or the other way round.
            span = 2 ** int(header.BitsStored)
            lowest = -span // 2 if stored.dtype.kind == "i" else 0
            found.append((value - lowest) % span + lowest)
    return found


def _check_copies(
    series: Series, places: list[list[Frame]], images: Array, progress: Progress
) -> int:
    """Count the images that repeat another, and refuse those that contradict one."""
    pixels = functools.lru_cache(maxsize=4)(lambda file: list(iter_pixels(file)))
    other = np.empty_like(images[0])
    for (kept, *copies), image in zip(places, images, strict=True):
        for copy in copies:
            progress("Comparing duplicates", 1.0)
            if (copy.file.digest, copy.index) == (kept.file.digest, kept.index):
                continue
            try:
                _to_hu(copy, pixels(copy.file)[copy.index], other)
            except InputError:
                if copy.file.uid == kept.file.uid:
                    continue  # a broken copy of an image that is here whole
                raise
            if not np.allclose(image, other, rtol=0, atol=0.51):
                where = ", ".join(f"{value:g}" for value in kept.plane.origin_mm)
                raise InputError(
                    "POSITION_REPEATED",
                    f"{series.title} has different images at the same position ({where}) mm: "
                    f"{kept.file.name} and {copy.file.name}. Export one phase or reconstruction.",
                )
    return sum(len(place) - 1 for place in places)
