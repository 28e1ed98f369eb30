"""Body models from localizers, against the bodies that cast them."""

import numpy as np
import pytest

from ffmservice.core.errors import InputError
from ffmservice.geometry.grid import Grid
from ffmservice.geometry.resampling import resample
from ffmservice.intake.reader import read_case
from ffmservice.intake.selection import Selection
from tests import support
from tests.pilots import rig

SLAB = Grid.centered((20, 60, 70), 4.0, rig.BODY[0])


def read(*inputs, **settings):
    return read_case(inputs, Selection(pilot=settings))


def overlap(one, other):
    """Dice's coefficient of two bodies, from their HU."""
    one, other = one > -500, other > -500
    return 2 * (one & other).sum() / (one.sum() + other.sum())


@pytest.mark.parametrize(
    ("views", "settings", "least_overlap", "mass_error"),
    [
        ((False, True), {"water_mm_per_unit": 1 / 7}, 0.95, 0.03),
        ((False, True), {}, 0.95, 0.1),
        ((False,), {"water_mm_per_unit": 1 / 7}, 0.9, 0.03),
        ((True,), {"water_mm_per_unit": 1 / 7}, 0.9, 0.03),
        ((False,), {}, 0.88, 0.15),
    ],
    ids=["two", "two without a unit", "frontal", "lateral", "frontal without a unit"],
)
def test_the_model_has_the_shape_and_mass_of_the_body(
    tmp_path, views, settings, least_overlap, mass_error
):
    for lateral in views:
        rig.localizer(tmp_path, lateral)
    case = read(tmp_path, **settings)
    model, truth = resample(case.ct, SLAB, -1000), rig.hounsfield(SLAB)
    assert overlap(model, truth) > least_overlap
    assert (model + 1000).sum() == pytest.approx((truth + 1000).sum(), rel=mass_error)
    assert rig.warned(case.warnings, "body model")
    assert rig.warned(case.warnings, "water_mm_per_unit=") == (not settings)


def test_two_views_put_a_cavity_on_its_own_side(pilots):
    cavity, middle = np.add(rig.CAVITY[0], rig.SHIFT_MM), rig.BODY[0] + rig.SHIFT_MM
    ct = read(pilots["localizers"]).ct
    for axis in np.eye(3):
        mirrored = cavity - 2 * ((cavity - middle) @ axis) * axis
        assert rig.mean_hu(ct, cavity) < rig.mean_hu(ct, mirrored) - 100


def test_a_real_localizer_shows_its_own_series_in_place():
    files = support.shared("dicom/localizer-philips-phantom.zip")
    case = read(files, kind="localizers", align="always")
    assert case.pilot.kind == "localizers" and "planning_ct" in case.input_digests
    assert case.pilot.exposures and not rig.warned(case.warnings, "matches no place")
    plain = read(files)
    assert plain.pilot.kind == "ct" and not rig.warned(plain.warnings, "localizer")
    middles = (each.ct.grid.corners_mm().mean(axis=0) for each in (case, plain))
    assert np.linalg.norm(np.subtract(*middles)) < 3


def test_undated_localizers_beside_a_ct_are_not_dropped_in_silence(tmp_path, planning_ct):
    case = read(planning_ct, rig.localizer(tmp_path, False))
    assert case.pilot.kind == "ct" and rig.warned(case.warnings, "kind=localizers")
    assert read(planning_ct, tmp_path, kind="localizers").pilot.kind == "localizers"


def test_a_charge_without_the_beams_width_asks_for_it(tmp_path):
    rig.localizer(tmp_path, False, TotalCollimationWidth=None)
    assert read(tmp_path).pilot.dose_unknown
    with pytest.raises(InputError, match="--pilot-set collimation_mm="):
        read(tmp_path, mas=20)
    assert read(tmp_path, mas=20, collimation_mm=2.5).pilot.exposures


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"units_per_mm": 0}, "NO_PATIENT"),
        ({"ImageOrientationPatient": [0.6, 0.8, 0, 0, 0, -1]}, "LOCALIZER_OBLIQUE"),
        ({"ImagePositionPatient": [12, -229, 900]}, "LOCALIZERS_APART"),
        ({"PatientID": "P2"}, "DIFFERENT_PATIENTS"),
    ],
)
def test_a_second_view_that_does_not_fit_is_refused(tmp_path, changes, reason):
    rig.localizer(rig.localizer(tmp_path, False), True, **changes)
    with pytest.raises(InputError) as caught:
        read(tmp_path)
    assert caught.value.reason == reason
