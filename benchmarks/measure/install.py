"""`ffm demo` and its PDF outside the checkout, installed as a user would into a new environment.

It needs a package index. The wheel is built from the working tree; the git URL gives HEAD.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from pypdf import PdfReader

from benchmarks.figures import Figure

ROOT = Path(__file__).resolve().parents[2]

# Root writes wherever it likes, unless it gives up the right to.
_OBEYING_PERMISSIONS = (
    [] if os.geteuid() else ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"]
)
_COUNT_WRITABLE = (
    "import os, sys; print(sum(os.access(each[0], os.W_OK) for each in os.walk(sys.prefix)))"
)


def run():
    with tempfile.TemporaryDirectory(prefix="ffm-wheel-") as folder:
        _pip(sys.executable, "wheel", "--no-deps", "--wheel-dir", folder, ROOT)
        (wheel,) = Path(folder).glob("*.whl")
        yield Figure("Wheel", wheel.stat().st_size / 2**20, "MiB")
        yield from _demo("Wheel, read-only install", wheel, read_only=True)
    yield from _demo("Git URL", f"git+{ROOT.as_uri()}", read_only=False)


def _demo(name, requirement, read_only):
    with tempfile.TemporaryDirectory(prefix="ffm-install-") as folder:
        environment, home = Path(folder, "environment"), Path(folder, "home")
        python = environment / "bin" / "python"
        home.mkdir()
        subprocess.run([sys.executable, "-m", "venv", environment], check=True)
        _pip(python, "install", requirement)

        threads = {key: value for key, value in os.environ.items() if key.endswith("_NUM_THREADS")}
        variables = {"PATH": os.defpath, "HOME": str(home), **threads}

        def as_user(*command):
            return subprocess.check_output(
                [*_OBEYING_PERMISSIONS, *command], cwd=home, env=variables
            )

        if read_only:
            subprocess.run(["chmod", "-R", "a-w", environment], check=True)
            writable = int(as_user(python, "-c", _COUNT_WRITABLE))
            yield Figure(f"{name}: folders it can write to", writable, at_most=0)

        start = time.perf_counter()
        found = json.loads(as_user(python.with_name("ffm"), "demo", "--out", "demo", "--json"))
        yield Figure(f"{name}: first `ffm demo`", time.perf_counter() - start, "s")
        yield Figure(f"{name}: measured gain, lower bound", found["interval"][0], at_least=1)
        page = (home / found["files"]["report"]).read_text(encoding="utf-8")
        if found["schedule_digest"] not in page:
            raise RuntimeError("The demo's report is not that of its schedule.")
        plan = (home / found["files"]["report"]).parent
        as_user(python.with_name("ffm"), "report", plan, "--pdf")
        pages = PdfReader(plan / "report.pdf").pages
        if found["schedule_digest"][:12] not in pages[0].extract_text():
            raise RuntimeError("The demo's PDF is not that of its schedule.")
        yield Figure(f"{name}: pages of the PDF", len(pages), at_least=2)


def _pip(python, *arguments):
    subprocess.run([python, "-m", "pip", "--quiet", *arguments], check=True)
