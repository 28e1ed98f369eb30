"""The parts of push and return, put together for a server."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial

from ffmservice.service.dispatch import Dispatcher
from ffmservice.service.jobs.pool import Pool
from ffmservice.service.metrics import Metrics
from ffmservice.service.operations import Operations
from ffmservice.service.receiver import Receiver
from ffmservice.service.routes.archive import Archive
from ffmservice.service.routes.outbox import Outbox
from ffmservice.service.routes.route import Route
from ffmservice.service.routes.router import Router
from ffmservice.service.settings import ServerSettings
from ffmservice.service.store.store import Store


class Routing:
    def __init__(
        self,
        settings: ServerSettings,
        routes: Mapping[str, Route],
        store: Store,
        operations: Operations,
        drawing_pool: Pool,
        metrics: Metrics,
    ) -> None:
        self._store, self._routes = store, routes
        self._archives = {
            name: Archive(route.settings.send_to, settings.dicom.ae_title, settings.tls)
            for name, route in routes.items()
            if settings.dicom
        }
        self._outbox = Outbox(store, operations, drawing_pool, metrics, self._archives)
        metrics.include(self._outbox)

    def chores(
        self, dispatcher: Dispatcher, receiver: Receiver | None
    ) -> Iterator[Callable[[], None]]:
        """Repeat each on a thread of its own, so that an archive that hangs delays no other."""
        if receiver and self._routes:
            yield Router(self._store, dispatcher, self._routes, receiver.is_sending).look
            yield self._outbox.prepare
            yield from (partial(self._outbox.send, name) for name in self._routes)

    def close(self) -> None:
        for archive in self._archives.values():
            archive.close()
