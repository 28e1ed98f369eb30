"""NIfTI, NRRD and MetaImage files, placed by their own geometry."""

import hashlib
import re
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.intake import limits
from ffmservice.intake.dicom.files import damaged, joint_digest
from ffmservice.intake.image_checks import unplaced, volume_shape
from ffmservice.intake.nifti import nifti_version, read_nifti
from ffmservice.intake.sources import Source, open_sources

_HEADER_BYTES = 2**16
_DATA_FILE = re.compile(
    rb"^(ElementDataFile[ \t]*=|data ?file:)[ \t]*([^\r\n]*?)[ \t]*\r?$", re.M | re.I
)
_MEANS = {".nrrd": "NRRD", ".mha": "MetaImage"}
_UNITS = re.compile(rb"^(?:space ?units:(?!=)|DistanceUnits[ \t]*=)([^\r\n]*)", re.M | re.I)
_MM_PER_UNIT = {
    "": 1.0,
    "?": 1.0,
    "mm": 1.0,
    "millimet": 1.0,
    "cm": 10.0,
    "centimet": 10.0,
    "m": 1000.0,
    "met": 1000.0,
    "um": 0.001,
    "μm": 0.001,
    "micromet": 0.001,
    "micron": 0.001,
}


@dataclass(frozen=True, eq=False)
class ImageFile:
    volume: Volume
    """In LPS, with the type that the file stores."""
    digest: str


def image_suffix(source: Source) -> str | None:
    """The usual suffix of the file's format, going by its content; None for any other file."""
    head = source.read(_HEADER_BYTES)
    if nifti_version(head):
        return ".nii"
    if head.startswith(b"NRRD000"):
        return ".nrrd"
    return ".mha" if re.search(rb"^NDims[ \t]*=", head[:2048], re.M) else None


def read_image_file(
    source: Source, beside: Sequence[Source] | Path, allow_flat: bool = False
) -> ImageFile:
    """Read an image. A header's data file is looked for `beside` it: among files or in a folder."""
    suffix = image_suffix(source)
    if suffix is None:
        raise InputError(
            "IMAGE_FORMAT_UNKNOWN",
            f"{source.name} is not a NIfTI, NRRD or MetaImage file. Convert it to one of them.",
        )
    data, voxel_data = source.read(), None
    digests = [hashlib.sha256(data).hexdigest()]
    if suffix == ".nii":
        values, affine = read_nifti(data, source.name, allow_flat)
    else:
        data, voxel_data = _detach(source, data, beside)
        values, affine = _read_with_itk(data, voxel_data, suffix, source.name, allow_flat)
    if voxel_data is not None:
        digests.append(hashlib.sha256(voxel_data).hexdigest())
    if affine is None:  # a 2D image, such as an air scan, lies nowhere in particular
        affine = np.eye(4)
    if not np.abs(affine).max() < limits.MAX_COORDINATE_MM or abs(np.linalg.det(affine)) < 1e-9:
        raise damaged(source.name, "its origin, spacing and directions place it in no patient")
    return ImageFile(Volume(values, Grid(values.shape, affine)), joint_digest(digests))


def _read_with_itk(
    data: bytes, voxel_data: bytes | None, suffix: str, name: str, allow_flat: bool
) -> tuple[Array, Array | None]:
    import SimpleITK as sitk  # slow to import

    # ITK reads only from disk, trusts the suffix, and would follow a header to any path.
    with tempfile.TemporaryDirectory(prefix="ffmservice-") as folder:
        if voxel_data is not None:
            Path(folder, "voxels.raw").write_bytes(voxel_data)
        path = Path(folder, f"image{suffix}")
        path.write_bytes(data)
        reader = sitk.ImageFileReader()
        reader.SetFileName(str(path))
        try:
            reader.ReadImageInformation()
            size, components = reader.GetSize(), reader.GetNumberOfComponents()
            flat = allow_flat and len(size) == 2 and components == 1
            shape = volume_shape((*size, 1) if flat else size, components, name)
            affine = None if flat else _affine(reader, data, suffix, name)
            return sitk.GetArrayFromImage(reader.Execute()).reshape(shape), affine
        except RuntimeError as error:
            cause = str(error).strip().splitlines()[-1].replace(folder, "")
            raise damaged(name, f"it cannot be read as {_MEANS[suffix]} ({cause})") from error


def _detach(
    source: Source, data: bytes, beside: Sequence[Source] | Path
) -> tuple[bytes, bytes | None]:
    """The header, made to name voxels.raw, and that file's bytes, if it names a data file."""
    is_nrrd = data.startswith(b"NRRD")
    end = re.search(rb"\r?\n\r?\n", data) if is_nrrd else None
    matches = _DATA_FILE.finditer(data, 0, end.start() if end else len(data))
    match = next(matches, None)
    if match is None and not is_nrrd:
        raise damaged(source.name, "it has no ElementDataFile line")
    if match is None or (not is_nrrd and match[2] in (b"LOCAL", b"Local", b"local")):
        return data, None
    name = match[2].decode("utf-8", "replace").removeprefix("./")
    if isinstance(beside, Path):
        found = []
        if name and not re.search(r"[/\\\0]", name) and (beside / name).is_file():
            with open_sources([beside / name]) as sources:
                found = [other.read() for other in sources[:1]]
    else:
        wanted = source.name[: source.name.rfind("/") + 1] + name
        found = [other.read() for other in beside if other.name == wanted]
    if not found or (is_nrrd and next(matches, None)):
        raise InputError(
            "IMAGE_DATA_MISSING",
            f"{source.name} keeps its voxels in {name[:80]!r}, which is not one file beside it. "
            "Put that file in the same folder or zip, or save the image as .mha or .nrrd.",
        )
    return data[: match.start(2)] + b"voxels.raw" + data[match.end(2) :], found[0]


def _affine(reader: Any, data: bytes, suffix: str, name: str) -> Array:
    keys = rb"space origin:" if suffix == ".nrrd" else rb"(Offset|Origin|Position)[ \t]*="
    if not re.search(rb"^" + keys, data[:_HEADER_BYTES], re.M):
        raise unplaced(name)
    dimensions = reader.GetDimension()
    directions = np.reshape(reader.GetDirection(), (dimensions, dimensions))[:3, :3]
    affine = np.eye(4)
    affine[:3, :3] = (directions * reader.GetSpacing()[:3])[:, ::-1]
    affine[:3, 3] = reader.GetOrigin()[:3]
    affine[:3] *= _mm_per_unit(data[:_HEADER_BYTES], name)[:, None]
    return affine


def _mm_per_unit(header: bytes, name: str) -> Array:
    """Along x, y and z. ITK passes over the units that a header states."""
    stated = _UNITS.search(header)
    line = stated[1].decode("utf-8", "replace") if stated else ""
    factors = []
    for unit in re.findall(r'"([^"]*)"', line)[:3] or [line]:
        stem = re.sub(r"(?<=met)(er|re)s?$|(?<=micron)s$", "", unit.strip().casefold())
        if stem not in _MM_PER_UNIT:
            raise InputError(
                "IMAGE_UNIT_UNKNOWN",
                f"{name} gives its positions in the unit {unit.strip()[:40]!r}. Save it in mm.",
            )
        factors.append(_MM_PER_UNIT[stem])
    return np.resize(factors, 3)
