"""`ffm controller` on its own, which starts sooner and needs nothing on the PATH."""

import sys

import typer

from ffmservice.core.errors import FfmError
from ffmsim.cli.controller import command

try:
    typer.run(command)
except FfmError as error:
    sys.exit(error.message)
