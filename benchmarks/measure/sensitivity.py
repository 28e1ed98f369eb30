"""How the sensitivity map of real patients fares when their contours are withheld."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from benchmarks.figures import SHARED, Figure
from ffmservice.core.arrays import Array
from ffmservice.dose.organs.sensitivity import Sensitivity, build_sensitivity
from ffmservice.geometry.case import AIR_HU, Case
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.geometry.resampling import resample
from ffmservice.intake.reader import read_case
from ffmservice.physics.hounsfield import read_hounsfield_table

_ORGANS = {
    "lung-xio-002": ("lungs", "heart", "oesophagus"),
    "abdomen-mim-planct": ("lungs", "stomach"),
}


def run() -> Iterator[Figure]:
    for name, organs in _ORGANS.items():
        case = read_case([SHARED / "dicom" / f"{name}.zip"])
        grid = Grid.enclosing(case.ct.grid.corners_mm(), 4.0, case.ct.grid.axes)
        hu = Volume(resample(case.ct, grid, AIR_HU), grid)
        drawn, bare = _build(case, hu), _build(replace(case, structures=()), hu)
        for label, found in (("with", drawn), ("without", bare)):
            msv = float(np.sum(found.effective_sv_per_j * found.mass_kg, dtype=float))
            yield Figure(f"{name}: 1 mGy all over the scan, {label} contours", msv, "mSv")
        for organ in organs:
            miss = np.linalg.norm(_center_mm(drawn, organ, grid) - _center_mm(bare, organ, grid))
            yield Figure(f"{name}: {organ} without a contour, centre off by", float(miss), "mm")


def _build(case: Case, hu: Volume) -> Sensitivity:
    table = read_hounsfield_table()
    return build_sensitivity(
        case, hu, table, sex=None, tissues={}, structure_weights={}, absolute=False
    )


def _center_mm(found: Sensitivity, name: str, grid: Grid) -> Array:
    organ = found.organs[name]
    points_mm = grid.centers_mm().reshape(-1, 3)[organ.voxels]
    shares = organ.gy_per_j * found.mass_kg.ravel()[organ.voxels]
    return np.asarray(np.average(points_mm, axis=0, weights=shares))
