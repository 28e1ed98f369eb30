"""What Windows lacks is hidden from every process, and the commands still work."""

import json
import os

import pytest

from tests.service.rig import options, serving
from tests.support import ffm

HIDING = """
import os, sys
sys.modules["fcntl"] = sys.modules["resource"] = None
del os.nice
"""


@pytest.mark.slow
def test_plan_batch_and_serve_need_no_fcntl(thorax, planned, tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(HIDING)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    (tmp_path / "options.toml").write_text("voxel_mm = 30\nscatter = false")
    (tmp_path / "cohort.csv").write_text(f"name,input\nonly,{thorax}")
    flags = "--options", tmp_path / "options.toml", "--scanner", "truebeam-thorax", "--roi", "PTV"
    for command, source, folder in (
        ("plan", thorax, "plan"),
        ("batch", tmp_path / "cohort.csv", "batch/only"),
    ):
        result = ffm(command, source, *flags, "--out", tmp_path / command)
        assert result.returncode == 0, result.stderr
        schedule = json.loads((tmp_path / folder / "schedule.json").read_text())
        assert schedule["digest"] == planned.plan.schedule_digest

    with serving(tmp_path / "data") as rig:
        made = rig.client.plan_files(thorax, options(), tmp_path / "served")
        second = ffm("serve", "--listen", "127.0.0.1:0", "--data-dir", rig.data_dir, timeout=120)
        assert second.returncode == 2 and "Another server is using" in second.stderr
        rig.kill()
    with serving(rig.data_dir) as rig:  # the lock of the dead server does not hold
        assert rig.client.get_plan(made.id).schedule_digest == planned.plan.schedule_digest
