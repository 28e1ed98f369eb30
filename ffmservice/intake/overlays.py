"""Laying masks and the sensitivity map over a loaded pilot."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError, unknown_choice
from ffmservice.core.warnings import CodedWarning
from ffmservice.geometry.case import Case, Structure
from ffmservice.geometry.grid import Volume
from ffmservice.intake import structures
from ffmservice.intake.catalog import Catalog
from ffmservice.intake.choice import Choice
from ffmservice.intake.dicom.files import joint_digest
from ffmservice.intake.masks import read_mask_file, structure_in
from ffmservice.intake.patients import check_patients
from ffmservice.intake.selection import Selection
from ffmservice.intake.sensitivity import check_overlap, read_sensitivity

_MOST_NAMED = 5


def add_image_files(
    case: Case,
    catalog: Catalog,
    choice: Choice,
    selection: Selection,
    sensitivity: Path | None,
    masks: Mapping[str, Path],
) -> Case:
    """Add masks, which replace structures of the same name, and the sensitivity map."""
    for name in selection.mask_labels.keys() - masks.keys():
        raise unknown_choice("mask", name, sorted(masks))
    named = {Path(path).name for path in (*masks.values(), sensitivity) if path}
    if found := read_masks(catalog, selection, masks, sensitivity):
        case = _add_masks(case, found, _image_transform(choice, selection))
    if sensitivity is not None:
        case = _add_sensitivity(case, Path(sensitivity), choice, selection)
    return replace(case, warnings=(*case.warnings, *_unused(catalog, choice, named)))


def read_masks(
    catalog: Catalog, selection: Selection, masks: Mapping[str, Path], sensitivity: Path | None
) -> list[tuple[Structure, str]]:
    """The named masks, and those that lie among the inputs beside a CT; each with a digest."""
    found: dict[str, tuple[Structure, str]] = {}
    cts = {entry.digest for entry, _ in catalog.images.cts}
    named = set()
    for name in sorted(masks):
        path, label = Path(masks[name]), selection.mask_labels.get(name)
        image = read_mask_file(name, path)
        named.add((path.name, image.digest))
        if image.digest not in cts:  # a folder of masks may hold the CT too
            mask = structure_in(image.volume, name, label, path.name)
            found[name] = mask, _digest(name, label, image.digest)
    taken = {name.casefold() for name in masks}
    for entry in catalog.images.masks:
        assert entry.mask
        name = entry.mask.name
        is_map = sensitivity and entry.file_name == Path(sensitivity).name
        if is_map or name.casefold() in taken or (entry.file_name, entry.digest) in named:
            continue
        digest = _digest(name, None, entry.digest)
        if found.setdefault(name, (entry.mask, digest))[1] != digest:
            raise InputError(
                "MASK_INVALID",
                f"Two masks among the inputs are called {name!r}. Choose with --mask NAME=FILE.",
            )
    return [found[name] for name in sorted(found)]


def _digest(name: str, label: int | None, of_file: str) -> str:
    return hashlib.sha256(repr((name, label, of_file)).encode()).hexdigest()


def _image_transform(choice: Choice, selection: Selection) -> Array:
    if selection.image_files_frame == "pilot":
        return np.eye(4)
    return choice.links.transform(choice.planning_frame_uid, "The planning CT")


def _add_masks(case: Case, masks: list[tuple[Structure, str]], transform: Array) -> Case:
    added = [structures.moved(mask, transform) for mask, _ in masks]
    names = {mask.name.casefold() for mask in added}
    kept = [found for found in case.structures if found.name.casefold() not in names]
    warnings = [
        CodedWarning(
            "STRUCTURE_REPLACED",
            f"A mask file takes the place of the structure {found.name!r}.",
        )
        for found in case.structures
        if found not in kept
    ]
    return replace(
        case,
        structures=(*kept, *added),
        warnings=(*case.warnings, *warnings),
        input_digests=case.input_digests | {"masks": joint_digest(digest for _, digest in masks)},
    )


def _add_sensitivity(case: Case, path: Path, choice: Choice, selection: Selection) -> Case:
    found, warnings = read_sensitivity(path), []
    if found.file is None:
        transform = _image_transform(choice, selection)
    else:
        files = [choice.pilot_file, found.file]
        warnings = check_patients(files, selection.allow_different_patients)
        frame_uid = found.file.patient.frame_of_reference_uid
        transform = choice.links.transform(frame_uid, f"The sensitivity map {path.name}")
    grid = found.volume.grid.moved(transform)
    check_overlap(grid, case.ct, path.name)
    return replace(
        case,
        sensitivity=Volume(found.volume.values, grid),
        warnings=(*case.warnings, *warnings, *found.warnings),
        input_digests=case.input_digests | {"sensitivity": found.digest},
    )


def _unused(catalog: Catalog, choice: Choice, named: set[str]) -> list[str]:
    """Warnings of the image files among the inputs that no option names, and no rule took."""
    if not choice.pilot:
        return []
    if catalog.has_rtk_geometry:
        return [
            CodedWarning(
                "PROJECTIONS_UNUSED",
                f"The projections among the inputs were not used, as {choice.pilot.title} is the "
                "pilot. --pilot-set kind=projections chooses them.",
            )
        ]
    names = (source.name for source in catalog.image_files)
    unused = [name for name in names if name.rpartition("/")[2] not in named]
    if not unused:
        return []
    more = f" and {len(unused) - _MOST_NAMED} more" if len(unused) > _MOST_NAMED else ""
    return [
        CodedWarning(
            "IMAGE_FILES_UNUSED",
            "NIfTI, NRRD and MetaImage files among the inputs were not used: "
            f"{', '.join(unused[:_MOST_NAMED])}{more}. Name them with --mask or --sensitivity.",
        )
    ]
