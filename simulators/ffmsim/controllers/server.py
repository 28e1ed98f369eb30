"""Putting a simulated controller on the network."""

import hmac
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import grpc

from ffmservice.core.addresses import is_loopback
from ffmservice.core.errors import InputError
from ffmservice.delivery.settings import read_pem, read_token
from ffmservice.v1.controller_pb2_grpc import add_ControllerServiceServicer_to_server
from ffmsim.controllers.servicer import SimulatedController


@dataclass(frozen=True)
class Protection:
    """The files that keep strangers out."""

    cert: Path | None = None
    key: Path | None = None
    client_ca: Path | None = None
    token_file: Path | None = None


class _Gate(grpc.ServerInterceptor):
    """Turns away callers without the token, and everybody while the network is cut."""

    def __init__(self, controller: SimulatedController, token: str | None) -> None:
        self._controller, self._token = controller, token

    def intercept_service(self, continuation: Any, handler_call_details: Any) -> Any:
        given = dict(handler_call_details.invocation_metadata).get("authorization", "")
        if self._controller.silent:
            refusal = grpc.StatusCode.UNAVAILABLE, "injected fault: silence"
        elif self._token and not hmac.compare_digest(
            given.encode(), f"Bearer {self._token}".encode()
        ):
            refusal = grpc.StatusCode.UNAUTHENTICATED, "The token is missing or wrong."
        else:
            return continuation(handler_call_details)
        return grpc.stream_unary_rpc_method_handler(lambda _, context: context.abort(*refusal))


def start_server(
    controller: SimulatedController, listen: str, protection: Protection
) -> tuple[grpc.Server, str]:
    """A running server, and its address with the port that it got."""
    p = protection
    if bool(p.cert) != bool(p.key) or (p.client_ca and not p.cert):
        raise InputError("TLS_INCOMPLETE", "TLS needs both --cert and --key.")
    if not is_loopback(listen) and not (p.cert and (p.client_ca or p.token_file)):
        raise InputError(
            "LISTEN_UNPROTECTED",
            f"{listen} is not loopback. Add --cert and --key, and --token-file or --client-ca.",
        )
    gate = _Gate(controller, read_token(p.token_file) if p.token_file else None)
    options = [("grpc.so_reuseport", 0)]
    server = grpc.server(ThreadPoolExecutor(32), interceptors=[gate], options=options)
    add_ControllerServiceServicer_to_server(controller, server)
    key, cert, client_ca = map(read_pem, (p.key, p.cert, p.client_ca))
    try:
        if key and cert:
            credentials = grpc.ssl_server_credentials([(key, cert)], client_ca, bool(client_ca))
            port = server.add_secure_port(listen, credentials)
        else:
            port = server.add_insecure_port(listen)
    except RuntimeError as error:
        raise InputError(
            "LISTEN_FAILED",
            f"Cannot listen on {listen}. Check that the port is free, and that any key fits "
            "its certificate.",
        ) from error
    server.start()
    return server, f"{listen.rpartition(':')[0]}:{port}"
