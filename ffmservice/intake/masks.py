"""Structures from mask files."""

from pathlib import Path

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError
from ffmservice.geometry.case import Structure
from ffmservice.geometry.grid import Volume
from ffmservice.intake.image_files import image_suffix, not_finite, read_image_file
from ffmservice.intake.slabs import solid_structure
from ffmservice.intake.sources import open_sources


def read_mask(name: str, path: Path, label: int | None) -> tuple[Structure, str]:
    """The structure in a mask file, or the one with the value `label`; and the file's digest."""
    with open_sources([path]) as sources:
        images = [source for source in sources if image_suffix(source)] or sources
        if len(images) != 1:
            raise InputError(
                "MASK_INVALID", f"{path.name} holds {len(images)} images. Give one for {name!r}."
            )
        image = read_image_file(images[0], sources if len(sources) > 1 else path.parent)
    values = image.volume.values
    if values.dtype.kind == "c" or not np.isfinite(values).all():
        raise not_finite(path.name)
    inside = values != 0 if label is None else values == label
    if not inside.any():
        return Structure(name), image.digest
    part = Volume(values if label is None else inside, image.volume.grid).cropped(inside)
    coverage = Volume(_coverage(part.values, name, path), part.grid)
    return solid_structure(name, coverage), image.digest


def _coverage(values: Array, name: str, path: Path) -> Array:
    levels = np.unique(values[values != 0])
    if levels[0] > -1e-3 and levels[-1] < 1 + 1e-3:
        return np.asarray(values.astype(np.float32).clip(0, 1))
    if len(levels) == 1 and levels[0] > 0:
        return np.asarray((values != 0).astype(np.float32))
    shown = ", ".join(f"{level:g}" for level in levels[:8]) + (", …" if len(levels) > 8 else "")
    raise InputError(
        "MASK_INVALID",
        f"{path.name} is not a mask: besides 0 it holds the values {shown}. Give a file with one "
        f"value or with shares from 0 to 1, or name a label: --mask {name}={path.name}:LABEL.",
    )
