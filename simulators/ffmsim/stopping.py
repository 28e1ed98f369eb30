"""How the simulator's servers are told to end."""

import os
import signal
import threading
from collections.abc import Callable


def wait_for_stop(until_eof: bool, ready: Callable[[], None]) -> None:
    """Call `ready`, and return at a signal or, with `until_eof`, when standard input closes."""
    done = threading.Event()

    def await_eof() -> None:
        while os.read(0, 4096):
            pass
        done.set()

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: done.set())
    if until_eof:
        threading.Thread(target=await_eof, daemon=True).start()
    ready()
    while not done.wait(0.5):  # a signal that lands on one of gRPC's threads wakes nobody
        pass
