"""Helpers that tests of every layer share."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
FFM = str(Path(sys.executable).with_name("ffm"))


def unavailable(reason):
    """Skip, unless CI has promised that everything is installed."""
    if os.environ.get("FFM_TESTS_NEED_ALL"):
        pytest.fail(f"CI may not skip: {reason}")
    pytest.skip(reason)


def shared(relative):
    """A file of the public test data beside the checkout."""
    path = ROOT.parent / "shared" / relative
    if not path.exists():
        unavailable(f"../shared/{relative} is not beside this checkout")
    return path


def tool(name):
    return shutil.which(name) or unavailable(f"{name} is not installed")


def module(name):
    try:
        return __import__(name)
    except ImportError:
        return unavailable(f"the Python package {name} is not installed; see `make install-dev`")


def ffm(*arguments, **options):
    """Run the installed command as a user would."""
    command = [FFM, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False, **options)
