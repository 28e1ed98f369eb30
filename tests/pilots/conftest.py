"""The lopsided phantom's planning CT, a plan for it, and each kind of pilot of it, shifted."""

import numpy as np
import pytest

from ffmservice.geometry.case import Case, Structure
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.intake.reader import read_case
from ffmservice.planning.planner import plan
from ffmsim.files.patient import write_case, write_ct
from tests.pilots import rig
from tests.pilots.rig import SHIFT_MM, TURN, Scan


@pytest.fixture(scope="session")
def planning_ct(tmp_path_factory):
    """A folder. The PTV and the marked isocentre are at `rig.ISOCENTER`."""
    grid = Grid.centered((36, 42, 52), 5.0, rig.BODY[0])
    sphere = np.linalg.norm(grid.centers_mm() - rig.ISOCENTER, axis=-1) < 20
    structures = (
        Structure("PTV", Volume(sphere.astype(np.float32), grid), role="PTV"),
        Structure("Isocenter", points_mm=(tuple(rig.ISOCENTER),), role="ISOCENTER"),
    )
    case = Case(Volume(rig.hounsfield(grid), grid), rig.PATIENT, structures)
    return write_case(case, tmp_path_factory.mktemp("ct"))


@pytest.fixture(scope="session")
def stored(planning_ct):
    return plan(read_case([planning_ct]), rig.options())


@pytest.fixture(scope="session")
def pilots(tmp_path_factory):
    """A folder for each kind."""
    root, today = tmp_path_factory.mktemp("pilots"), {"AcquisitionDate": "22000101"}
    write_ct(rig.cone_beam(), rig.PATIENT, root / "volume", "CBCT")
    Scan(TURN).write(root / "rt-images", shift_mm=SHIFT_MM)
    Scan(TURN).write_rtk(root / "stack", shift_mm=SHIFT_MM)
    rig.localizer(root / "localizer", False, SHIFT_MM, **today)
    for lateral in (False, True):
        rig.localizer(root / "localizers", lateral, SHIFT_MM, **today)
    return {folder.name: folder for folder in root.iterdir()}
