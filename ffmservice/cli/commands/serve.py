"""ffm serve."""

import os
import signal
import threading
from pathlib import Path
from typing import Annotated

import typer

from ffmservice.cli.terminal import printable
from ffmservice.core.errors import InputError


def command(
    listen: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="By default 127.0.0.1:50051. Port 0 picks one."),
    ] = None,
    data_dir: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where cases, plans and records are kept.")
    ] = None,
    settings: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="TLS, clients, controllers and more, as TOML or JSON."),
    ] = None,
    workers: Annotated[int | None, typer.Option(help="Jobs at a time; by default 2.")] = None,
    busy_status: Annotated[
        int,
        typer.Option(
            min=1,
            max=255,
            help="The exit status if the address or the data folder is not free yet, so that a "
            "service manager can tell this from bad settings and try again.",
        ),
    ] = 2,
) -> None:
    """Run the gRPC service.

    It logs JSON lines to standard error. Ctrl-C or SIGTERM lets running work finish first. Any
    address but loopback needs TLS and known clients in the settings file.

    \b
    Examples:
      ffm serve --data-dir data
      ffm serve --settings /etc/ffmservice/server.toml
    """
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # its lines are not JSON
    from ffmservice.core.settings import read_mapping
    from ffmservice.service.logs import log_to_stderr
    from ffmservice.service.server import Server
    from ffmservice.service.settings import ServerSettings

    flags = {"listen": listen, "data_dir": data_dir and data_dir.absolute(), "workers": workers}
    values = read_mapping(settings) if settings else {}
    values |= {key: value for key, value in flags.items() if value is not None}
    if not values.get("data_dir"):
        raise InputError("SETTINGS_INVALID", "Say where to keep the data, with --data-dir DIR.")
    checked = ServerSettings.parse(values, settings.name if settings else "The server's settings")

    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    log_to_stderr(checked.log_level)
    try:
        with Server(checked.anchored(settings.parent if settings else Path())):
            # A signal may land on another thread, and its handler runs only when this one wakes.
            while not stop.wait(0.2):
                pass
    except InputError as error:
        if error.reason not in ("LISTEN_FAILED", "FOLDER_IN_USE"):
            raise
        typer.echo(f"ffm: {printable(error.message)}", err=True)
        raise typer.Exit(busy_status) from error
