"""A server as a child process on loopback, for demonstrations, tests and benchmarks."""

import contextlib
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ffmservice.core.errors import FfmError

_START_S = 120.0
_STOP_S = 60.0


@dataclass(frozen=True)
class LaunchedServer:
    process: subprocess.Popen[bytes]
    addresses: dict[str, str]
    """Of "grpc", and of "metrics" and "dicom" if they are on."""
    log: Path

    @property
    def address(self) -> str:
        return self.addresses["grpc"]


@contextlib.contextmanager
def launch(data_dir: Path, settings: Mapping[str, Any] | None = None) -> Iterator[LaunchedServer]:
    """Run `ffm serve` on a free port until the block ends. `settings` are its settings file's."""
    with tempfile.TemporaryDirectory(prefix="ffm-server-") as folder:
        file, log = Path(folder, "server.json"), Path(folder, "server.log")
        values = {"listen": "127.0.0.1:0", "data_dir": data_dir.absolute(), **(settings or {})}
        file.write_text(json.dumps(values, default=str), encoding="utf-8")
        program = "from ffmservice.cli.main import main; main()"
        with log.open("wb") as output:
            process = subprocess.Popen(
                [sys.executable, "-P", "-c", program, "serve", "--settings", file],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=output,
            )
        try:
            yield LaunchedServer(process, _addresses(process, log), log)
        finally:
            process.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(_STOP_S)
            process.kill()
            process.wait()


def _addresses(process: subprocess.Popen[bytes], log: Path) -> dict[str, str]:
    deadline = time.monotonic() + _START_S
    while process.poll() is None and time.monotonic() < deadline:
        for line in log.read_text(encoding="utf-8").splitlines(keepends=True):
            if '"server.listening"' in line and line.endswith("\n"):
                return json.loads(line)["addresses"]
        time.sleep(0.02)
    raise FfmError("SERVER_NOT_STARTED", f"The server did not start: {log.read_text()[-1000:]}")
