"""Forced detection, against formulas, analogue transport and another code's figures."""

import json

import numpy as np
import pytest
import xraylib

from ffmservice.core.errors import InputError
from ffmservice.dose.phantom_run import run_phantom_file
from ffmservice.physics.materials import WATER
from tests.dose.test_dose_commands import scene
from tests.dose.test_transport import H2O, LEAD, run
from tests.support import ffm


def detector(distance_mm, size_mm, pixels):
    return {"distance_mm": distance_mm, "size_mm": size_mm, "pixels": pixels}


@pytest.mark.parametrize(("length_mm", "expected"), [(100, (0.84, 0.54)), (298, (2.38, 1.41))])
def test_scatter_over_primary_behind_a_cylinder(length_mm, expected):
    y, x = (np.indices((80, 80)) - 39.5) * 4
    found = run(
        (np.hypot(x, y) < 160)[None].astype(int),
        70.0,
        voxel_mm=(600, 4, 4),
        source_mm=(0, -1000, 0),
        field_mm=(397 / 1.5, length_mm / 1.5),
        photons=400_000,
        detector=detector(1500, (250, 50), (5, 1)),
    )
    ratio = np.divide(found.scatter_ev, found.primary_ev)[0]
    assert (ratio[2], ratio[[0, 4]].mean()) == pytest.approx(expected, rel=0.1)


def test_a_small_cube_scatters_once_as_its_cross_sections_say():
    found = run(
        np.ones((1, 1, 1), int),
        voxel_mm=(1, 1, 1),
        field_mm=(0, 0),
        photons=2_000_000,
        detector=detector(900, (700, 2), (7, 1)),
    )
    across_mm = np.arange(50.5, 350)
    angles = np.arctan(across_mm / 300)

    def ev_per_sr(angle):
        compton, rayleigh = (
            WATER.coefficient_per_mm(lambda z, kev, kind=kind: kind(z, kev, angle), 60.0)
            for kind in (xraylib.DCS_Compt, xraylib.DCS_Rayl)
        )
        return 1000 * (compton * xraylib.ComptonEnergy(60.0, angle) + rayleigh * 60)

    passed = np.exp(-WATER.attenuation_per_mm(60.0))
    once = [ev_per_sr(angle) * passed * 2 * np.cos(angle) ** 3 / 300**2 for angle in angles]
    expected, scatter_ev = np.reshape(once, (3, 100)).sum(axis=1), np.array(found.scatter_ev[0])
    np.testing.assert_allclose((scatter_ev[4:] + scatter_ev[2::-1]) / 2, expected, rtol=0.04)
    np.testing.assert_allclose(found.primary_ev[0], np.eye(7)[3] * 60e3 * passed, rtol=1e-4)


@pytest.mark.parametrize(
    "target",
    [H2O, {"density_g_cm3": 0.04, "mass_fractions": {"Gd": 1}}],
    ids=["water", "fluorescent"],
)
def test_the_detector_gets_what_a_black_plate_in_its_place_absorbs(target):
    labels = np.zeros((20, 16, 20), int)
    labels[5:15, :8, 3:14], labels[:, -1] = 1, 2
    found = run(
        labels,
        materials={1: target, 2: LEAD},
        field_mm=(60, 30),
        photons=150_000,
        detector=detector(670, (200, 200), (4, 3)),
    )
    primary, scatter = np.sum(found.primary_ev), np.sum(found.scatter_ev)
    assert scatter > 0.2 * primary
    # Lead sends back about a hundredth.
    assert found.ev_per_photon[2] - primary == pytest.approx(scatter, rel=0.05)


def test_rows_run_along_z_and_an_open_field_keeps_its_energy():
    labels = np.zeros((2, 1, 2), int)
    sizes = {"voxel_mm": (100, 10, 100), "detector": detector(1200, (300, 500), (2, 4))}
    assert np.sum(run(labels, **sizes).primary_ev) == pytest.approx(60e3, rel=1e-4)
    labels[1, 0, 0] = 2
    shaded = np.array(run(labels, **sizes).primary_ev)
    np.testing.assert_allclose(shaded / 15e3, [[0, 0], [1, 1], [0, 1], [0, 0]], atol=1e-3)


def test_ffm_dose_prints_the_detector_only_if_there_is_one(tmp_path):
    plain = run_phantom_file(scene(tmp_path))
    result = json.loads(
        ffm("dose", scene(tmp_path, detector=detector(900, (90, 40), (3, 2)))).stdout
    )
    assert np.shape(result["primary_ev"]) == np.shape(result["scatter_ev"]) == (2, 3)
    assert result["ev_per_photon"]["3"] == plain.ev_per_photon[3]
    assert "scatter_ev" not in json.loads(ffm("dose", scene(tmp_path, photons=10)).stdout)


@pytest.mark.parametrize(
    ("panel", "message"),
    [
        (detector(0, (9, 9), (1, 1)), "distance_mm"),
        (detector(900, (9, 0), (1, 1)), "size_mm"),
        (detector(900, (9, 9), (0, 1)), "pixels"),
        (detector(900, (9, 9), (10**5, 10**5)), "larger ones"),
    ],
)
def test_a_bad_detector_is_refused(tmp_path, panel, message):
    with pytest.raises(InputError, match=message):
        run_phantom_file(scene(tmp_path, detector=panel))
