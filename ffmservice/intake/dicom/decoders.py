"""Decoding compressed frames in child processes.

GDCM and OpenJPEG abort or crash on some damaged frames. In a child, that costs one error message
rather than the command or the server's worker.
"""

import contextlib
import os
import pickle
import queue
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

from ffmservice.core.arrays import Array

_idle: "queue.SimpleQueue[subprocess.Popen[bytes]]" = queue.SimpleQueue()


def decode_frame(syntax: str, frame: bytes, options: dict[str, Any]) -> Array | None:
    """[rows, columns], or None if the frame cannot be decoded. Threads may call it at once."""
    try:
        child = _idle.get_nowait()
    except queue.Empty:
        child = _start()
    pixels = None
    try:
        with contextlib.suppress(OSError, ValueError):
            pixels = _ask(child, syntax, frame, options)
    finally:
        if pixels is None:
            _stop(child)
        else:
            _idle.put(child)
    return pixels


def stop_idle_decoders() -> None:
    with contextlib.suppress(queue.Empty):
        while True:
            _stop(_idle.get_nowait())


def _start() -> "subprocess.Popen[bytes]":
    return subprocess.Popen(
        [sys.executable, "-P", str(Path(__file__).with_name("decoder_child.py"))],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
    )


def _ask(
    child: "subprocess.Popen[bytes]", syntax: str, frame: bytes, options: dict[str, Any]
) -> Array | None:
    assert child.stdin and child.stdout
    pickle.dump((syntax, frame, options), child.stdin)
    child.stdin.flush()
    line = child.stdout.readline(8)
    if not re.fullmatch(rb"[<>|][iu][1248]\n", line):
        return None
    dtype, shape = np.dtype(line.decode().strip()), (options["rows"], options["columns"])
    data = child.stdout.read(shape[0] * shape[1] * dtype.itemsize)
    return np.frombuffer(data, dtype).reshape(shape)


def _stop(child: "subprocess.Popen[bytes]") -> None:
    child.kill()
    for pipe in (child.stdin, child.stdout):
        with contextlib.suppress(OSError):
            assert pipe
            pipe.close()
    child.wait()
