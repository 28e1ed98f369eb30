"""`ffm conformance`"""

import dataclasses
from pathlib import Path
from typing import Annotated

import typer

from ffmservice.cli.terminal import JsonFlag, print_json, print_table, progress_bar

_MOUNTS = ("truebeam-thorax", "truebeam-head", "diagnostic-ct")


def command(
    device: Annotated[str, typer.Argument(help="A name from `ffm devices`.")],
    device_settings: Annotated[Path | None, typer.Option(metavar="FILE")] = None,
    scanner: Annotated[
        list[str] | None,
        typer.Option(
            help="A preset or a settings file; may be repeated. The controller is tried on the "
            f"first.  [default: {', '.join(_MOUNTS)}]"
        ),
    ] = None,
    controller: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Check this controller too.")
    ] = None,
    ca: Annotated[Path | None, typer.Option(help="The CA of the controller's certificate.")] = None,
    cert: Annotated[Path | None, typer.Option(help="A client certificate.")] = None,
    key: Annotated[Path | None, typer.Option(help="Its private key.")] = None,
    token_file: Annotated[Path | None, typer.Option(help="The controller's token.")] = None,
    allow_exposure: Annotated[
        bool, typer.Option("--allow-exposure", help="Let a real controller turn the beam on.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Check a device's driver, and its controller. Exits with 1 if a check fails.

    \b
    Examples:
      ffm conformance double-wedge
      ffm conformance wedge --controller 127.0.0.1:50061
    """
    from ffmservice.devices.calibration import read_device_settings
    from ffmservice.devices.conformance import check_model
    from ffmservice.devices.registry import create_device
    from ffmservice.geometry.scanner import load_scanner

    settings = read_device_settings(device_settings) if device_settings else None
    mounted = [create_device(device, load_scanner(name), settings) for name in scanner or _MOUNTS]
    found = [
        (f"model on {each.scanner.name}", finding)
        for each in mounted
        for finding in check_model(each)
    ]
    if controller:
        from ffmservice.delivery.conformance import check_controller
        from ffmservice.delivery.link import Link
        from ffmservice.delivery.settings import LinkSettings

        files = {"ca": ca, "cert": cert, "key": key, "token_file": token_file}
        link_settings = LinkSettings.parse({"address": controller, **files}, "--controller")
        with Link(link_settings) as link, progress_bar() as progress:
            findings = check_controller(link, mounted[0], allow_exposure, progress)
        found += [("controller", finding) for finding in findings]
    passed = all(finding.verdict != "fail" for _, finding in found)
    if as_json:
        listed = [{"part": part, **dataclasses.asdict(finding)} for part, finding in found]
        print_json({"passed": passed, "findings": listed})
    else:
        rows = [
            (f.verdict, part, f"{f.rule}: {f.detail}" if f.detail else f.rule) for part, f in found
        ]
        print_table(("Result", "Part", "Rule"), rows)
    raise typer.Exit(0 if passed else 1)
