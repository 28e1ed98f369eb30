"""From a clinic's files to a `Case`: find and classify, choose, then load."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from ffmservice.core.progress import Progress, part, silent
from ffmservice.geometry.case import Case
from ffmservice.intake.assembly import add_image_files, add_structures, finish, patient_of
from ffmservice.intake.catalog import Catalog, open_catalog
from ffmservice.intake.choice import check_damage, choose_companions, choose_pilot
from ffmservice.intake.dicom.ct import load_ct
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

    `masks` gives structures as image files, by name. Raises `InputError` for whatever cannot be
    read rightly, or needs a choice that `selection` does not make.
    """
    with open_catalog(inputs, part(progress, 0.0, 0.15)) as catalog:
        return load_case(catalog, selection, sensitivity, masks or {}, part(progress, 0.15, 1.0))


def load_case(
    catalog: Catalog,
    selection: Selection,
    sensitivity: Path | None,
    masks: Mapping[str, Path],
    progress: Progress,
) -> Case:
    """Choose among the files of an open catalog, and load them."""
    warnings = check_damage(catalog)
    pilot = choose_pilot(catalog, selection)
    choice = choose_companions(catalog, selection, pilot.files, pilot)
    if len(catalog.series) > 1 and selection.series is None:
        warnings.append(
            f"Of {len(catalog.series)} CT series, {pilot.title} was taken as the pilot. "
            "--series chooses another."
        )
    if catalog.image_files and not (sensitivity or masks):
        warnings.append(
            "NIfTI, NRRD and MetaImage files among the inputs were not used. "
            "Name them with --mask or --sensitivity."
        )
    ct = load_ct(pilot, part(progress, 0.0, 0.6))
    patient, notes = patient_of(choice, selection)
    case = Case(
        ct.volume,
        patient,
        warnings=(*warnings, *ct.warnings, *notes),
        input_digests={"pilot": ct.digest},
    )
    case = add_structures(case, catalog, choice, part(progress, 0.6, 0.9))
    progress("Reading maps", 0.9)
    case = add_image_files(case, choice, selection, sensitivity, masks)
    return finish(case, choice, selection)
