"""What the commands that talk to a server share."""

import contextlib
import os
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

from ffmservice.core.errors import InputError

if TYPE_CHECKING:
    from ffmservice.service.client import Client

DEFAULT_SERVER = "127.0.0.1:50051"
_CREDENTIALS = "FFM_TOKEN_FILE, FFM_CA, FFM_CERT and FFM_KEY name the files of its credentials."

ServerFlag = Annotated[
    str | None,
    typer.Option("--server", metavar="HOST:PORT", help=f"Work on this server. {_CREDENTIALS}"),
]
AddressFlag = Annotated[
    str,
    typer.Option(
        "--server", metavar="HOST:PORT", envvar="FFM_SERVER", help=f"The server. {_CREDENTIALS}"
    ),
]
"""For commands that cannot do without a server."""


@contextlib.contextmanager
def connect(server: str) -> Iterator["Client"]:
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # our own message tells what failed
    from ffmservice.service.client import Client, Credentials

    try:
        with Client(server, Credentials.from_environment()) as client:
            yield client
    except UnicodeEncodeError as error:  # protobuf carries only UTF-8
        raise InputError(
            "OPTION_INVALID", f"{error.object!r} is not UTF-8. Check the terminal's encoding."
        ) from error
