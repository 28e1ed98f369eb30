"""How to reach a controller, and how closely a delivery must match its schedule."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, model_validator

from ffmservice.core.addresses import is_loopback
from ffmservice.core.errors import InputError
from ffmservice.core.settings import Settings
from ffmservice.core.text import read_text


class Tolerances(Settings):
    """How far the room and the read-back may differ from the schedule. The defaults are assumed."""

    position_mm: Annotated[float, Field(ge=0, le=10)] = 1.0
    """The distance between the planned and the reported isocentre, and likewise the couch."""
    angle_deg: Annotated[float, Field(ge=0, le=5)] = 0.5
    """Each of the couch's rotations, the arc's start and its length."""
    voltage_kv: Annotated[float, Field(ge=0, le=5)] = 0.5
    control_share: Annotated[float, Field(gt=0, le=0.2)] = 0.005
    """A control's error, as a share of its range."""
    exposure_share: Annotated[float, Field(gt=0, le=0.5)] = 0.05
    """The error of one frame's mAs."""


class LinkSettings(Settings):
    """One controller. Anything but loopback needs `ca`, and a token or a client certificate."""

    address: str
    """The controller's HOST:PORT."""
    ca: Path | None = None
    """The authority that signed the controller's certificate. It turns TLS on."""
    cert: Path | None = None
    """The client's certificate, which needs `key`."""
    key: Path | None = None
    token_file: Path | None = None
    """A file with a bearer token."""
    lease_s: Annotated[float, Field(ge=0.2, le=60)] = 2.0
    """The controller stops the beam if it hears no heartbeat for this long."""
    hold_s: Annotated[float, Field(ge=0.2, le=3600)] = 300.0
    """How long a prepared delivery waits for its kickoff."""
    stall_s: Annotated[float, Field(ge=0.2, le=3600)] = 30.0
    """The server stops a delivery that exposes no frame for this long."""
    tolerances: Tolerances = Tolerances()

    @model_validator(mode="after")
    def _check_protection(self) -> Self:
        if bool(self.cert) != bool(self.key) or (self.cert and not self.ca):
            raise ValueError("a client certificate needs cert, key and ca")
        if not is_loopback(self.address) and not (self.ca and (self.cert or self.token_file)):
            raise ValueError(
                f"{self.address} is not loopback, so it needs TLS and a credential: "
                "give ca, and token_file or cert and key"
            )
        return self


def read_pem(path: Path | None) -> bytes | None:
    """The bytes of a PEM file, or None for no path. Raises InputError for any other file."""
    if path is None:
        return None
    text = read_text(path)
    if "-----BEGIN " not in text:
        raise InputError("CREDENTIAL_INVALID", f"{path.name} is not a PEM certificate or key.")
    return text.encode()


def read_token(path: Path) -> str:
    """The bearer token in a file. Raises InputError unless it has 16 ASCII characters or more."""
    token = read_text(path).strip()
    if not (len(token) >= 16 and token.isascii() and token.isprintable()):
        raise InputError(
            "CREDENTIAL_INVALID",
            f"{path.name} must hold one token of at least 16 ASCII characters. "
            "`openssl rand -hex 32` makes one.",
        )
    return token
