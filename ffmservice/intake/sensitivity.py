"""The user's own sensitivity map."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ffmservice.core.errors import InputError
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.intake.catalog import open_catalog
from ffmservice.intake.dicom.files import DicomFile, Kind, joint_digest, reading
from ffmservice.intake.dicom.maps import read_map
from ffmservice.intake.dicom.values import text
from ffmservice.intake.image_checks import not_finite
from ffmservice.intake.image_files import image_suffix, read_image_file

_TISSUE_HU = -500.0
_SAMPLES_PER_AXIS = 64


@dataclass(frozen=True, eq=False)
class SensitivityMap:
    volume: Volume
    """As float32, on its own grid."""
    digest: str
    file: DicomFile | None = None
    """A DICOM map names its patient and its frame of reference."""
    warnings: tuple[str, ...] = ()


def read_sensitivity(path: Path) -> SensitivityMap:
    """Read the one map in a file, folder or zip, and refuse values that cannot be weights."""
    found = _read(path)
    if found.volume.values.dtype.kind == "c":
        raise not_finite(path.name)
    with np.errstate(over="ignore"):
        values = found.volume.values.astype(np.float32, copy=False)
    if not np.isfinite(values).all():
        raise not_finite(path.name)
    if values.min() < 0:
        raise InputError(
            "SENSITIVITY_NEGATIVE",
            f"The sensitivity map {path.name} has {np.count_nonzero(values < 0):,} negative "
            f"values, down to {values.min():.3g}, which would reward dose. Make them 0 or more.",
        )
    if not values.any():
        raise InputError(
            "SENSITIVITY_ZERO",
            f"The sensitivity map {path.name} is zero everywhere. Give one with positive values.",
        )
    volume = Volume(values, found.volume.grid)
    return SensitivityMap(volume, found.digest, found.file, found.warnings)


def check_overlap(grid: Grid, ct: Volume, name: str) -> None:
    """Refuse a map on `grid` that reaches none of the patient."""
    if not _reaches(grid, ct):
        raise InputError(
            "SENSITIVITY_NO_OVERLAP",
            f"The sensitivity map {name} does not overlap the patient: it spans {_span(grid)}, and "
            f"the CT {_span(ct.grid)}. Save it in the CT's patient coordinates; a file that mixes "
            "up RAS and LPS has x and y reversed.",
        )


def _read(path: Path) -> SensitivityMap:
    with open_catalog([path], find_ct=False) as catalog:
        if catalog.damaged:
            raise catalog.damaged[0].error
        images = [source for source in catalog.not_dicom if image_suffix(source)]
        maps: dict[str, list[DicomFile]] = {}
        for file in catalog.other_dicom:
            with reading(file.name):
                # The frames of one map may be spread over the files of a series.
                if file.kind is Kind.PARAMETRIC_MAP or (
                    file.kind is Kind.DOSE and text(file.header, "NumberOfFrames") in ("", "1")
                ):
                    maps.setdefault(text(file.header, "SeriesInstanceUID"), []).append(file)
                elif file.kind is Kind.DOSE:
                    maps[file.digest] = [file]
        count = len(images) + len(maps)
        if count != 1:
            raise InputError(
                "SENSITIVITY_INVALID",
                f"{path.name} holds {count or 'no'} sensitivity maps. Give one NIfTI, NRRD, "
                "MetaImage, DICOM Parametric Map or RTDOSE file.",
            )
        if images:
            alone = len(catalog.not_dicom) == 1 and path.is_file()
            image = read_image_file(images[0], path.parent if alone else catalog.not_dicom)
            return SensitivityMap(image.volume, image.digest)
        (files,) = maps.values()
        volume, warnings = read_map(files)
        digest = joint_digest(file.digest for file in files)
        return SensitivityMap(volume, digest, files[0], tuple(warnings))


def _reaches(grid: Grid, ct: Volume) -> bool:
    corners = ct.grid.to_index(grid.corners_mm())
    starts = np.clip(np.rint(corners.min(axis=0)), 0, ct.grid.shape).astype(int)
    stops = np.clip(np.rint(corners.max(axis=0)) + 1, 0, ct.grid.shape).astype(int)
    steps = np.maximum(1, (stops - starts) // _SAMPLES_PER_AXIS)
    tissue = np.argwhere(ct.values[tuple(map(slice, starts, stops, steps))] > _TISSUE_HU)
    indices = grid.to_index(ct.grid.to_patient(starts + tissue * steps))
    reach = np.array(grid.shape) / 2 + 0.5 * ct.grid.spacing_mm.max() / grid.spacing_mm
    return bool((np.abs(indices - (np.array(grid.shape) - 1) / 2) < reach).all(axis=1).any())


def _span(grid: Grid) -> str:
    corners_mm = grid.corners_mm()
    ends = zip("xyz", corners_mm.min(axis=0), corners_mm.max(axis=0), strict=True)
    return ", ".join(f"{axis} {low:.0f} to {high:.0f}" for axis, low, high in ends) + " mm"
