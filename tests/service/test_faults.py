"""SIGKILLs of a server with real workers. The benchmark `service_kills` makes 500 without them."""

import contextlib

import pytest

from benchmarks.kills import survive_kills
from tests.service.rig import options, serving


@contextlib.contextmanager
def serve(data_dir):
    with serving(data_dir) as rig:
        yield rig.server.process.pid, rig.server.address


@pytest.mark.slow
@pytest.mark.timeout(1500)
def test_fifty_kills_lose_nothing(tmp_path, thorax):
    kills = {"upload": 26, "planning": 10, "storing": 8, "deleting": 6}
    survive_kills(serve, thorax, options(), tmp_path, kills)
