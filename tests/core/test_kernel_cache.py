"""A kernel is compiled again when anything that it compiles in has changed."""

import os
import subprocess
import sys

import pytest

KERNEL = """
from ffmservice.core.kernels import kernel
from toy.middle import (
    scaled,
)

@kernel
def outer(x):
    return scaled(x)
"""
MIDDLE = """
from ffmservice.core.kernels import kernel
from . import constants

@kernel
def scaled(x):
    return x * constants.FACTOR
"""
RUN = "from toy.outer import outer; print(outer(2), sum(outer.stats.cache_hits.values()))"


@pytest.mark.slow
def test_an_upgrade_of_an_indirect_import_is_compiled_in(tmp_path):
    package = tmp_path / "toy"
    package.mkdir()
    (package / "outer.py").write_text(KERNEL)
    (package / "middle.py").write_text(MIDDLE)

    def run(factor):
        (package / "constants.py").write_text(f"FACTOR = {factor}\n")
        env = os.environ | {"FFM_CACHE_DIR": str(tmp_path / "cache"), "NUMBA_CACHE_DIR": ""}
        command = [sys.executable, "-B", "-c", RUN]
        return subprocess.check_output(command, cwd=tmp_path, env=env, text=True).split()

    assert run(3) == ["6", "0"]
    assert run(5) == ["10", "0"]
    assert run(3) == ["6", "1"]  # and what is unchanged is not compiled again
