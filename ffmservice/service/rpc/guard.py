"""What happens around every call: credentials, role, limits, errors, metrics and the log."""

import contextlib
import logging
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import grpc
from google.protobuf.descriptor import ServiceDescriptor

from ffmservice.core.errors import CancelledError, FfmError
from ffmservice.service import errors
from ffmservice.service.logs import log, log_failure
from ffmservice.service.metrics import Metrics
from ffmservice.service.rpc.access import CALLER, Clients
from ffmservice.service.rpc.streams import Streams
from ffmservice.service.settings import ServerSettings
from ffmservice.v1 import access_pb2

_HEALTH = "/grpc.health.v1.Health/"
_REFLECTION = "/grpc.reflection."
_NEVER_LIMITED = "/ffmservice.v1.DeliveryService/StopDelivery"


class Guard(grpc.ServerInterceptor):
    def __init__(
        self,
        services: Iterable[ServiceDescriptor],
        settings: ServerSettings,
        metrics: Metrics,
        streams: Streams,
    ) -> None:
        self._roles = {
            f"/{service.full_name}/{method.name}": _role(method)
            for service in services
            for method in service.methods
        }
        self._clients = Clients(settings.clients, settings.quotas.calls_per_s)
        self._anonymous_health = settings.anonymous_health
        self._knows_clients = bool(settings.clients)
        self._streams = streams
        self._metrics = metrics

    def intercept_service(self, continuation: Callable[[Any], Any], details: Any) -> Any:
        handler, method = continuation(details), details.method
        if handler is None:
            return None
        is_stream = handler.request_streaming or handler.response_streaming
        shapes = ("unary_unary", "unary_stream", "stream_unary", "stream_stream")
        shape = next(name for name in shapes if getattr(handler, name))
        behaviour = getattr(handler, shape)

        def answer(request: Any, context: grpc.ServicerContext) -> Any:
            with self._guarded(method, context, is_stream):
                return behaviour(request, context)

        def answers(request: Any, context: grpc.ServicerContext) -> Iterator[Any]:
            with self._guarded(method, context, is_stream):
                yield from self._streams.watched(behaviour(request, context), context)

        return handler._replace(**{shape: answers if handler.response_streaming else answer})

    @contextlib.contextmanager
    def _guarded(
        self, method: str, context: grpc.ServicerContext, is_stream: bool
    ) -> Iterator[None]:
        start, name, code, reason = time.monotonic(), "", grpc.StatusCode.OK, ""
        try:
            with contextlib.ExitStack() as held:
                if not (self._anonymous_health and method.startswith(_HEALTH)):
                    CALLER.set(caller := self._clients.identify(context))
                    name = caller.name
                    if method != _NEVER_LIMITED:
                        caller.count_call()
                    if not method.startswith((_HEALTH, _REFLECTION)):
                        caller.require(self._roles[method])
                if is_stream:
                    # Without credentials, only its connection tells one client from another.
                    client = name if name and self._knows_clients else context.peer()
                    held.enter_context(self._streams.hold(client))
                yield
        except GeneratorExit:
            code = grpc.StatusCode.CANCELLED
            raise
        except Exception as failure:
            if isinstance(failure, grpc.RpcError) and not context.is_active():
                failure = CancelledError("CANCELLED", "The client has left.")
            elif not isinstance(failure, FfmError):
                log_failure("call.failed", failure, method=method)
            error = errors.explain(failure)
            code, reason = errors.code_of(error), error.reason
            errors.abort(context, error)
        finally:
            seconds, short = time.monotonic() - start, method.rpartition("/")[2]
            self._metrics.call_ended(short, code.name, seconds)
            fields = {"method": short, "client": name, "code": code.name, "reason": reason}
            level = logging.WARNING if reason else logging.DEBUG
            log("call", level, **fields, peer=context.peer(), seconds=round(seconds, 4))


def _role(method: Any) -> str:
    """No client has the role "unspecified"."""
    role = method.GetOptions().Extensions[access_pb2.required_role]
    return access_pb2.Role.Name(role).removeprefix("ROLE_").lower()
