"""What the commands that talk to a server share."""

import os
from typing import TYPE_CHECKING, Annotated

import typer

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


def connect(server: str) -> "Client":
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # our own message tells what failed
    from ffmservice.service.client import Client, Credentials

    return Client(server, Credentials.from_environment())
