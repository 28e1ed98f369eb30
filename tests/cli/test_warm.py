"""With an empty cache."""

import os
import subprocess

import pytest

from ffmsim.files.patient import write_case
from tests.planning.rig import thorax
from tests.support import FFM, ffm


@pytest.mark.slow
def test_a_plan_says_that_it_compiles_and_after_ffm_warm_none_has_to(tmp_path):
    cache, out = tmp_path / "cache", tmp_path / "plan"
    env = os.environ | {"FFM_CACHE_DIR": str(cache), "NUMBA_CACHE_DIR": ""}
    (tmp_path / "ct").mkdir()
    command = "plan", write_case(thorax(), tmp_path / "ct"), "--roi", "PTV", "--voxel-mm", "40"
    first = [FFM, *command, "--scanner", "truebeam-thorax", "--out", out]
    with subprocess.Popen(first, env=env, stderr=subprocess.PIPE, text=True) as process:
        told = process.stderr.readline()
        process.kill()
    assert "Compiling" in told and "ffm warm" in told

    assert ffm("warm", env=env).returncode == 0
    filled = sorted(cache.rglob("*"))
    for flags in (
        ("--scanner", "xvi-chest", "--device", "none", "--search-protocol"),
        ("--scanner", "truebeam-pelvis", "--refine"),
    ):
        done = ffm(*command, *flags, "--out", out, "--overwrite", env=env)
        assert done.returncode == 0 and "Compiling" not in done.stderr, done.stderr
    assert sorted(cache.rglob("*")) == filled
