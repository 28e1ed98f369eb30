"""A server: its parts put together, started in order, and shut down in reverse."""

import contextlib
import importlib
import socket
import sqlite3
import ssl
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, Self

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from ffmservice.core.addresses import is_loopback, join_address, listen_failed, split_address
from ffmservice.core.errors import InputError
from ffmservice.delivery.settings import read_pem
from ffmservice.service.deliveries import Deliveries
from ffmservice.service.dispatch import Dispatcher
from ffmservice.service.jobs.pool import Pool
from ffmservice.service.jobs.process import ProcessRunner
from ffmservice.service.jobs.runners import planning_runners
from ffmservice.service.logs import log, log_failure
from ffmservice.service.metrics import Metrics
from ffmservice.service.operations import Operations
from ffmservice.service.reports import Reports
from ffmservice.service.rpc.audit import AuditService
from ffmservice.service.rpc.cases import CaseService
from ffmservice.service.rpc.deliveries import DeliveryService
from ffmservice.service.rpc.equipment import EquipmentService
from ffmservice.service.rpc.guard import Guard
from ffmservice.service.rpc.operations import OperationService
from ffmservice.service.rpc.plans import PlanService
from ffmservice.service.rpc.routes import RouteService
from ffmservice.service.rpc.streams import Streams
from ffmservice.service.settings import ServerSettings, Tls
from ffmservice.service.store.retention import sweep
from ffmservice.service.store.store import Store
from ffmservice.v1 import (
    audit_service_pb2,
    audit_service_pb2_grpc,
    case_service_pb2,
    case_service_pb2_grpc,
    delivery_service_pb2,
    delivery_service_pb2_grpc,
    equipment_service_pb2,
    equipment_service_pb2_grpc,
    operation_service_pb2,
    operation_service_pb2_grpc,
    plan_service_pb2,
    plan_service_pb2_grpc,
    route_service_pb2,
    route_service_pb2_grpc,
)

if TYPE_CHECKING:
    from ffmservice.service.receiver import Receiver
    from ffmservice.service.routes.route import Route

SERVICES = [
    service
    for module in (
        audit_service_pb2,
        case_service_pb2,
        delivery_service_pb2,
        equipment_service_pb2,
        operation_service_pb2,
        plan_service_pb2,
        route_service_pb2,
    )
    for service in module.DESCRIPTOR.services_by_name.values()
]

_THREADS_BESIDE_STREAMS = 32
_HEALTH_INTERVAL_S = 0.2
_UPKEEP_INTERVAL_S = 1.0
_ROUTE_INTERVAL_S = 0.25
_SWEEP_INTERVAL_S = 3600.0
_Status = health_pb2.HealthCheckResponse


class Server:
    """Use it in a `with` block. It answers at once, and reports SERVING when a worker is warm."""

    def __init__(self, settings: ServerSettings) -> None:
        self._settings = settings
        self._health = health.HealthServicer()
        self._ending = threading.Event()
        self.addresses: dict[str, str] = {}
        """Where "grpc", "metrics" and "dicom" listen, with the ports that were really bound."""

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as parts:
            self._start(parts)
            self._parts = parts.pop_all()
        log("server.listening", addresses=self.addresses)
        return self

    def __exit__(self, *_: object) -> None:
        log("server.stopping")
        self._parts.close()
        log("server.stopped")

    def _start(self, parts: contextlib.ExitStack) -> None:
        settings, quotas = self._settings, self._settings.quotas
        _check_address(settings.listen)
        routes = _load_routes(settings)
        store = Store(settings.data_dir, quotas.min_free_mb)
        parts.callback(store.close)
        warm_up = settings.warm_up
        pool = Pool(planning_runners(settings.workers, settings.dask_scheduler, warm_up))
        side_pool = Pool([ProcessRunner("reports", warm_up)])
        metrics = Metrics(pool, store.free_bytes)
        operations = Operations(store, metrics)
        dispatcher = Dispatcher(store, operations, pool, quotas.queued_jobs)
        deliveries = Deliveries(store, operations, side_pool, settings.controllers)

        streams = Streams(quotas.streams, quotas.upload_pause_s)
        server = self._bind(Guard(SERVICES, settings, metrics, streams))
        audit_service_pb2_grpc.add_AuditServiceServicer_to_server(AuditService(store), server)
        case_service_pb2_grpc.add_CaseServiceServicer_to_server(
            CaseService(store, operations, dispatcher, quotas), server
        )
        delivery_service_pb2_grpc.add_DeliveryServiceServicer_to_server(
            DeliveryService(store, operations, deliveries, side_pool), server
        )
        equipment_service_pb2_grpc.add_EquipmentServiceServicer_to_server(
            EquipmentService(deliveries.links), server
        )
        operation_service_pb2_grpc.add_OperationServiceServicer_to_server(
            OperationService(store, operations, dispatcher, deliveries), server
        )
        plan_service_pb2_grpc.add_PlanServiceServicer_to_server(
            PlanService(store, operations, dispatcher, Reports(store, side_pool)), server
        )
        route_service_pb2_grpc.add_RouteServiceServicer_to_server(RouteService(store), server)
        health_pb2_grpc.add_HealthServicer_to_server(self._health, server)
        names = [service.full_name for service in SERVICES]
        reflection.enable_server_reflection(
            [*names, health.SERVICE_NAME, reflection.SERVICE_NAME], server
        )
        self._set_health(_Status.NOT_SERVING)

        def drain() -> None:
            # Calls are answered to the last, so that a console can still watch and stop a scan.
            self._ending.set()
            self._health.enter_graceful_shutdown()
            with ThreadPoolExecutor() as threads:
                threads.submit(dispatcher.close, settings.shutdown_grace_s)
                deliveries.close(settings.shutdown_grace_s)
            side_pool.close()
            with contextlib.suppress(sqlite3.Error):  # the disk may still be full
                operations.store_told_results()
            operations.close()
            server.stop(grace=2).wait()

        parts.callback(drain)
        receiver = self._listen_beside(parts, store, metrics)
        deliveries.recover()
        dispatcher.resume()
        if routes or store.replies.ids():
            from ffmservice.service.routes.routing import Routing

            routing = Routing(settings, routes, store, operations, side_pool, metrics)
            parts.callback(routing.close)
            parts.callback(self._ending.set)
            for chore in routing.chores(dispatcher, receiver):
                self._repeat(_ROUTE_INTERVAL_S, chore, "route.failed")
        server.start()
        threading.Thread(target=self._keep_health, args=[pool, side_pool], daemon=True).start()
        self._repeat(_UPKEEP_INTERVAL_S, streams.drop_unread)
        self._repeat(_UPKEEP_INTERVAL_S, operations.store_told_results)
        self._repeat(_UPKEEP_INTERVAL_S, store.database.reserve.refill)
        self._repeat(
            _SWEEP_INTERVAL_S,
            lambda: sweep(store, settings, operations.in_use, time.time()),
            "retention.failed",
        )

    def _bind(self, guard: Guard) -> grpc.Server:
        settings, quotas = self._settings, self._settings.quotas
        threads = quotas.streams + _THREADS_BESIDE_STREAMS
        options: list[tuple[str, Any]] = [
            ("grpc.so_reuseport", 0),
            ("grpc.max_receive_message_length", quotas.message_mb * 2**20),
            # Find clients that have vanished, and let clients find out the same of us.
            ("grpc.keepalive_time_ms", 30_000),
            ("grpc.http2.min_ping_interval_without_data_ms", 5_000),
        ]
        server = grpc.server(ThreadPoolExecutor(threads), None, [guard], options, 8 * threads)
        host, port = split_address(settings.listen)
        try:
            if settings.tls:
                port = server.add_secure_port(join_address(host, port), _credentials(settings.tls))
            else:
                port = server.add_insecure_port(join_address(host, port))
        except RuntimeError as error:
            raise listen_failed(settings.listen, "it cannot be bound") from error
        self.addresses["grpc"] = join_address(host, port)
        return server

    def _listen_beside(
        self, parts: contextlib.ExitStack, store: Store, metrics: Metrics
    ) -> "Receiver | None":
        settings = self._settings
        if address := settings.metrics_listen:
            port, stop = metrics.serve(address, None if is_loopback(address) else settings.tls)
            parts.callback(stop)
            self.addresses["metrics"] = join_address(split_address(address)[0], port)
        if settings.dicom:
            from ffmservice.service.receiver import Receiver

            receiver = Receiver(store, settings.dicom, settings.quotas, settings.tls)
            parts.callback(receiver.close)
            self.addresses["dicom"] = receiver.address
            return receiver
        return None

    def _set_health(self, status: int) -> None:
        for name in ("", *(service.full_name for service in SERVICES)):
            self._health.set(name, status)

    def _keep_health(self, pool: Pool, side_pool: Pool) -> None:
        """Without `warm_up` the first job starts local workers, so there is nothing to wait for."""
        if not (self._settings.warm_up or self._settings.dask_scheduler):
            return self._set_health(_Status.SERVING)
        pool.start()
        # What the first request would otherwise wait for.
        for name in ("planning.options", "intake.selection", "delivery.run"):
            importlib.import_module(f"ffmservice.{name}")
        was_ready = False
        while not self._ending.wait(_HEALTH_INTERVAL_S):
            if (ready := pool.ready_workers > 0) != was_ready:
                self._set_health(_Status.SERVING if ready else _Status.NOT_SERVING)
                log("server.ready" if ready else "server.not_ready")
                if self._settings.warm_up:
                    side_pool.start()
                was_ready = ready

    def _repeat(
        self, interval_s: float, chore: Callable[[], None], failure: str = "upkeep.failed"
    ) -> None:
        def loop() -> None:
            while not self._ending.is_set():
                try:
                    chore()
                except Exception as error:
                    if not self._ending.is_set():
                        log_failure(failure, error)
                self._ending.wait(interval_s)

        threading.Thread(target=loop, daemon=True).start()


def _load_routes(settings: ServerSettings) -> dict[str, "Route"]:
    if not (settings.dicom and settings.dicom.routes):
        return {}
    from ffmservice.service.routes.route import load_route  # it loads NumPy

    return {name: load_route(name, route) for name, route in settings.dicom.routes.items()}


def _check_address(address: str) -> None:
    """gRPC does not tell why it cannot bind, and by then the data folder would have been made."""
    host, port = split_address(address)
    try:
        socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET
        ).close()
    except OSError as error:
        raise listen_failed(address, str(error.strerror).partition(" (")[0]) from error


def _credentials(tls: Tls) -> grpc.ServerCredentials:
    key, cert, client_ca = map(read_pem, (tls.key, tls.cert, tls.client_ca))
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(tls.cert, tls.key, password="")
    except OSError as error:
        raise InputError(
            "CREDENTIAL_INVALID",
            f"{tls.key.name} is not the key of {tls.cert.name}, or it has a passphrase.",
        ) from error
    assert key and cert
    return grpc.ssl_server_credentials([(key, cert)], client_ca, client_ca is not None)
