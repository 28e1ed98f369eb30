"""What the report adds to `ffm plan`, and how long after the schedule it is in place."""

import tempfile
import time
from pathlib import Path

from benchmarks import cases
from benchmarks.figures import FFM, Figure, run_process
from ffmservice import load_plan, write_report

_SCANS = [(name, scanner) for name, (_, _, scanner) in cases.CASES.items()]
_SCANS.append(("lung", "diagnostic-ct"))


def run():
    for name, scanner in _SCANS:
        with tempfile.TemporaryDirectory() as folder:
            out = Path(folder, "plan")
            choices = "--roi", cases.CASES[name][1], "--scanner", scanner
            run_process(FFM, "plan", cases.case_path(name), *choices, "--out", out)
            schedule, report = ((out / file).stat() for file in ("schedule.json", "report.html"))
            plan = load_plan(out)
            assert plan.summary  # read now, as `ffm plan` has it in memory
            start = time.process_time()
            write_report(plan, out / "report.html")
            cpu_s = time.process_time() - start
        # A file's ctime is when it was moved into place. Below zero, the schedule had to wait.
        after_s = report.st_ctime - schedule.st_ctime
        yield Figure(f"{name}, {scanner}: report after the schedule", after_s, "s", 0.01, 3)
        yield Figure(f"{name}, {scanner}: drawing", cpu_s, "CPU-s")
        yield Figure(f"{name}, {scanner}: report", report.st_size / 2**20, "MiB")
