"""`ffm devices`"""

import dataclasses
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ffmservice.cli.terminal import (
    JsonFlag,
    as_toml,
    print_json,
    print_table,
    print_warnings,
    printable,
)
from ffmservice.core.errors import InputError

if TYPE_CHECKING:
    from ffmservice.devices.registry import Capability
    from ffmservice.geometry.scanner import Protocol


def command(
    name: Annotated[str | None, typer.Argument(help="Show this device in full.")] = None,
    scanner: Annotated[
        str, typer.Option(help="The preset or settings file of the scanner that it is mounted on.")
    ] = "truebeam-thorax",
    device_settings: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Check and use these settings.")
    ] = None,
    template: Annotated[
        bool, typer.Option("--template", help="Print the settings as a file to edit.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """List the modulators, or show one's settings and limits.

    \b
    Examples:
      ffm devices
      ffm devices fluid --scanner diagnostic-ct
      ffm devices wedge --template > wedge.toml
    """
    from ffmservice.devices.calibration import read_device_settings
    from ffmservice.devices.registry import capability, list_devices
    from ffmservice.geometry.scanner import load_scanner

    mount = load_scanner(scanner)
    if name is None:
        if device_settings or template:
            raise InputError("DEVICE_MISSING", "Name the device, as in `ffm devices wedge`.")
        _print_list(list_devices(mount), as_json)
        return
    settings = read_device_settings(device_settings) if device_settings else None
    device = capability(name, mount, settings)
    if as_json:
        print_json(device.settings if template else _as_json(device))
    elif template:
        print(as_toml(device.settings))
    else:
        print(printable(f"{device.name}: {device.summary} ({device.provider})"), end="\n\n")
        print(as_toml(device.settings), end="\n\n")
        print("Levels run from {:.4g} to {:.4g}.".format(*device.level_range))
        _print_axes(device, mount.protocol)


def _print_list(devices: "list[Capability]", as_json: bool) -> None:
    if as_json:
        print_json({"devices": [_as_json(device) for device in devices]})
        return
    rows = [
        (d.name, "-", "-", d.provider, "Not available")
        if d.error
        else (d.name, len(d.axes), "yes" if d.deliverable else "no", d.provider, d.summary)
        for d in devices
    ]
    print_table(("Device", "Controls", "Deliverable", "Package", "Summary"), rows)
    print_warnings(device.error for device in devices if device.error)


def _print_axes(device: "Capability", protocol: "Protocol") -> None:
    rows = []
    for axis in device.axes:
        fall_mm, rise_mm = (steps * axis.step_mm for steps in axis.frame_steps(protocol))
        values = axis.min_mm, axis.max_mm, axis.step_mm, fall_mm, rise_mm
        rows.append((axis.name, *(f"{value:.4g}" for value in values)))
    if rows:
        print()
        print_table(("Control (mm)", "From", "To", "Step", "Fall/frame", "Rise/frame"), rows)


def _as_json(device: "Capability") -> dict[str, Any]:
    fields = dataclasses.asdict(device)
    fields["axes"] = [
        {key: None if value == math.inf else value for key, value in axis.items()}
        for axis in fields["axes"]
    ]
    return fields
