"""An adult of ellipsoids and cylinders, with the top of the head at z = 0."""

import functools

import numpy as np

from ffmservice.dose.organs.sensitivity import build_sensitivity
from ffmservice.geometry.case import Case, Patient, Structure
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.physics.hounsfield import read_hounsfield_table

TABLE = read_hounsfield_table()
VOXEL_MM = (10.0, 5.0, 5.0)
GRID = Grid.centered((180, 64, 96), VOXEL_MM, (0, 10, -880))
Z, Y, X = (
    GRID.to_patient((0, 0, 0))[2 - axis] + VOXEL_MM[axis] * index
    for axis, index in enumerate(np.indices(GRID.shape, sparse=True))
)


def ellipsoid(center, radii):
    return sum(((at - c) / r) ** 2 for at, c, r in zip((X, Y, Z), center, radii, strict=True)) <= 1


def column(x, y, radii, top, bottom):
    section = ((X - x) / radii[0]) ** 2 + ((Y - y) / radii[1]) ** 2 <= 1
    return section & (top > Z) & (bottom < Z)


BODY = (
    ellipsoid((0, 0, -110), (75, 95, 110))
    | column(0, 10, (55, 55), -180, -290)
    | column(0, 0, (170, 110), -270, -940)
    | column(80, 0, (70, 70), -930, -1755)
    | column(-80, 0, (70, 70), -930, -1755)
)
ORGANS = {
    "Lung_L": ellipsoid((80, 5, -410), (58, 75, 120)),
    "Lung_R": ellipsoid((-80, 5, -410), (58, 75, 120)),
    "Liver": ellipsoid((-60, -10, -585), (85, 65, 55)),
    "Stomach": ellipsoid((80, -30, -580), (40, 35, 45)),
    "Bladder": ellipsoid((0, -45, -840), (40, 35, 30)),
    "Rectum": column(0, 40, (15, 15), -800, -900),
    "Pacemaker": ellipsoid((60, -90, -330), (20, 8, 20)),
}
BONE = (
    (ellipsoid((0, 0, -110), (70, 90, 105)) & ~ellipsoid((0, 0, -110), (60, 80, 95)))
    | column(0, 60, (20, 20), -270, -790)
    | column(90, 0, (25, 35), -760, -900)
    | column(-90, 0, (25, 35), -760, -900)
    | column(80, 0, (15, 15), -900, -1750)
    | column(-80, 0, (15, 15), -900, -1750)
)
HU = np.select([BONE, ORGANS["Lung_L"] | ORGANS["Lung_R"], BODY], [400, -750, 30], -1000).astype(
    np.float32
)


def between(values, top, bottom):
    keep = ((top > Z) & (bottom < Z)) & np.ones(GRID.shape, bool)
    return Volume(values, GRID).cropped(keep)


def structure(name, mask, role=""):
    return Structure(name, Volume(mask.astype(np.float32), GRID).cropped(mask), role=role)


def manikin(names=(), top=-200, bottom=-700, hu=HU, extra=(), sex="male", **fields):
    """A scan from `top` to `bottom`, with contours that end where it does."""
    scanned = (top > Z) & (bottom < Z)
    structures = [structure(name, ORGANS[name] & scanned) for name in names]
    patient = Patient(sex=sex, position="HFS")
    return Case(between(hu, top, bottom), patient, (*structures, *extra), **fields)


def build(case, hu=None, sex=None, tissues=(), weights=(), absolute=False):
    return build_sensitivity(
        case,
        hu or case.ct,
        TABLE,
        sex=sex,
        tissues=dict(tissues),
        structure_weights=dict(weights),
        absolute=absolute,
    )


@functools.cache
def plain(names=(), top=-200, bottom=-700):
    """The map of an unchanged manikin, which many tests share and none may alter."""
    return build(manikin(names, top, bottom))
