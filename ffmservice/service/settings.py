"""A server's settings. See docs/operations.md."""

import hashlib
import ipaddress
import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    Field,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from ffmservice.core.addresses import is_loopback, split_address
from ffmservice.core.settings import Settings
from ffmservice.delivery.settings import LinkSettings

RoleName = Literal["read", "plan", "approve", "deliver", "admin"]


def _check_ae_title(title: str) -> str:
    if not re.fullmatch(r"[!-\[\]-~][ -\[\]-~]{0,15}", title):
        raise ValueError(
            "an AE title has 1 to 16 ASCII characters, with no backslash and no space first"
        )
    return title


AeTitle = Annotated[str, AfterValidator(_check_ae_title)]


class Tls(Settings):
    """PEM files."""

    cert: Path
    key: Path
    client_ca: Path | None = None
    """If set, every client must show a certificate that this authority signed."""


class ClientSettings(Settings):
    """One client: how it is recognised, and what it may do."""

    roles: tuple[RoleName, ...]
    token_sha256: Annotated[str, Field(pattern=r"^[0-9a-f]{64}$")] | None = None
    certificate_name: Annotated[str, Field(min_length=1)] | None = None
    """A subject alternative name of its certificate, or the common name if it has none."""

    @model_validator(mode="after")
    def _check_identity(self) -> Self:
        if (self.token_sha256 is None) == (self.certificate_name is None):
            raise ValueError("give either token_sha256 or certificate_name")
        return self


class Destination(Settings):
    """The DICOM node that a route's replies go to."""

    address: str
    ae_title: AeTitle
    tls: bool = False
    """With the server's certificate. The node must show one of `tls.client_ca`, for its address."""
    allow_plaintext: bool = False
    """Beyond loopback, for a node that has no TLS. It needs an IP address, and not a name."""

    @model_validator(mode="after")
    def _check_protection(self) -> Self:
        host, port = split_address(self.address)
        if not port:
            raise ValueError("the address needs a port other than 0")
        if not (is_loopback(self.address) or self.tls or (self.allow_plaintext and _is_ip(host))):
            raise ValueError(
                f"{self.address} is not a loopback address, so it needs tls, or else "
                "allow_plaintext with an IP address"
            )
        return self


class RouteSettings(Settings):
    """What is pushed to one AE title is planned, and the result is sent on. See docs/routes.md."""

    called_ae_title: AeTitle
    options: Path
    send_to: Destination
    quiet_s: Annotated[float, Field(ge=0.1, le=3600)] = 10.0
    """How long nothing more must have come for a patient before planning begins."""
    incomplete_s: Annotated[float, Field(ge=0.1, le=86400)] = 120.0
    """The same, before a case that lacks objects is answered with a notice."""


class DicomSettings(Settings):
    """The DICOM receiver."""

    listen: str = "127.0.0.1:11112"
    ae_title: AeTitle = "FFM"
    allowed_ae_titles: tuple[AeTitle, ...] = Field(min_length=1)
    allowed_hosts: tuple[str, ...] = ()
    """IP addresses. If any are listed, only they may send."""
    tls: bool = False
    """With the server's certificate. Senders must show one of `tls.client_ca`."""
    allow_plaintext: bool = False
    """Beyond loopback, for senders that have no TLS. It needs `allowed_hosts`."""
    routes: dict[Annotated[str, Field(min_length=1, max_length=64)], RouteSettings] = Field(
        default_factory=dict
    )

    @model_validator(mode="after")
    def _check_titles(self) -> Self:
        titles = [route.called_ae_title.strip() for route in self.routes.values()]
        if len(set(titles)) < len(titles):
            raise ValueError("two routes have the same called_ae_title")
        return self

    @model_validator(mode="after")
    def _check_protection(self) -> Self:
        for host in self.allowed_hosts:
            ipaddress.ip_address(host)
        if not (
            is_loopback(self.listen) or self.tls or (self.allow_plaintext and self.allowed_hosts)
        ):
            raise ValueError(
                f"{self.listen} is not a loopback address, so it needs tls, or else "
                "allow_plaintext with allowed_hosts"
            )
        return self


class Quotas(Settings):
    """What clients may ask of the server."""

    message_mb: Annotated[int, Field(ge=2, le=256)] = 4
    upload_mb: PositiveInt = 8192
    upload_files: PositiveInt = 20000
    upload_pause_s: PositiveFloat = 60.0
    """How long a client may send nothing in an upload, or take nothing in a download."""
    calls_per_s: PositiveFloat = 1000.0
    """For each client. It may save up two seconds' worth."""
    streams: Annotated[int, Field(ge=1, le=1000)] = 96
    """Uploads, downloads and watches at once. One client gets at most half."""
    queued_jobs: PositiveInt = 64
    """Of each priority, so that routine work cannot shut out a patient on the couch."""
    min_free_mb: NonNegativeInt = 256
    """Below this, uploads and new work are refused, and what has begun can still be recorded."""


class ServerSettings(Settings):
    format_version: Literal[1] = 1
    listen: str = "127.0.0.1:50051"
    data_dir: Path
    tls: Tls | None = None
    clients: dict[str, ClientSettings] = Field(default_factory=dict)
    """By the name that the audit trail gives them. With none, any local client may do anything."""
    anonymous_health: bool = False
    quotas: Quotas = Quotas()

    workers: Annotated[int, Field(ge=1, le=256)] = 2
    warm_up: bool = True
    """Whether each worker plans a small phantom before the server reports that it is ready."""
    dask_scheduler: str | None = None
    shutdown_grace_s: Annotated[float, Field(ge=0, le=3600)] = 20.0

    retention_days: PositiveFloat | None = None
    record_retention_days: PositiveFloat | None = None
    """For delivery records, and for plans that are approved or were delivered."""

    controllers: dict[str, LinkSettings] = Field(default_factory=dict)
    dicom: DicomSettings | None = None
    metrics_listen: str | None = None
    log_level: Literal["debug", "info", "warning", "error"] = "info"

    def anchored(self, folder: Path) -> Self:
        """These settings, with relative paths taken from `folder`."""
        return _anchored(self, folder)

    @model_validator(mode="after")
    def _check_exposure(self) -> Self:
        mutual = self.tls and self.tls.client_ca
        clients = self.clients.values()
        identities = [client.token_sha256 or client.certificate_name for client in clients]
        routes = self.dicom.routes.values() if self.dicom else ()
        faults = {
            "a route's send_to.tls needs tls.client_ca": (
                any(route.send_to.tls for route in routes) and not mutual
            ),
            f"{self.listen} is not a loopback address, so it needs [tls] and [clients]": (
                not is_loopback(self.listen) and not (self.tls and self.clients)
            ),
            "metrics_listen is not a loopback address, so it needs tls.client_ca": (
                self.metrics_listen and not is_loopback(self.metrics_listen) and not mutual
            ),
            "dicom.tls needs tls.client_ca": self.dicom and self.dicom.tls and not mutual,
            "a client's certificate_name needs tls.client_ca": (
                any(client.certificate_name for client in clients) and not mutual
            ),
            "two clients share a token or a certificate name": (
                len(set(identities)) < len(identities)
            ),
        }
        for message, found in faults.items():
            if found:
                raise ValueError(message)
        return self


def token_digest(token: str) -> str:
    return hashlib.sha256(token.encode()).hexdigest()


def _is_ip(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


def _anchored(value: Any, folder: Path) -> Any:
    if isinstance(value, Path):
        return folder.absolute() / value.expanduser()
    if isinstance(value, Settings):
        return value.model_copy(update=_anchored(dict(value), folder))
    if isinstance(value, dict):
        return {key: _anchored(member, folder) for key, member in value.items()}
    return value
