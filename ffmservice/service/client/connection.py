"""A channel to a server, on which calls are retried and failures become our errors."""

import os
import time
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self, TypeVar

import grpc

from ffmservice.core.addresses import is_loopback
from ffmservice.core.errors import FfmError, InputError
from ffmservice.delivery.settings import read_pem, read_token
from ffmservice.service import errors

_CALL_TIMEOUT_S = 90.0
_FIRST_CONTACT_S = 2.0
_PASSING = (
    "SERVER_UNREACHABLE",
    "SHUTTING_DOWN",
    "RATE_LIMITED",
    "TOO_MANY_STREAMS",
    "QUEUE_FULL",
    "PLAN_FILES_PENDING",
)
_OPTIONS = (
    ("grpc.enable_http_proxy", 0),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1000),
    # A server that has frozen or vanished is noticed within 20 s, well inside a scan.
    ("grpc.keepalive_time_ms", 10_000),
    ("grpc.keepalive_timeout_ms", 10_000),
    ("grpc.http2.ping_timeout_ms", 10_000),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.use_local_subchannel_pool", 1),
)

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Credentials:
    """How a client proves who it is, and whom it trusts.

    `token` is the token itself. `cert` and `key` are PEM files for mutual TLS, and go together.
    """

    token: str | None = field(default=None, repr=False)
    ca: Path | None = None
    """The authority that signed the server's certificate; by default the public ones."""
    cert: Path | None = None
    key: Path | None = None

    @classmethod
    def from_environment(cls) -> Self:
        """Read the files that FFM_TOKEN_FILE, FFM_CA, FFM_CERT and FFM_KEY name, if they are set.

        Raises:
            InputError: The token's file cannot be read, or holds no token.
        """
        names = ("FFM_TOKEN_FILE", "FFM_CA", "FFM_CERT", "FFM_KEY")
        token, ca, cert, key = (Path(v) if (v := os.environ.get(name)) else None for name in names)
        return cls(read_token(token) if token else None, ca, cert, key)


class Connection:
    def __init__(self, address: str, credentials: Credentials, patience_s: float) -> None:
        self._address = address
        self._patience_s = patience_s
        self._has_answered = False
        self.metadata = (("authorization", f"Bearer {credentials.token}"),) * bool(
            credentials.token
        )
        if bool(credentials.cert) != bool(credentials.key):
            raise InputError("CREDENTIAL_INVALID", "A client certificate and its key go together.")
        # Patients' data and tokens leave this machine only under TLS.
        if is_loopback(address) and not (credentials.ca or credentials.cert):
            self.channel = grpc.insecure_channel(f"dns:///{address}", _OPTIONS)
        else:
            files = map(read_pem, (credentials.ca, credentials.key, credentials.cert))
            tls = grpc.ssl_channel_credentials(*files)
            self.channel = grpc.secure_channel(f"dns:///{address}", tls, _OPTIONS)

    def call(self, method: Any, request: Any) -> Any:
        """A unary call. It gets a request_id if it takes one, so that retries are safe."""
        if hasattr(request, "request_id") and not request.request_id:
            request.request_id = str(uuid.uuid4())
        return self.retrying(lambda: method(request, _CALL_TIMEOUT_S, self.metadata))

    def stream(self, method: Any, request: Any) -> Iterator[Any]:
        """The answers to one call. Use it within `retrying`."""
        answers = method(request, metadata=self.metadata)
        try:
            for answer in answers:
                self._has_answered = True
                yield answer
        finally:
            answers.cancel()

    def pages(self, method: Any, request: Any, field_name: str) -> Iterator[Any]:
        while True:
            page = self.call(method, request)
            yield from getattr(page, field_name)
            if not page.next_page_token:
                return
            request.page_token = page.next_page_token

    def retrying(self, attempt: Callable[[], _Result]) -> _Result:
        """Outlast a restart or a busy spell. A server that never answered fails sooner."""
        pause_s, first_failure = 0.05, None
        while True:
            began = time.monotonic()
            try:
                result = attempt()
            except grpc.RpcError as failure:
                error = errors.from_call(failure) or self._transport_error(failure)
            else:
                self._has_answered = True
                return result
            now = time.monotonic()
            if first_failure is None or now - began > self._patience_s:
                first_failure = now
            is_there = self._has_answered or error.reason != "SERVER_UNREACHABLE"
            patience_s = self._patience_s if is_there else min(self._patience_s, _FIRST_CONTACT_S)
            if error.reason not in _PASSING or now - first_failure >= patience_s:
                raise error
            time.sleep(pause_s)
            pause_s = min(2 * pause_s, 1.0)

    def _transport_error(self, failure: grpc.RpcError) -> FfmError:
        code, details = failure.code(), (failure.details() or "")[:300]
        if code in (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.CANCELLED):
            return InputError(
                "SERVER_UNREACHABLE",
                f"No ffm server answers at {self._address}. Check the address, that `ffm serve` "
                f"runs there, and for TLS the files in FFM_CA, FFM_CERT and FFM_KEY. ({details})",
            )
        return FfmError(code.name, f"The call to {self._address} failed: {details}")
