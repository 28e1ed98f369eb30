"""Work in a fork. Each runs in a process of its own, since a test's has other threads."""

import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2, reason="it would not fork"
)
PRELUDE = """
import os, tempfile, numpy as np
from ffmservice.cli.aside import started_aside
from ffmservice.core.errors import InputError
parent = os.getpid()
"""


def printed(script):
    done = subprocess.run([sys.executable, "-c", PRELUDE + script], capture_output=True, text=True)
    assert not done.stderr
    return done.stdout.split()


def test_progress_and_arrays_arrive_as_they_were_with_their_strides():
    script = """
def work(progress):
    progress("Reading", 0.5)
    whole = np.arange(120, dtype=np.float32).reshape(4, 5, 6)
    views = whole, whole.T, whole[::-1, 1:4, ::-2], whole.transpose(1, 0, 2)
    return os.getpid(), *views, np.broadcast_to(whole[0], (2, 5, 6))
with started_aside(work) as wait:
    pid, *theirs = wait(print)
ours = work(lambda *_: None)[1:]
same = [np.array_equal(a, b) and a.strides == b.strides for a, b in zip(ours, theirs)]
print(pid != parent, all(same))
"""
    assert printed(script) == ["Reading", "0.5", "True", "True"]


def test_a_refusal_keeps_its_reason_and_the_work_of_a_dead_fork_is_done_here():
    script = """
def refuse(progress):
    raise InputError("CT_EMPTY" if os.getpid() != parent else "HERE", "No.")
try:
    with started_aside(refuse) as wait:
        wait(print)
except InputError as error:
    print(error.reason)
with started_aside(lambda _: "here" if os.getpid() == parent else os._exit(9)) as wait:
    print(wait(print))
"""
    assert printed(script) == ["CT_EMPTY", "here"]


def test_leaving_early_stops_the_work_and_lets_it_clean_up(tmp_path):
    script = f"""
def endless(progress):
    with tempfile.TemporaryDirectory(dir={str(tmp_path)!r}):
        while True:
            progress("Reading", 0)
def cancel(stage, done):
    print(len(os.listdir({str(tmp_path)!r})))
    raise KeyboardInterrupt
try:
    with started_aside(endless) as wait:
        wait(cancel)
except KeyboardInterrupt:
    print(len(os.listdir({str(tmp_path)!r})))
"""
    assert printed(script) == ["1", "0"]


def test_reading_and_preparing_a_case_need_neither_numba_nor_scipy():
    """The planner waits for the fork, and those two take as long to import as its work."""
    script = """
import sys, ffmservice.cli.local_plan, ffmservice.intake.reader, ffmservice.planning.prepare
print({"numba", "scipy"} & set(sys.modules))
"""
    assert printed(script) == ["set()"]
