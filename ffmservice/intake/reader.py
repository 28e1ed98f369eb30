"""From a clinic's files to a `Case`: find and classify, choose, then load."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from ffmservice.core.progress import Progress, part, silent
from ffmservice.geometry.case import Case
from ffmservice.intake.assembly import add_structures, finish
from ffmservice.intake.catalog import Catalog, open_catalog
from ffmservice.intake.choice import Choice, check_damage
from ffmservice.intake.overlays import add_image_files
from ffmservice.intake.pilots.loading import load_pilot, with_pilot_isocenter
from ffmservice.intake.selection import NO_CHOICES, Selection


def read_case(
    inputs: Sequence[Path],
    selection: Selection = NO_CHOICES,
    *,
    sensitivity: Path | None = None,
    masks: Mapping[str, Path] | None = None,
    progress: Progress = silent,
) -> Case:
    """Read one patient from files, folders and zips. See docs/inputs.md.

    Args:
        inputs: DICOM, or a CT as NIfTI, NRRD or MetaImage.
        selection: The choices that the files leave open, and what a pilot's files do not state.
        sensitivity: A file with your own sensitivity map.
        masks: Image files, by the name of the structure that each holds.
        progress: Called with a stage and the share that is done. If it raises, the work ends.

    Returns:
        The pilot, with the structures and isocentres in its frame of reference.

    Raises:
        InputError: Something cannot be read rightly, or needs a choice that `selection` does not
            make.
    """
    with open_catalog(inputs, part(progress, 0.0, 0.15)) as catalog:
        loading = part(progress, 0.15, 1.0)
        return load_case(catalog, selection, sensitivity, masks or {}, loading)[0]


def load_case(
    catalog: Catalog,
    selection: Selection,
    sensitivity: Path | None,
    masks: Mapping[str, Path],
    progress: Progress,
) -> tuple[Case, Choice]:
    """Choose among the files of an open catalog, and load them."""
    warnings = check_damage(catalog)
    case, choice = load_pilot(catalog, selection, part(progress, 0.0, 0.6))
    case = replace(case, warnings=(*warnings, *case.warnings))
    case = with_pilot_isocenter(add_structures(case, catalog, choice, part(progress, 0.6, 0.9)))
    progress("Reading maps", 0.9)
    case = add_image_files(case, catalog, choice, selection, sensitivity, masks)
    return finish(case, choice, selection), choice
