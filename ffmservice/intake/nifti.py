"""NIfTI files. ITK refuses the sheared ones of tilted CTs, and hides a short or non-finite one."""

import gzip
import io
import logging
import math
import zlib
from typing import Any

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError
from ffmservice.intake import image_checks, limits
from ffmservice.intake.dicom.files import reading

_GZIP = b"\x1f\x8b"
_SAME_GEOMETRY_MM = 1.0
_MM_PER_UNIT = {1: 1000.0, 3: 0.001}
_UNHEARD = logging.Logger("nifti", logging.CRITICAL + 1)


def nifti_version(head: bytes) -> int | None:
    """1 or 2, from the first bytes of a file, packed or not; None for any other file."""
    if head.startswith(_GZIP):
        try:
            head = zlib.decompressobj(31).decompress(head[: 2**16], 400)
        except zlib.error:
            return None
    return 1 if head[344:348] == b"n+1\0" else 2 if head[4:8] == b"n+2\0" else None


def read_nifti(data: bytes, name: str, allow_flat: bool) -> tuple[Array, Array | None]:
    """The voxels [k, j, i], and the matrix from those indices to LPS in mm; None for a 2D image."""
    import nibabel  # slow to import

    kind = nibabel.Nifti1Header if nifti_version(data) == 1 else nibabel.Nifti2Header
    file = gzip.GzipFile(fileobj=io.BytesIO(data)) if data.startswith(_GZIP) else io.BytesIO(data)
    with reading(name), np.errstate(all="ignore"):
        header = kind(file.read(kind.sizeof_hdr), check=False)
        offset = max(int(header["vox_offset"]), kind.single_vox_offset)
        header["vox_offset"] = 0  # nibabel would refuse a low one, which other readers raise
        header.check_fix(_UNHEARD)
        size, dtype = header.get_data_shape(), header.get_data_dtype()
        if offset > limits.MAX_FILE_BYTES:
            raise ValueError("its header gives no place for its voxels")
        flat = allow_flat and len(size) == 2 and not dtype.names
        shape = image_checks.volume_shape((*size, 1) if flat else size, len(dtype) or 1, name)
        affine = None if flat else _affine(header, shape, name)
        file.seek(offset)
        count = math.prod(shape)
        stored = file.read(count * dtype.itemsize + 1)  # the last byte makes gzip check its sum
        if len(stored) < count * dtype.itemsize:
            raise ValueError("it ends before its last voxel")
        values = np.frombuffer(stored, dtype, count).reshape(shape)
        slope, intercept = float(header["scl_slope"]), float(np.nan_to_num(header["scl_inter"]))
        if slope and math.isfinite(slope) and (slope, intercept) != (1, 0):
            values = values.astype(np.result_type(dtype, np.float32)) * slope + intercept
        else:
            values = values.astype(dtype.newbyteorder("="))
    if values.dtype.kind in "fc" and not np.isfinite(values).all():
        raise image_checks.not_finite(name)
    return values, affine


def _affine(header: Any, shape: tuple[int, int, int], name: str) -> Array:
    for part, value in zip("bcd", _quaternion(header), strict=True):
        header[f"quatern_{part}"] = value
    mm = _MM_PER_UNIT.get(int(header["xyzt_units"]) & 7, 1.0)
    forms: list[Array] = [
        np.diag([-mm, -mm, mm, 1]) @ form[:, [2, 1, 0, 3]]
        for form, code in (header.get_sform(coded=True), header.get_qform(coded=True))
        if code
    ]
    if not forms:
        raise image_checks.unplaced(name)
    if len(forms) == 2:
        _check_agreement(forms[0], forms[1], shape, name)
    return forms[0]


def _quaternion(header: Any) -> Array:
    """Rounding can leave that of a half turn longer than 1, which nibabel refuses."""
    parts = np.array([header[f"quatern_{part}"] for part in "bcd"], float)
    return np.asarray(parts / max(1.0, float(np.linalg.norm(parts))))


def _check_agreement(sform: Array, qform: Array, shape: tuple[int, int, int], name: str) -> None:
    """NIfTI holds two geometries, and programs differ in which they take."""
    apart = np.abs(sform - qform)[:3]
    apart_mm = (apart @ (*shape, 1)).max()
    # A qform cannot hold a shear, so it may differ by as much as the sform is off square.
    spacing_mm = np.linalg.norm(sform[:3, :3], axis=0)
    axes = sform[:3, :3] / spacing_mm
    shear_mm = np.abs(axes.T @ axes - np.eye(3)).max() * (spacing_mm @ shape)
    if not (apart[:, 3].max() <= _SAME_GEOMETRY_MM and apart_mm <= _SAME_GEOMETRY_MM + shear_mm):
        raise InputError(
            "IMAGE_GEOMETRY_AMBIGUOUS",
            f"The qform and the sform of {name} place it up to {apart_mm:.3g} mm apart. "
            "Save it again with the right one in both.",
        )
