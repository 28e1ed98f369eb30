"""Telling the user that a long wait is for kernels that the cache lacks."""

import contextlib
from collections.abc import Iterator

from numba.core import event

from ffmservice.core.progress import Progress

COMPILING = "Compiling kernels, this once"


class _Watcher(event.Listener):  # type: ignore[misc]
    """Numba compiles one kernel at a time, with those that it calls, on whichever thread."""

    def __init__(self, progress: Progress) -> None:
        self._progress, self._depth, self._stage, self._done = progress, 0, "Starting", 0.0
        self._failure: Exception | None = None

    def report(self, stage: str, done: float) -> None:
        if self._failure:
            raise self._failure
        self._stage, self._done = stage, done
        self._progress(COMPILING if self._depth else stage, done)

    def on_start(self, _: object) -> None:
        self._nest(1)

    def on_end(self, _: object) -> None:
        self._nest(-1)

    def _nest(self, change: int) -> None:
        self._depth = max(0, self._depth + change)
        try:
            self.report(self._stage, self._done)
        except Exception as failure:  # a cancel must not unwind the compiler
            self._failure = failure


@contextlib.contextmanager
def showing_compilation(progress: Progress) -> Iterator[Progress]:
    """`progress`, with the stage `COMPILING` while any kernel of this process is compiled."""
    watcher = _Watcher(progress)
    with event.install_listener("numba:compile", watcher):
        yield watcher.report
