"""ffm token."""

import json
import os
from pathlib import Path
from typing import Annotated, get_args

import typer

from ffmservice.core.errors import InputError, unknown_choice


def command(
    name: Annotated[str, typer.Argument(help="The client's name in the audit trail.")],
    role: Annotated[
        list[str], typer.Option(help="read, plan, approve, deliver or admin; may be repeated.")
    ],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The secret, for FFM_TOKEN_FILE.")],
) -> None:
    """Make a client's token, and print the lines for the server's settings.

    The server keeps only the token's digest.

    \b
    Example:
      ffm token console-1 --role read --role plan --out console-1.token >> server.toml
    """
    import secrets

    from ffmservice.service.settings import RoleName, token_digest

    if not (name.strip() and name.isprintable()):
        raise InputError("OPTION_INVALID", f"{name!r} cannot name a client. Use plain text.")
    for unknown in set(role).difference(get_args(RoleName)):
        raise unknown_choice("role", unknown, get_args(RoleName))
    token = secrets.token_urlsafe(32)
    try:
        with open(out, "x", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
            print(token, file=file)
    except OSError as error:
        raise InputError("OUTPUT_UNWRITABLE", f"Cannot create {out}: {error.strerror}.") from error
    print(f"\n[clients.{json.dumps(name, ensure_ascii=False)}]")
    print(f'roles = {json.dumps(role)}\ntoken_sha256 = "{token_digest(token)}"')
