"""`ffm inspect`: what the inputs hold, and what a plan would take from them."""

from collections.abc import Iterable, Sequence
from typing import Any

from ffmservice.cli import selection as options
from ffmservice.cli import terminal


@options.flags()
def command(
    inputs: options.Inputs,
    chosen: options.Chosen,
    sensitivity: options.SensitivityOption = None,
    as_json: terminal.JsonFlag = False,
) -> None:
    """List the images, structures and isocentres in DICOM files, folders or zips.

    It reads them as `ffm plan` would, and says what stands in the way of a plan.

    \b
    Examples:
      ffm inspect patient.zip
      ffm inspect cbct/ planning/ REG.dcm --series 2
      ffm inspect ct/ --mask Liver=liver.nii.gz --json
    """
    from ffmservice.intake.inspection import inspect_inputs

    selection, masks = chosen
    with terminal.progress_bar() as progress:
        report = inspect_inputs(
            inputs, selection, sensitivity=sensitivity, masks=masks, progress=progress
        )
    if as_json:
        terminal.print_json(report)
    else:
        _print_report(report)


def _print_report(report: dict[str, Any]) -> None:
    print(
        "Found:",
        terminal.printable(", ".join(f"{n} × {kind}" for kind, n in report["contents"].items())),
    )
    for patient in report["patients"]:
        name, patient_id = patient["name"] or "no name", patient["id"] or "none"
        print(terminal.printable(f"Patient: {name}, ID {patient_id}"))
    if (pilot := report["pilot"]) and pilot["kind"] in ("projections", "localizers"):
        print(f"Pilot: {pilot['kind']}, giving {_joined(pilot['shape'], ' × ')} voxels")
    _section(
        ("Series", "Kind", "Label", "Date", "Position", "Voxels (z, y, x)", "Spacing (mm)", "Use"),
        (
            (
                *(volume["number"], volume["kind"], _label(volume)),
                *(volume["date"], volume["patient_position"]),
                *(_joined(volume["shape"], " × "), _joined(volume["spacing_mm"], " × ")),
                volume["use"] or "",
            )
            for volume in report["volumes"]
        ),
    )
    for title, key in (
        ("Structure set", "structure_sets"),
        ("RT plan", "rt_plans"),
        ("Registration", "registrations"),
    ):
        _section(
            (title, "Label", "UID", "Used"),
            (
                (item["number"], item["label"], item["uid"], "yes" if item["use"] else "")
                for item in report[key]
            ),
        )
    for plan in report["rt_plans"]:
        dose = plan["prescription_gy"] and f"{plan['prescription_gy']:.4g} Gy"
        count = plan["fractions"] and f"{plan['fractions']} fraction{'s' * (plan['fractions'] > 1)}"
        if dose or count:
            print(f"RT plan {plan['number']} has {' in '.join(filter(None, (dose, count)))}.")
    _section(
        ("Structure", "Volume (cc)", "Tissue", "Why"),
        (
            (found["name"], _size(found), found["tissue"] or "-", found["tissue_reason"])
            for found in report["structures"]
        ),
    )
    _section(
        ("Isocentre", "x, y, z (mm)", "From"),
        (
            (found["name"], ", ".join(f"{mm:.2f}" for mm in found["position_mm"]), found["source"])
            for found in report["isocenters"]
        ),
    )
    if found := report["sensitivity"]:
        shape, spacing = _joined(found["shape"], " × "), _joined(found["spacing_mm"], " × ")
        values = _joined(found["range"], " to ")
        print(f"\nSensitivity map: {shape} voxels of {spacing} mm, values from {values}")
    obstacle = report["obstacle"] and report["obstacle"]["message"]
    verdict = f"Cannot be planned as it is. {obstacle}" if obstacle else "Ready to plan."
    print(f"\n{terminal.printable(verdict)}")
    terminal.print_warnings(warning for warning in report["warnings"] if warning != obstacle)


def _section(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    if rows := list(rows):
        print()
        terminal.print_table(header, rows)


def _label(volume: dict[str, Any]) -> str:
    label: str = volume["label"] or volume["uid"]
    return f"{label} ({volume['part']})" if volume["part"] else label


def _joined(values: Iterable[float], separator: str) -> str:
    return separator.join(f"{value:.4g}" for value in values)


def _size(structure: dict[str, Any]) -> str:
    if volume_cc := structure["volume_cc"]:
        return f"{volume_cc:.1f}" if volume_cc >= 1 else f"{volume_cc:.3f}"
    return "point" if structure["points_mm"] else "empty"
