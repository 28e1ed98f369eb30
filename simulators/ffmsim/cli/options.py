"""The options that the simulator's commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ffmservice.core.errors import InputError

if TYPE_CHECKING:
    from ffmservice.geometry.case import Case, Patient
    from ffmservice.geometry.grid import Volume
    from ffmsim.scanner.scan import Physics
    from ffmsim.scanner.subject import Setup

ScatterFlag = Annotated[bool, typer.Option("--scatter/--no-scatter", help="At the detector.")]
ElectronicNoiseFlag = Annotated[bool, typer.Option("--electronic-noise/--no-electronic-noise")]
ResponseFlag = Annotated[
    bool,
    typer.Option(
        "--detector-response/--no-detector-response", help="Without it, every photon is absorbed."
    ),
]
ShiftOption = Annotated[
    str, typer.Option("--shift-mm", metavar="X,Y,Z", help="Set-up error, along the room's axes.")
]
RotationOption = Annotated[
    str, typer.Option("--rotation-deg", metavar="X,Y,Z", help="Set-up error, about those axes.")
]
WeightOption = Annotated[
    float, typer.Option("--weight-change", metavar="PERCENT", help="Gained, or lost if negative.")
]
PixelOption = Annotated[
    float, typer.Option("--pixel-mm", help="Bin the detector to this size at the isocentre.")
]
SeedOption = Annotated[int, typer.Option("--seed", min=0, max=2**32 - 1, help="Of the noise.")]
DeliveryOption = Annotated[
    Path | None,
    typer.Option("--delivery", metavar="FILE", help="Play the read-back of this delivery record."),
]


def triple(text: str, flag: str) -> tuple[float, float, float]:
    try:
        x, y, z = (float(word) for word in text.replace("−", "-").strip("()[] ").split(","))
        if abs(x) + abs(y) + abs(z) < 1e6:
            return x, y, z
    except ValueError:
        pass
    raise InputError("OPTION_INVALID", f"{flag} needs three numbers such as 5,0,-2.5: {text!r}.")


def parse_setup(shift_mm: str, rotation_deg: str, weight_change: float) -> "Setup":
    from ffmsim.scanner.subject import Setup

    values = {
        "shift_mm": triple(shift_mm, "--shift-mm"),
        "rotation_deg": triple(rotation_deg, "--rotation-deg"),
        "weight_change_percent": weight_change,
    }
    return Setup.parse(values, "Options")


def parse_physics(scatter: bool, electronic_noise: bool, detector_response: bool) -> "Physics":
    from ffmsim.scanner.scan import Physics

    return Physics(
        scatter=scatter, electronic_noise=electronic_noise, detector_response=detector_response
    )


def read_patient(
    inputs: list[Path], series: str | None = None, position: str | None = None
) -> "Case":
    """The CT in `inputs`, or a phantom by its name."""
    from ffmservice.core.errors import suggestion
    from ffmsim.phantoms import PHANTOMS, phantom

    if len(inputs) == 1 and not inputs[0].exists():
        name = str(inputs[0]).casefold()
        if name in PHANTOMS:
            return phantom(name, 2.5, (position or "HFS").upper())
        raise InputError(
            "INPUT_MISSING",
            f"{inputs[0]} does not exist.{suggestion(name, PHANTOMS)} Give DICOM files, or one of "
            f"the phantoms: {', '.join(PHANTOMS)}.",
        )
    from ffmservice.cli.selection import parse_selection
    from ffmservice.intake.reader import read_case

    return read_case(inputs, parse_selection(series=series, patient_position=position)[0])


def read_true_ct(inputs: list[Path], planned: "Patient") -> "Volume":
    """A CT that must lie in the same coordinates as the plan's."""
    case = read_patient(inputs, position=planned.position)
    check_same_frame(case, planned.frame_of_reference_uid)
    return case.ct


def check_same_frame(case: "Case", planned_uid: str) -> None:
    if planned_uid and case.patient.frame_of_reference_uid not in ("", planned_uid):
        raise InputError(
            "FRAME_OF_REFERENCE_MISMATCH",
            "The patient's CT is not in the plan's frame of reference. Give the CT that the plan, "
            "or its pilot, was made of.",
        )
