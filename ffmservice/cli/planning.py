"""The options of the commands that plan."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ffmservice.core.errors import InputError

if TYPE_CHECKING:
    from ffmservice.planning.options import PlanOptions

RoiOption = Annotated[
    list[str] | None,
    typer.Option(
        "--roi",
        metavar="NAME[=WEIGHT]",
        help="A structure, sphere:X,Y,Z,RADIUS or box:X0,Y0,Z0,X1,Y1,Z1; may be repeated.",
    ),
]
ScannerOption = Annotated[
    str | None,
    typer.Option("--scanner", metavar="NAME", help="A preset (see `ffm scanners`) or your file."),
]
ReconstructionOption = Annotated[
    str | None,
    typer.Option(
        "--reconstruction",
        metavar="stock|statistical",
        help="What will reconstruct the scan. Default: stock, a scanner's own FDK.",
    ),
]
TaskOption = Annotated[
    str | None,
    typer.Option(
        "--task", metavar="soft-tissue|bone|iodine", help="The contrast. Default: soft-tissue."
    ),
]
NoiseModelOption = Annotated[
    str | None,
    typer.Option(
        "--noise-model",
        metavar="full|quantum",
        help="Default: full, with scatter at the detector and electronic noise.",
    ),
]
SearchFlag = Annotated[
    bool,
    typer.Option("--search-protocol", help="Also choose the fan, arc, voltage and filter."),
]
SeeOption = Annotated[
    list[str] | None,
    typer.Option(
        "--see", metavar="NAME", help="A structure or 'body' that must lie in the field of view."
    ),
]
IsocenterOption = Annotated[
    str | None,
    typer.Option(
        "--isocenter",
        "--isocentre",
        metavar="X,Y,Z|NAME",
        help="Default: the RT plan's, else a marked point, else the ROI's centre.",
    ),
]
OptionsFileOption = Annotated[
    Path | None,
    typer.Option(
        "--options", metavar="FILE", help="Any option, in TOML or JSON. Flags override it."
    ),
]
COUCH_METAVAR = "LAT,LONG,VERT[,ROT,PITCH,ROLL]"

_COUCH_KEYS = "lateral_mm longitudinal_mm vertical_mm rotation_deg pitch_deg roll_deg".split()  # noqa: SIM905


def plan_options(
    file: Path | None,
    roi: Sequence[str] | None,
    scanner: str | None,
    isocenter: str | None,
    **flags: Any,
) -> "PlanOptions":
    """The options file, with each flag that was given laid over it."""
    from ffmservice.core.settings import read_mapping
    from ffmservice.geometry.scanner import load_scanner
    from ffmservice.planning.options import PlanOptions

    values = read_mapping(file) if file else {}
    if roi:
        values["roi"] = dict(map(_weighted_roi, roi))
    if scanner:
        values["scanner"] = load_scanner(scanner)
    for needed in ("roi", "scanner"):
        if needed not in values:
            raise InputError("OPTION_MISSING", f"Give --{needed}. See --help for examples.")
    if isocenter:
        values.pop("isocenter_name", None)
        values.pop("isocenter_mm", None)
        if any(map(str.isalpha, isocenter)) or "," not in isocenter:
            values["isocenter_name"] = isocenter
        else:
            values["isocenter_mm"] = numbers(isocenter, "--isocenter", (3,))
    return PlanOptions.parse(_overlay(values, flags), file.name if file else "Options")


def numbers(text: str | None, flag: str, counts: Sequence[int] = ()) -> list[float] | None:
    """Numbers between commas."""
    if text is None:
        return None
    try:
        values = [float(word) for word in text.replace("−", "-").split(",")]
    except ValueError:
        values = []
    if not values or (counts and len(values) not in counts):
        amount = " or ".join(map(str, counts)) or "one or more"
        raise InputError(
            "OPTION_INVALID", f"{flag} needs {amount} numbers between commas, not {text!r}."
        )
    return values


def pairs(words: Sequence[str] | None, flag: str) -> dict[str, str]:
    """Each NAME=VALUE."""
    for word in words or ():
        if "=" not in word:
            raise InputError("OPTION_INVALID", f"{flag} needs NAME=VALUE, not {word!r}.")
    return {
        name: value.strip() for name, _, value in (word.rpartition("=") for word in words or ())
    }


def lesion(text: str | None) -> dict[str, Any]:
    if not (values := numbers(text, "--lesion", (2, 5))):
        return {}
    return {"diameter_mm": values[0], "contrast_hu": values[1], "center_mm": values[2:] or None}


def couch_pose(text: str | None) -> dict[str, float]:
    return dict(zip(_COUCH_KEYS, numbers(text, "--couch", (3, 6)) or (), strict=False))


def _weighted_roi(word: str) -> tuple[str, float]:
    name, _, weight = word.rpartition("=")
    try:
        return (name, float(weight)) if name else (word, 1.0)
    except ValueError:
        return word, 1.0


def _overlay(values: Mapping[str, Any], flags: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(values)
    for key, flag in flags.items():
        if isinstance(flag, dict):
            below = merged.get(key, {})
            flag = (_overlay(below, flag) or None) if isinstance(below, dict) else None
        if flag is not None:
            merged[key] = flag
    return merged
