"""A CT that comes as NIfTI, NRRD or MetaImage, and the masks that lie beside it."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import PurePosixPath

import numpy as np
from pydicom.dataset import Dataset

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError
from ffmservice.core.progress import Progress
from ffmservice.geometry.case import AIR_HU, Patient, Structure
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.intake.dicom.files import DicomFile, Kind
from ffmservice.intake.dicom.frames import MOST_OFF_SQUARE, Frame
from ffmservice.intake.dicom.series import Series
from ffmservice.intake.image_checks import not_finite
from ffmservice.intake.image_files import ImageFile, image_suffix, read_image_file
from ffmservice.intake.mask_names import mask_name
from ffmservice.intake.masks import is_binary, structure_in
from ffmservice.intake.slabs import VoxelBudget
from ffmservice.intake.sources import Source
from ffmservice.intake.stack import Plane

_AIR_RANGE_HU = (-1200.0, -500.0)
_LEAST_AIR_SHARE = 0.002
_HIGHEST_HU = 1e6
_DICOM_AXES = np.eye(3)[::-1]
"""Slices rise along z, rows along y and columns along x."""


@dataclass(frozen=True, eq=False)
class FoundImage:
    """An image file among the inputs, and what its values show it to be."""

    source: Source
    digest: str = ""
    shape: tuple[int, int, int] | None = None
    mask: Structure | None = None
    fault: InputError | None = None
    """Why it is neither a CT nor a mask."""

    @property
    def file_name(self) -> str:
        return PurePosixPath(self.source.name).name


@dataclass(eq=False)
class ImageInputs:
    """The image files among the inputs."""

    cts: list[tuple[FoundImage, Series]] = field(default_factory=list)
    masks: list[FoundImage] = field(default_factory=list)
    others: list[FoundImage] = field(default_factory=list)


def sort_images(sources: Sequence[Source], frame_uid: str, progress: Progress) -> ImageInputs:
    """Tell CTs from masks and other images by their values. The CTs are put in `frame_uid`."""
    found, budget = ImageInputs(), VoxelBudget("the masks")
    images = [source for source in sources if image_suffix(source)]
    for index, source in enumerate(images):
        progress("Reading images", index / len(images))
        entry = FoundImage(source)
        try:
            image = _read(source, sources)
            entry = FoundImage(source, image.digest, image.volume.grid.shape)
            if is_binary(image.volume.values):
                name = mask_name(entry.file_name)
                entry = replace(entry, mask=structure_in(image.volume, name, None, entry.file_name))
            else:
                _check_hounsfield(image.volume.values, source.name)
                # Only the first is held in memory: the inputs may be a whole cohort.
                series = _series(entry, image, sources, frame_uid, hold=not found.cts)
                found.cts.append((entry, series))
                continue
        except InputError as error:
            found.others.append(replace(entry, fault=error))
            continue
        if len({ct.digest for ct, _ in found.cts}) > 1:  # it could be either's, so none takes it
            entry = replace(entry, mask=None)
        elif entry.mask and entry.mask.coverage:
            budget.take(entry.mask.coverage.values.size)
        found.masks.append(entry)
    return found


def _read(source: Source, sources: Sequence[Source]) -> ImageFile:
    return read_image_file(source, source.path.parent if source.path else sources)


def _check_hounsfield(values: Array, name: str) -> None:
    """Nothing in such a file states a unit. A CT in HU has air near -1000, and denser matter."""
    if values.dtype.kind == "c":
        raise not_finite(name)
    lowest, highest = float(values.min()), float(values.max())
    if not np.isfinite([lowest, highest]).all():
        raise not_finite(name)
    sample = values[:: -(-len(values) // 32)]
    air = np.count_nonzero((sample > _AIR_RANGE_HU[0]) & (sample < _AIR_RANGE_HU[1]))
    if air < _LEAST_AIR_SHARE * sample.size or not _AIR_RANGE_HU[1] < highest < _HIGHEST_HU:
        raise InputError(
            "NOT_HOUNSFIELD",
            f"{name} is no CT in Hounsfield units (HU): its values run from {lowest:.4g} to "
            f"{highest:.4g}, and do not show both air near -1000 and a body. Give the CT as it was "
            "before any offset, window or scaling. Projections need their RTK geometry beside "
            "them.",
        )


def _series(
    entry: FoundImage, image: ImageFile, sources: Sequence[Source], frame_uid: str, hold: bool
) -> Series:
    """The image as the slices that a scanner would have written."""
    source, grid = entry.source, _in_dicom_order(image.volume).grid
    if abs(grid.axes[1] @ grid.axes[2]) > MOST_OFF_SQUARE:
        raise InputError(
            "IMAGE_SKEWED",
            f"The rows and columns of the axial slices of {source.name} are not perpendicular. "
            "Resample it to a rectangular grid.",
        )
    uid = f"2.25.{int(image.digest[:32], 16)}"
    patient = Patient(frame_of_reference_uid=frame_uid)
    file = DicomFile(source, Dataset(), Kind.CT, uid, entry.file_name, patient)
    first = Plane(grid.affine[:3, 3], grid.axes[1:], grid.spacing_mm[1:], grid.shape[1:])
    places = tuple(
        (Frame(file, index, replace(first, origin_mm=grid.to_patient((index, 0, 0)))),)
        for index in range(grid.shape[0])
    )
    held = [image] if hold else []

    def read() -> tuple[Array, str]:
        whole = held.pop() if held else _read(source, sources)
        images = _in_dicom_order(whole.volume).values.astype(np.float32, order="C", copy=False)
        return np.maximum(images, AIR_HU, out=images), whole.digest

    return Series(uid, entry.file_name, places, cone_beam=False, taken="", read_image=read)


def _in_dicom_order(volume: Volume) -> Volume:
    cosines = volume.grid.axes @ _DICOM_AXES.T
    order = max(itertools.permutations(range(3)), key=lambda o: np.abs(cosines[o, range(3)]).sum())
    values, affine = volume.values.transpose(order), volume.grid.affine[:, [*order, 3]]
    for axis in np.flatnonzero(cosines[order, range(3)] < 0).tolist():
        values = np.flip(values, axis)
        affine[:, 3] += (values.shape[axis] - 1) * affine[:, axis]
        affine[:, axis] *= -1
    return Volume(values, Grid(values.shape, affine))
