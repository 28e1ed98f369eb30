"""NIfTI, NRRD and MetaImage files, placed by their own geometry."""

import hashlib
import math
import re
import tempfile
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ffmservice.core.errors import InputError
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.intake import limits
from ffmservice.intake.dicom.files import damaged, joint_digest
from ffmservice.intake.sources import Source, open_sources

_HEADER_BYTES = 2**16
_SAME_GEOMETRY_MM = 1.0
_DATA_FILE = re.compile(
    rb"^(ElementDataFile[ \t]*=|data ?file:)[ \t]*([^\r\n]*?)[ \t]*\r?$", re.M | re.I
)
_MEANS = {".nii": "NIfTI", ".nii.gz": "NIfTI", ".nrrd": "NRRD", ".mha": "MetaImage"}


@dataclass(frozen=True, eq=False)
class ImageFile:
    volume: Volume
    """In LPS, with the type that the file stores."""
    digest: str


def image_suffix(source: Source) -> str | None:
    """The usual suffix of the file's format, going by its content; None for any other file."""
    head = source.read(_HEADER_BYTES)
    if head.startswith(b"\x1f\x8b"):
        try:
            inner = _gzip_head(head)
        except zlib.error:
            return None
        return ".nii.gz" if inner[344:348] == b"n+1\0" else None
    if head[344:348] == b"n+1\0":
        return ".nii"
    if head.startswith(b"NRRD000"):
        return ".nrrd"
    return ".mha" if re.search(rb"^NDims[ \t]*=", head[:2048], re.M) else None


def read_image_file(
    source: Source, beside: Sequence[Source] | Path, allow_flat: bool = False
) -> ImageFile:
    """Read an image. A header's data file is looked for `beside` it: among files or in a folder."""
    import SimpleITK as sitk  # slow to import

    suffix = image_suffix(source)
    if suffix is None:
        raise InputError(
            "IMAGE_FORMAT_UNKNOWN",
            f"{source.name} is not a NIfTI-1, NRRD or MetaImage file. Convert it to one of them.",
        )
    data = source.read()
    digests = [hashlib.sha256(data).hexdigest()]
    # ITK reads only from disk, trusts the suffix, and would follow a header to any path.
    with tempfile.TemporaryDirectory(prefix="ffmservice-") as folder:
        if suffix in (".nrrd", ".mha"):
            data, voxel_data = _detach(source, data, beside)
            if voxel_data is not None:
                Path(folder, "voxels.raw").write_bytes(voxel_data)
                digests.append(hashlib.sha256(voxel_data).hexdigest())
        path = Path(folder, f"image{suffix}")
        path.write_bytes(data)
        reader = sitk.ImageFileReader()
        reader.SetFileName(str(path))
        try:
            reader.ReadImageInformation()
            if allow_flat and reader.GetDimension() == 2 and reader.GetNumberOfComponents() == 1:
                return ImageFile(_flat(reader, source.name), joint_digest(digests))
            shape = _check_header(reader, source.name, suffix, data)
            values = sitk.GetArrayFromImage(reader.Execute()).reshape(shape)
            if suffix.startswith(".nii"):
                _check_nifti_voxels(reader, source.name, path, values.size)
        except RuntimeError as error:
            cause = str(error).strip().splitlines()[-1].replace(folder, "")
            raise damaged(
                source.name, f"it cannot be read as {_MEANS[suffix]} ({cause})"
            ) from error
    grid = _grid(reader, source.name, shape)
    if suffix.startswith(".nii"):
        _check_sform(data if suffix == ".nii" else _gzip_head(data), grid, source.name)
    return ImageFile(Volume(values, grid), joint_digest(digests))


def _gzip_head(data: bytes) -> bytes:
    return zlib.decompressobj(31).decompress(data[:_HEADER_BYTES], 400)


def _check_sform(header: bytes, grid: Grid, name: str) -> None:
    """NIfTI holds two geometries. Where they differ, ITK may take the qform and others not."""
    order = "<" if header.startswith((348).to_bytes(4, "little")) else ">"
    if not any(header[254:256]):
        return
    to_mm = {1: 1000, 3: 0.001}.get(header[123] & 7, 1)
    with np.errstate(all="ignore"):
        rows = np.frombuffer(header, f"{order}f4", 12, 280).reshape(3, 4).astype(float)
        sform = rows[:, [2, 1, 0, 3]] * [[-to_mm], [-to_mm], [to_mm]]
        apart_mm = (np.abs(sform - grid.affine[:3]) @ (*grid.shape, 1)).max()
    if not apart_mm <= _SAME_GEOMETRY_MM:
        raise InputError(
            "IMAGE_GEOMETRY_AMBIGUOUS",
            f"The qform and the sform of {name} place it up to {apart_mm:.3g} mm apart. "
            "Save it again with the right one in both.",
        )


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


def _flat(reader: Any, name: str) -> Volume:
    """A 2D image, such as an air scan, as one slice that lies nowhere in particular."""
    import SimpleITK as sitk

    what = f"The number of pixels in {name}"
    limits.check_limit(what, math.prod(reader.GetSize()), limits.MAX_VOXELS, "Bin it.")
    values = sitk.GetArrayFromImage(reader.Execute())[None]
    return Volume(values, Grid(values.shape, np.eye(4)))


def _check_header(reader: Any, name: str, suffix: str, data: bytes) -> tuple[int, int, int]:
    size, components = reader.GetSize(), reader.GetNumberOfComponents()
    what = f"The number of voxels in {name}"
    limits.check_limit(what, math.prod(size), limits.MAX_VOXELS, "Crop it, or use larger voxels.")
    if len(size) < 3 or math.prod(size[3:]) != 1 or components != 1:
        raise InputError(
            "IMAGE_NOT_3D",
            f"{name} has the size {' × '.join(map(str, size))} and {components} values to a voxel. "
            "Give one 3D volume with one value to a voxel.",
        )
    if suffix.startswith(".nii"):
        placed = any(reader.GetMetaData(key) != "0" for key in ("qform_code", "sform_code"))
    else:
        keys = rb"space origin:" if suffix == ".nrrd" else rb"(Offset|Origin|Position)[ \t]*="
        placed = bool(re.search(rb"^" + keys, data[:_HEADER_BYTES], re.M))
    if not placed:
        raise InputError(
            "IMAGE_GEOMETRY_MISSING",
            f"{name} does not say where in the patient it lies. Save it with the origin, spacing "
            "and directions of the CT that it belongs to.",
        )
    return size[2], size[1], size[0]


def _check_nifti_voxels(reader: Any, name: str, path: Path, count: int) -> None:
    """ITK reads a NIfTI file that ends early, and turns NaN and infinity into zero, silently."""
    import gzip

    offset, bits = (int(float(reader.GetMetaData(key))) for key in ("vox_offset", "bitpix"))
    try:
        with (gzip.open if path.suffix == ".gz" else open)(path, "rb") as file:
            order = "<" if file.read(4) == (348).to_bytes(4, "little") else ">"
            file.seek(offset)
            stored = file.read(count * bits // 8 + 1)[: count * bits // 8]
    except (OSError, EOFError, zlib.error) as error:
        raise damaged(name, error) from error
    if len(stored) < count * bits // 8:
        raise damaged(name, "it ends before its last voxel")
    is_float = reader.GetMetaData("datatype") in ("16", "64")
    if is_float and not np.isfinite(np.frombuffer(stored, f"{order}f{bits // 8}")).all():
        raise not_finite(name)


def not_finite(name: str) -> InputError:
    return InputError(
        "IMAGE_NOT_FINITE",
        f"{name} holds non-finite values (NaN or infinity). Replace them with numbers, such as 0.",
    )


def _grid(reader: Any, name: str, shape: tuple[int, int, int]) -> Grid:
    dimensions = reader.GetDimension()
    directions = np.reshape(reader.GetDirection(), (dimensions, dimensions))[:3, :3]
    affine = np.eye(4)
    affine[:3, :3] = (directions * reader.GetSpacing()[:3])[:, ::-1]
    affine[:3, 3] = reader.GetOrigin()[:3]
    if not np.abs(affine).max() < limits.MAX_COORDINATE_MM or abs(np.linalg.det(affine)) < 1e-9:
        raise damaged(name, "its origin, spacing and directions place it in no patient")
    return Grid(shape, affine)
