"""Runs the commands of docs/tutorial.md, and puts what they print into that page."""

import os
import re
import shlex
import subprocess
import tempfile
import time
from pathlib import Path

from benchmarks.figures import FFM, Figure

PAGE = Path(__file__).resolve().parents[2] / "docs" / "tutorial.md"
_STEP = re.compile(r"(?<=```sh\n)ffm (.*)\n```\n\n```text\n(?s:.*?)(?=```)")


def run():
    start = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        PAGE.write_text(as_printed(Path(folder)), "utf-8")
    yield Figure("The tutorial's commands", time.perf_counter() - start, "s")


def as_printed(folder):
    """The page, with the output of its commands when they run in `folder`."""

    def step(found):
        done = subprocess.run(
            [FFM, *shlex.split(found[1])],
            cwd=folder,
            env=os.environ | {"PYTHONUNBUFFERED": "1", "PYTHONUTF8": "1", "COLUMNS": "100"},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            check=False,
        )
        if done.returncode:
            raise RuntimeError(f"ffm {found[1]} failed:\n{done.stdout}")
        lines = (line for line in done.stdout.splitlines() if "Compiling kernels" not in line)
        printed = "".join(f"{line.rstrip()}\n" for line in lines)
        return f"ffm {found[1]}\n```\n\n```text\n{printed}"

    return _STEP.sub(step, PAGE.read_text("utf-8"))
