"""The options that choose among the inputs, shared by every command that reads a case."""

import functools
import inspect
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from ffmservice.core.errors import InputError
from ffmservice.intake.mask_names import parse_masks

if TYPE_CHECKING:
    from ffmservice.intake.selection import Selection

Chosen = tuple["Selection", dict[str, Path]]
Command = Callable[..., None]
Inputs = Annotated[
    list[Path],
    Argument(
        metavar="INPUT...",
        help="Files, folders or zips: DICOM, or a CT as NIfTI, NRRD or MetaImage.",
    ),
]
SensitivityOption = Annotated[
    Path | None,
    Option(metavar="FILE", help="Your own map: NIfTI, NRRD, MetaImage, Parametric Map or RTDOSE."),
]
SeriesOption = Annotated[
    str | None,
    Option(metavar="NAME", help="The pilot, by its number in `ffm inspect`, its label or its UID."),
]
PatientPositionOption = Annotated[
    str | None, Option(metavar="CODE", help="HFS, FFP and so on, if the files lack it.")
]
PILOT_FLAGS = "series", "registration", "pilot_set", "patient_position"


def flags(*names: str) -> Callable[[Command], Command]:
    """Give a command the named flags of `parse_selection`, or all, in place of its `chosen`."""
    declared = inspect.signature(parse_selection).parameters
    taken = {name: declared[name] for name in names or declared}

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def run(**given: Any) -> None:
            chosen = parse_selection(**{name: given.pop(name) for name in taken})
            command(**given, chosen=chosen)

        shown = [
            flag.replace(kind=flag.KEYWORD_ONLY)
            for name, own in inspect.signature(command).parameters.items()
            for flag in (taken.values() if name == "chosen" else [own])
        ]
        vars(run)["__signature__"] = inspect.Signature(shown)
        run.__annotations__ = {flag.name: flag.annotation for flag in shown}
        return run

    return decorate


def parse_selection(
    *,
    series: SeriesOption = None,
    planning_series: Annotated[
        str | None, Option(metavar="NAME", help="The CT whose structures the pilot takes.")
    ] = None,
    structure_set: Annotated[
        list[str] | None, Option(metavar="NAME", help="An RTSTRUCT or SEG to use; may be repeated.")
    ] = None,
    rt_plan: Annotated[
        str | None, Option(metavar="NAME", help="The RT plan with the isocentre.")
    ] = None,
    registration: Annotated[
        str | None, Option(metavar="NAME", help="The rigid REG to apply.")
    ] = None,
    patient_position: PatientPositionOption = None,
    allow_different_patients: Annotated[
        bool,
        Option("--allow-different-patients", help="Mix files whose patient ID or name differs."),
    ] = False,
    image_files_frame: Annotated[
        str,
        Option(metavar="planning|pilot", help="Whose coordinates masks and non-DICOM maps are in."),
    ] = "planning",
    mask: Annotated[
        list[str] | None,
        Option(
            metavar="[NAME=]FILE[:LABEL]",
            help="A structure from an image file, or a folder of them; may be repeated.",
        ),
    ] = None,
    pilot_set: Annotated[
        list[str] | None,
        Option(
            metavar="KEY=VALUE",
            help="What the pilot's files leave out, such as dose_msv=0.1, isocenter_mm=X,Y,Z or "
            "pixels=counts; may be repeated. See docs/pilots.md.",
        ),
    ] = None,
) -> Chosen:
    """The `selection` and `masks` arguments of `read_case`, from the flags."""
    from ffmservice.intake.pilots.settings import PilotSettings
    from ffmservice.intake.selection import Selection

    masks, labels = parse_masks(mask or ())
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


def of_pilot(chosen: Chosen, pilot: Sequence[Path] | None) -> "Selection":
    """What `PILOT_FLAGS` chose. They are refused without a pilot."""
    if not pilot and chosen != parse_selection():
        raise InputError(
            "OPTION_MISSING",
            "--series, --registration, --pilot-set and --patient-position describe a --pilot.",
        )
    return chosen[0]


def _pilot_values(words: Sequence[str]) -> dict[str, str]:
    for word in words:
        if "=" not in word:
            raise InputError("OPTION_INVALID", f"--pilot-set needs KEY=VALUE, not {word!r}.")
    pairs = (word.split("=", 1) for word in words)
    return {key.strip().lower().replace("-", "_"): value.strip() for key, value in pairs}
