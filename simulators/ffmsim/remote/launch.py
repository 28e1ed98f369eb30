"""The simulated scanner as a child process, for demos and tests."""

import contextlib
import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator

from ffmservice.core.errors import FfmError


@contextlib.contextmanager
def launch_scanner(*arguments: object) -> Iterator[str]:
    """The address of `ffm simulate serve ARGUMENTS`, which runs until the block ends."""
    command = [sys.executable, "-P", "-c", "from ffmservice.cli.main import main; main()"]
    command += ["simulate", "serve", "--listen", "127.0.0.1:0", "--json", "--until-eof"]
    command += map(str, arguments)
    pipe = subprocess.PIPE
    with (
        tempfile.TemporaryFile("w+", errors="replace") as log,
        subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=log) as process,
    ):
        try:
            if not (line := process.stdout and process.stdout.readline()):
                log.seek(0)
                raise FfmError("SCANNER_FAILED", f"The scanner did not start: {log.read()[-1000:]}")
            yield json.loads(line)["address"]
        finally:
            process.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(10)
            process.kill()
