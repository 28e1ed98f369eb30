"""A simulated controller as a child process, for demos and tests."""

import contextlib
import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ffmservice.core.errors import FfmError


@dataclass(frozen=True)
class RunningController:
    address: str
    process: "subprocess.Popen[str]"


@contextlib.contextmanager
def launch_controller(
    device: str, *flags: object, settings: Mapping[str, Any] | None = None
) -> Iterator[RunningController]:
    """Run `ffm controller DEVICE FLAGS` on a free port of loopback, in the instant mode.

    The process ends with the `with` block, or if this one dies.

    Args:
        device: The name of an installed device.
        *flags: More of the command's flags, which can override the port and the mode.
        settings: The keys of the device's settings file.

    Yields:
        The controller's `address` and `process`.

    Raises:
        FfmError: It did not start (CONTROLLER_FAILED).
    """
    with tempfile.TemporaryDirectory(prefix="ffm-controller-") as folder:
        settings_file, log = Path(folder, "settings.json"), Path(folder, "log")
        settings_file.write_text(json.dumps(settings or {}), encoding="utf-8")
        defaults = ["--listen", "127.0.0.1:0", "--speed", "inf", "--state-dir", folder]
        defaults += ["--device-settings", str(settings_file), "--json", "--until-eof"]
        command = [
            sys.executable,
            "-P",
            "-m",
            "ffmsim.controllers",
            device,
            *defaults,
            *map(str, flags),
        ]
        pipe = subprocess.PIPE
        with (
            log.open("w") as errors,
            subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=errors, text=True) as process,
        ):
            try:
                line = process.stdout.readline() if process.stdout else ""
                if not line:
                    said = log.read_text(errors="replace").strip()[-1000:]
                    raise FfmError("CONTROLLER_FAILED", f"The controller did not start: {said}")
                yield RunningController(json.loads(line)["address"], process)
            finally:
                process.terminate()
                try:
                    process.wait(10)
                except subprocess.TimeoutExpired:
                    process.kill()
