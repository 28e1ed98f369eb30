"""Sharing the streams among clients. Each holds a thread, and some must stay free for a stop."""

import contextlib
import threading
import time
from collections import Counter
from collections.abc import Iterator
from typing import Any

import grpc

from ffmservice.core.errors import FfmError


class Streams:
    def __init__(self, most: int, pause_s: float) -> None:
        self._most, self._pause_s = most, pause_s
        self._lock = threading.Lock()
        self._held: Counter[str] = Counter()
        self._sending_since: dict[grpc.ServicerContext, float] = {}

    @contextlib.contextmanager
    def hold(self, client: str) -> Iterator[None]:
        """A client gets another only while it has fewer than are free, so none can take all."""
        with self._lock:
            if self._held[client] >= self._most - self._held.total():
                raise FfmError("TOO_MANY_STREAMS", "The server is busy. Try again soon.")
            self._held[client] += 1
        try:
            yield
        finally:
            with self._lock:
                self._held -= Counter([client])

    def watched(self, answers: Iterator[Any], context: grpc.ServicerContext) -> Iterator[Any]:
        """`answers`, with a note of how long the client takes to accept each."""
        for answer in answers:
            self._sending_since[context] = time.monotonic()
            try:
                yield answer
            finally:
                del self._sending_since[context]

    def drop_unread(self) -> None:
        """Cancel the calls whose client has taken nothing for the length of a pause."""
        for context, since in self._sending_since.copy().items():
            if time.monotonic() - since > self._pause_s:
                context.cancel()
