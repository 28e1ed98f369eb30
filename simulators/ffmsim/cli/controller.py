"""`ffm controller`"""

import contextlib
import json
import math
import tempfile
from pathlib import Path
from typing import Annotated

import typer

from ffmservice.cli.terminal import JsonFlag
from ffmservice.core.errors import InputError
from ffmsim.stopping import wait_for_stop


def command(
    device: Annotated[str, typer.Argument(help="A name from `ffm devices`.")],
    device_settings: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The settings that plans are made with.")
    ] = None,
    listen: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="Port 0 takes a free one.")
    ] = "127.0.0.1:50061",
    state_dir: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep the read-back here, across restarts.")
    ] = None,
    speed: Annotated[float, typer.Option(help="1 is real time; inf is instant.")] = 1.0,
    instant: Annotated[bool, typer.Option("--instant", help="The same as --speed inf.")] = False,
    lag_ms: Annotated[float, typer.Option(help="The drives' time constant.")] = 0.2,
    position_error: Annotated[
        float, typer.Option(help="Jitter, as a share of each control's range.")
    ] = 0.0002,
    seed: Annotated[int, typer.Option(min=0)] = 0,
    fault: Annotated[
        list[str] | None, typer.Option(metavar="KIND[:CONTROL][@FRAME][=AMOUNT]", help="See above.")
    ] = None,
    cert: Annotated[Path | None, typer.Option(help="The certificate for TLS.")] = None,
    key: Annotated[Path | None, typer.Option(help="Its private key.")] = None,
    client_ca: Annotated[Path | None, typer.Option(help="Demand certificates of this CA.")] = None,
    token_file: Annotated[Path | None, typer.Option(help="Demand the token in this file.")] = None,
    until_eof: Annotated[
        bool, typer.Option("--until-eof", help="End when standard input closes.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Run a simulated device controller.

    \b
    Faults, which strike before FRAME in every delivery:
      stuck    the control, or every control, no longer moves
      offset   the control, or every control, is off by AMOUNT mm (1)
      tube     the tube gives AMOUNT times its current (0.5)
      stall    the gantry waits until the delivery is stopped
      silence  no call is answered for AMOUNT seconds (3600)
      crash    the process dies
      blind    the controller's own tolerance checks fail

    \b
    Examples:
      ffm controller wedge --instant
      ffm controller wedge --state-dir state --fault stuck:wedge_3@200
    """
    from ffmservice.devices.calibration import read_device_settings
    from ffmsim.controllers.drives import Imperfections
    from ffmsim.controllers.faults import Fault
    from ffmsim.controllers.server import Protection, start_server
    from ffmsim.controllers.servicer import SimulatedController

    if not (speed >= 0.001 and 0 <= lag_ms <= 1e4 and 0 <= position_error <= 1):
        raise InputError(
            "SETTINGS_INVALID",
            "Give --speed from 0.001, --lag-ms from 0 to 10000 and --position-error from 0 to 1.",
        )
    settings = read_device_settings(device_settings) if device_settings else {}
    faults = [Fault.parse(text) for text in fault or ()]
    with contextlib.ExitStack() as stack:
        folder = state_dir or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        controller = SimulatedController(
            device,
            settings,
            folder,
            math.inf if instant else speed,
            Imperfections(lag_ms, position_error, seed),
            faults,
        )
        server, address = start_server(
            controller, listen, Protection(cert, key, client_ca, token_file)
        )
        text = f"The simulated {device} controller listens on {address}."
        line = json.dumps({"address": address}) if as_json else text
        wait_for_stop(until_eof, lambda: print(line, flush=True))
        controller.shut_down()
        server.stop(grace=1).wait()
