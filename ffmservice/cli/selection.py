"""The options that choose among the inputs, shared by every command that reads a case."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ffmservice.core.errors import InputError

if TYPE_CHECKING:
    from ffmservice.intake.selection import Selection

_IMAGE_SUFFIX = re.compile(r"(\.seg)?\.(nii|nii\.gz|nrrd|nhdr|mha|mhd)$", re.IGNORECASE)
_NAMED = "by its number in `ffm inspect`, its label or its UID"

Inputs = Annotated[
    list[Path], typer.Argument(metavar="INPUT...", help="DICOM files, folders or zips.")
]
SeriesOption = Annotated[
    str | None, typer.Option("--series", metavar="NAME", help=f"The pilot, {_NAMED}.")
]
PlanningSeriesOption = Annotated[
    str | None,
    typer.Option(
        "--planning-series", metavar="NAME", help="The CT whose structures the pilot takes."
    ),
]
StructureSetOption = Annotated[
    list[str] | None,
    typer.Option(
        "--structure-set", metavar="NAME", help="An RTSTRUCT or SEG to use; may be repeated."
    ),
]
RtPlanOption = Annotated[
    str | None, typer.Option("--rt-plan", metavar="NAME", help="The RT plan with the isocentre.")
]
RegistrationOption = Annotated[
    str | None, typer.Option("--registration", metavar="NAME", help="The rigid REG to apply.")
]
PatientPositionOption = Annotated[
    str | None,
    typer.Option(
        "--patient-position", metavar="CODE", help="HFS, FFP and so on, if the files lack it."
    ),
]
AllowDifferentPatientsFlag = Annotated[
    bool,
    typer.Option("--allow-different-patients", help="Mix files whose patient ID or name differs."),
]
ImageFilesFrameOption = Annotated[
    str,
    typer.Option(
        "--image-files-frame",
        metavar="planning|pilot",
        help="Whose coordinates masks and non-DICOM maps are in.",
    ),
]
PilotSetOption = Annotated[
    list[str] | None,
    typer.Option(
        "--pilot-set",
        metavar="KEY=VALUE",
        help="What the pilot's files leave out, such as dose_msv=0.1, isocenter_mm=X,Y,Z or "
        "pixels=counts; may be repeated. See docs/pilots.md.",
    ),
]
SensitivityOption = Annotated[
    Path | None,
    typer.Option(
        "--sensitivity",
        metavar="FILE",
        help="Your own map: NIfTI, NRRD, MetaImage, Parametric Map or RTDOSE.",
    ),
]
MaskOption = Annotated[
    list[str] | None,
    typer.Option(
        "--mask",
        metavar="[NAME=]FILE[:LABEL]",
        help="A structure from an image file, or a folder of them; may be repeated.",
    ),
]


def parse_selection(
    *,
    series: str | None = None,
    planning_series: str | None = None,
    structure_set: Sequence[str] | None = None,
    rt_plan: str | None = None,
    registration: str | None = None,
    patient_position: str | None = None,
    allow_different_patients: bool = False,
    image_files_frame: str = "planning",
    mask: Sequence[str] | None = None,
    pilot_set: Sequence[str] | None = None,
) -> tuple["Selection", dict[str, Path]]:
    """The `selection` and `masks` arguments of `read_case`, from the options above."""
    from ffmservice.intake.pilots.settings import PilotSettings
    from ffmservice.intake.selection import Selection

    masks: dict[str, Path] = {}
    labels = {}
    for name, path, label in (found for word in mask or () for found in _parse_mask(word)):
        if name in masks:
            raise InputError(
                "MASK_INVALID", f"Two masks are called {name!r}. Use --mask NAME=FILE."
            )
        masks[name] = path
        if label is not None:
            labels[name] = label
    values = {
        "series": series,
        "planning_series": planning_series,
        "structure_sets": tuple(structure_set or ()),
        "rt_plan": rt_plan,
        "registration": registration,
        "patient_position": patient_position,
        "allow_different_patients": allow_different_patients,
        "image_files_frame": image_files_frame,
        "mask_labels": labels,
        "pilot": PilotSettings.parse(_pilot_values(pilot_set or ()), "--pilot-set"),
    }
    return Selection.parse(values, "Options"), masks


def _pilot_values(words: Sequence[str]) -> dict[str, str]:
    for word in words:
        if "=" not in word:
            raise InputError("OPTION_INVALID", f"--pilot-set needs KEY=VALUE, not {word!r}.")
    pairs = (word.split("=", 1) for word in words)
    return {key.strip().lower().replace("-", "_"): value.strip() for key, value in pairs}


def _parse_mask(word: str) -> list[tuple[str, Path, int | None]]:
    name, label = "", None
    if "=" in word and not Path(word).exists():
        name, word = word.split("=", 1)
    if (match := re.fullmatch(r"(.+):([0-9]{1,9})", word)) and not Path(word).exists():
        word, label = match[1], int(match[2])
    paths = [Path(word).expanduser()]
    if paths[0].is_dir() and not name:
        paths = sorted(path for path in paths[0].glob("[!.]*") if _IMAGE_SUFFIX.search(path.name))
        if not paths:
            raise InputError("MASK_INVALID", f"{word} holds no NIfTI, NRRD or MetaImage file.")
    return [(name.strip() or _IMAGE_SUFFIX.sub("", path.name), path, label) for path in paths]
