"""Structures from mask files."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError
from ffmservice.geometry.case import Structure
from ffmservice.geometry.grid import Volume
from ffmservice.intake.image_checks import not_finite
from ffmservice.intake.image_files import ImageFile, image_suffix, read_image_file
from ffmservice.intake.slabs import solid_structure
from ffmservice.intake.sources import open_sources


def read_mask_file(name: str, path: Path) -> ImageFile:
    """The one image at `path`, which is to give the structure `name`."""
    with open_sources([path]) as sources:
        images = [source for source in sources if image_suffix(source)] or sources
        if len(images) != 1:
            raise InputError(
                "MASK_INVALID", f"{path.name} holds {len(images)} images. Give one for {name!r}."
            )
        return read_image_file(images[0], sources if len(sources) > 1 else path.parent)


def is_binary(values: Array) -> bool:
    """Whether there is at most one value besides 0, and that a positive one."""
    if values.dtype.kind == "c" or not values.min() >= 0:
        return False
    highest = values.max()
    return not highest or np.count_nonzero(values == highest) == np.count_nonzero(values)


def structure_in(image: Volume, name: str, label: int | None, file_name: str) -> Structure:
    """The structure that a mask shows, or the one with the value `label`."""
    values = image.values
    if values.dtype.kind == "c" or (values.dtype.kind == "f" and not np.isfinite(values).all()):
        raise not_finite(file_name)
    inside = values != 0 if label is None else values == label
    if not inside.any():
        return Structure(name, from_mask_file=True)
    part = Volume(values if label is None else inside, image.grid).cropped(inside)
    coverage = Volume(_coverage(part.values, name, file_name), part.grid)
    return replace(solid_structure(name, coverage), from_mask_file=True)


def _coverage(values: Array, name: str, file_name: str) -> Array:
    levels = np.unique(values[values != 0])
    if levels[0] > -1e-3 and levels[-1] < 1 + 1e-3:
        return np.asarray(values.astype(np.float32).clip(0, 1))
    if len(levels) == 1 and levels[0] > 0:
        return np.asarray((values != 0).astype(np.float32))
    shown = ", ".join(f"{level:g}" for level in levels[:8]) + (", …" if len(levels) > 8 else "")
    raise InputError(
        "MASK_INVALID",
        f"{file_name} is not a mask: besides 0 it holds the values {shown}. Give a file with one "
        f"value or with shares from 0 to 1, or name a label: --mask {name}={file_name}:LABEL.",
    )
