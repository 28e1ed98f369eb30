"""What the wheel holds. `python -m benchmarks install` installs it and runs the demo."""

import ast
import configparser
import email
import pkgutil
import subprocess
import sys
import zipfile
from importlib.metadata import packages_distributions

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.support import ROOT, module

PACKAGES = {"ffmservice": ROOT, "ffmsim": ROOT / "simulators"}


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """Its files, by name."""
    module("hatchling")
    folder = tmp_path_factory.mktemp("wheel")
    build = [sys.executable, "-m", "hatchling", "build", "--target=wheel", f"--directory={folder}"]
    subprocess.run(build, cwd=ROOT, check=True)
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def metadata(wheel, name):
    return next(wheel[path] for path in wheel if path.endswith(f".dist-info/{name}")).decode()


def test_it_holds_both_packages_with_their_data_and_nothing_else(wheel):
    sources = {
        path.relative_to(parent).as_posix()
        for package, parent in PACKAGES.items()
        for path in (parent / package).rglob("[!.]*")
        if path.is_file() and "__pycache__" not in path.parts
    }
    assert {name for name in wheel if ".dist-info/" not in name} == sources
    assert {"ffmservice/py.typed", "ffmservice/report/assets/page.html"} <= sources


def test_every_entry_point_is_in_it(wheel):
    groups = configparser.ConfigParser()
    groups.read_string(metadata(wheel, "entry_points.txt"))
    assert "ffm" in groups["console_scripts"]
    assert "demo" in groups["ffmservice.commands"]
    for target in (target for group in groups.values() for target in group.values()):
        assert target.partition(":")[0].replace(".", "/") + ".py" in wheel
        assert callable(pkgutil.resolve_name(target))


def test_it_imports_only_what_it_requires(wheel):
    """The tests' own environment holds more than a user's, and would hide a missing package."""
    lines = email.message_from_string(metadata(wheel, "METADATA")).get_all("Requires-Dist")
    required = {
        canonicalize_name(name)
        for each in map(Requirement, lines)
        if not each.marker or each.marker.evaluate({"extra": "dask"})
        for name in (each.name, *each.extras)  # dask[distributed] brings distributed
    }
    imported = set()
    for name in (name for name in wheel if name.endswith(".py")):
        for node in ast.walk(ast.parse(wheel[name])):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module.partition(".")[0])
    providers = packages_distributions()
    undeclared = {
        name
        for name in imported - sys.stdlib_module_names - set(PACKAGES)
        if required.isdisjoint(map(canonicalize_name, providers.get(name, ())))
    }
    assert undeclared == set()
