"""Network addresses, written as HOST:PORT."""

import ipaddress
import re

from ffmservice.core.errors import InputError


def split_address(address: str) -> tuple[str, int]:
    """HOST:PORT. The name localhost means 127.0.0.1, or two servers could share one port."""
    match = re.fullmatch(r"(?:\[([0-9A-Fa-f:.]+(?:%[\w.-]+)?)\]|([\w.-]+)):([0-9]{1,5})", address)
    if not match or int(match[3]) > 65535:
        raise InputError(
            "ADDRESS_INVALID",
            f"{address!r} is not an address. Write HOST:PORT, as 127.0.0.1:50051.",
        )
    host = match[1] or match[2]
    return "127.0.0.1" if host.lower() == "localhost" else host, int(match[3])


def is_loopback(address: str) -> bool:
    """Whether HOST:PORT stays on this machine. No name is looked up."""
    try:
        return ipaddress.ip_address(split_address(address)[0]).is_loopback
    except ValueError:
        return False


def join_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def listen_failed(address: str, cause: str | None) -> InputError:
    return InputError(
        "LISTEN_FAILED",
        f"Cannot listen on {address}: {cause}. Stop the program that has this port, or choose "
        "another address.",
    )
