"""Who is calling, what they may do, and how often."""

import threading
import time
from collections.abc import Mapping
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import get_args

import grpc

from ffmservice.core.errors import FfmError
from ffmservice.service.settings import ClientSettings, RoleName, token_digest

_BURST_S = 2.0


@dataclass
class Caller:
    name: str
    roles: frozenset[str]
    calls_per_s: float
    _allowance: float = float("inf")
    _checked: float = field(default_factory=time.monotonic)
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def require(self, role: str) -> None:
        if role not in self.roles:
            raise FfmError(
                "ROLE_MISSING",
                f"The client {self.name!r} lacks the role {role!r}. Ask the server's operator.",
                role=role,
            )

    def count_call(self) -> None:
        with self._lock:
            now, most = time.monotonic(), max(1.0, self.calls_per_s * _BURST_S)
            self._allowance = min(most, self._allowance + (now - self._checked) * self.calls_per_s)
            self._checked = now
            if self._allowance < 1:
                raise FfmError(
                    "RATE_LIMITED",
                    f"Over {self.calls_per_s:g} calls a second. Watch operations; do not poll.",
                )
            self._allowance -= 1


CALLER: ContextVar[Caller] = ContextVar("caller")
"""Set by the guard for the handler that it runs."""


def caller_name() -> str:
    return CALLER.get().name


class Clients:
    def __init__(self, clients: Mapping[str, ClientSettings], calls_per_s: float) -> None:
        every_role = frozenset(get_args(RoleName))
        self._anyone = None if clients else Caller("local", every_role, calls_per_s)
        self._by_token: dict[str, Caller] = {}
        self._by_certificate: dict[bytes, Caller] = {}
        for name, client in clients.items():
            caller = Caller(name, frozenset(client.roles), calls_per_s)
            if client.token_sha256:
                self._by_token[client.token_sha256] = caller
            elif client.certificate_name:
                self._by_certificate[client.certificate_name.encode()] = caller

    def identify(self, context: grpc.ServicerContext) -> Caller:
        """A token comes first, so that people can share a workstation's certificate."""
        if self._anyone:
            return self._anyone
        header = next((v for key, v in context.invocation_metadata() if key == "authorization"), "")
        names = list(context.peer_identities() or ())
        if header:
            scheme, _, token = str(header).partition(" ")
            # Only digests are compared, so the time that this takes tells nothing of a token.
            known = self._by_token.get(token_digest(token)) if scheme.lower() == "bearer" else None
        elif names:
            known = next(filter(None, map(self._by_certificate.get, names)), None)
        else:
            raise FfmError(
                "CREDENTIALS_MISSING",
                "This server needs a token or a client certificate. For ffm, set FFM_TOKEN_FILE, "
                "or FFM_CERT and FFM_KEY.",
            )
        if not known:
            kind = "token" if header else "certificate"
            raise FfmError("CREDENTIALS_UNKNOWN", f"The server's settings do not list this {kind}.")
        return known
