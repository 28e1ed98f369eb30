"""Prometheus metrics. Labels come from our code or the settings, never from a request."""

from collections.abc import Callable, Iterator

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.exposition import start_http_server
from prometheus_client.registry import Collector

from ffmservice.core.addresses import listen_failed, split_address
from ffmservice.service.jobs.pool import Pool
from ffmservice.service.settings import Tls

_BUCKETS_S = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 300)


class Metrics(Collector):
    def __init__(self, pool: Pool, free_bytes: Callable[[], int]) -> None:
        self._pool, self._free_bytes = pool, free_bytes
        self._registry = registry = CollectorRegistry()
        self._calls = Counter("ffm_calls", "Calls ended", ["method", "code"], registry=registry)
        self._call_seconds = Histogram(
            "ffm_call_seconds", "Time in a call", ["method"], buckets=_BUCKETS_S, registry=registry
        )
        self._operations = Counter(
            "ffm_operations", "Operations ended", ["kind", "outcome"], registry=registry
        )
        self._operation_seconds = Histogram(
            "ffm_operation_seconds",
            "Time from request to result",
            ["kind"],
            buckets=_BUCKETS_S,
            registry=registry,
        )
        self._sends = Counter(
            "ffm_outbox_attempts",
            "Attempts to send a reply",
            ["route", "outcome"],
            registry=registry,
        )
        ProcessCollector(registry=registry)
        registry.register(self)

    def call_ended(self, method: str, code: str, seconds: float) -> None:
        self._calls.labels(method, code).inc()
        self._call_seconds.labels(method).observe(seconds)

    def operation_ended(self, kind: str, outcome: str, seconds: float) -> None:
        self._operations.labels(kind, outcome).inc()
        self._operation_seconds.labels(kind).observe(seconds)

    def reply_tried(self, route: str, outcome: str) -> None:
        self._sends.labels(route, outcome).inc()

    def include(self, collector: Collector) -> None:
        self._registry.register(collector)

    def collect(self) -> Iterator[Metric]:
        pool = self._pool
        queued = GaugeMetricFamily("ffm_jobs_queued", "Jobs that wait", labels=["priority"])
        queued.add_metric(["couch"], pool.waiting(urgent=True))
        queued.add_metric(["routine"], pool.waiting(urgent=False))
        yield queued
        yield GaugeMetricFamily("ffm_jobs_running", "Jobs in a worker", pool.running)
        yield GaugeMetricFamily("ffm_workers_ready", "Workers that are warm", pool.ready_workers)
        yield CounterMetricFamily("ffm_workers_lost", "Workers that died", pool.workers_lost)
        yield GaugeMetricFamily("ffm_disk_free_bytes", "In the data folder", self._free_bytes())

    def serve(self, address: str, mutual_tls: Tls | None) -> tuple[int, Callable[[], None]]:
        """Answer scrapes over HTTP. Returns the port, and a function that stops it."""
        host, port = split_address(address)
        try:
            server, _ = start_http_server(
                port,
                host,
                self._registry,
                certfile=str(mutual_tls.cert) if mutual_tls else None,
                keyfile=str(mutual_tls.key) if mutual_tls else None,
                client_cafile=str(mutual_tls.client_ca) if mutual_tls else None,
                client_auth_required=mutual_tls is not None,
            )
        except OSError as error:
            raise listen_failed(address, error.strerror) from error

        def stop() -> None:
            server.shutdown()
            server.server_close()

        return server.server_port, stop
