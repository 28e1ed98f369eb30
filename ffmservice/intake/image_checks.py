"""What is asked of an image file, in any format."""

import math
from collections.abc import Sequence

from ffmservice.core.errors import InputError
from ffmservice.intake import limits
from ffmservice.intake.dicom.files import damaged


def volume_shape(size: Sequence[int], components: int, name: str) -> tuple[int, int, int]:
    """The array's shape for a header's `size`. Refuses what is too large, or not one volume."""
    if min(size) < 1:
        raise damaged(name, "its header gives it no voxels")
    what = f"The number of voxels in {name}"
    limits.check_limit(what, math.prod(size), limits.MAX_VOXELS, "Crop it, or use larger voxels.")
    if len(size) < 3 or math.prod(size[3:]) != 1 or components != 1:
        raise InputError(
            "IMAGE_NOT_3D",
            f"{name} has the size {' × '.join(map(str, size))} and {components} values to a voxel. "
            "Give one 3D volume with one value to a voxel.",
        )
    return size[2], size[1], size[0]


def unplaced(name: str) -> InputError:
    return InputError(
        "IMAGE_GEOMETRY_MISSING",
        f"{name} does not say where in the patient it lies. Save it with the origin, spacing "
        "and directions of the CT that it belongs to.",
    )


def not_finite(name: str) -> InputError:
    return InputError(
        "IMAGE_NOT_FINITE",
        f"{name} holds non-finite values (NaN or infinity). Replace them with numbers, such as 0.",
    )
