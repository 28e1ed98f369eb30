"""Putting the simulated scanner on loopback."""

import contextlib
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import grpc
from grpc_reflection.v1alpha import reflection

from ffmservice.core.addresses import is_loopback
from ffmservice.core.errors import InputError
from ffmservice.delivery.link import Link
from ffmservice.delivery.settings import LinkSettings
from ffmservice.geometry.scanner import Scanner
from ffmservice.v1.scanner_pb2_grpc import add_ScannerServiceServicer_to_server
from ffmsim.files.patient import with_frame
from ffmsim.remote.servicer import SimulatedScanner
from ffmsim.scanner.session import Session
from ffmsim.stopping import wait_for_stop


def run_scanner(
    session: Session,
    scanner: Scanner,
    controller: str | None,
    listen: str,
    until_eof: bool,
    announce: Callable[[str], None],
    modes: Sequence[Scanner] = (),
) -> None:
    """Serve until a signal comes or, with `until_eof`, standard input closes."""
    for address in filter(None, (listen, controller)):
        if not is_loopback(address):
            raise InputError(
                "LISTEN_UNPROTECTED",
                f"{address} is not loopback, and the simulated scanner has no TLS or credentials. "
                "Use 127.0.0.1, with a tunnel if need be.",
            )
    patient = with_frame(session.case.patient)
    session = replace(session, case=replace(session.case, patient=patient))
    with contextlib.ExitStack() as stack:
        link = stack.enter_context(Link(LinkSettings(address=controller))) if controller else None
        server = grpc.server(ThreadPoolExecutor(8), options=[("grpc.so_reuseport", 0)])
        add_ScannerServiceServicer_to_server(
            SimulatedScanner(session, scanner, link, modes), server
        )
        names = ["ffmservice.v1.ScannerService", reflection.SERVICE_NAME]
        reflection.enable_server_reflection(names, server)
        try:
            port = server.add_insecure_port(listen)
        except RuntimeError as error:
            raise InputError(
                "LISTEN_FAILED", f"Cannot listen on {listen}. Choose a free port with --listen."
            ) from error
        server.start()
        wait_for_stop(until_eof, lambda: announce(f"{listen.rpartition(':')[0]}:{port}"))
        server.stop(grace=1).wait()
