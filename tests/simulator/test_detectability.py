"""The observer's detectability, against the analytic sphere and against very many scans."""

import numpy as np
import pytest

from ffmservice.core.errors import InputError
from ffmservice.reconstruction.fdk import Fdk
from ffmsim.verification.detectability import Sphere, d_prime
from tests.reconstruction.test_fdk import chords, geometry_of

SPHERE = Sphere(np.array([30.0, -20, 1]), 12.0, 1.0)
ORBITS = {
    "short scan": lambda: geometry_of("truebeam-head", rows=10, field_mm=30),
    "helix": lambda: geometry_of("diagnostic-ct", rows=3, field_mm=9, travel_mm=36, pitch=1.5),
}


def test_the_spheres_shadow_is_the_analytic_one():
    geometry = ORBITS["short scan"]().of_views(slice(0, 180, 45)).rebinned(10, 80)
    exact = chords(geometry.rebinned(100, 800), [(SPHERE.center_mm, 6, 1)])
    exact = exact.reshape(4, 10, 10, 80, 10).mean(axis=(2, 4))
    assert np.abs(SPHERE.paths_mm(geometry) - exact).max() < 0.04 * exact.max()


def test_a_speck_smaller_than_a_pixel_keeps_its_volume():
    geometry = ORBITS["short scan"]()
    shadows = Sphere(np.array([3.0, 2, 1]), 0.3, 1.0).paths_mm(geometry).sum(axis=(1, 2))
    volume_mm3 = shadows.mean() * geometry.bin_area_mm2 / 1.5**2
    assert volume_mm3 == pytest.approx(np.pi / 6 * 0.3**3, rel=0.03)


def test_a_template_of_too_many_pixels_is_refused():
    with pytest.raises(InputError, match=r"--pixel-mm of 1\.7 or more"):
        Sphere(SPHERE.center_mm, 100, 1.0).template_points_mm(1.0)


@pytest.mark.slow
@pytest.mark.parametrize("orbit", ORBITS)
def test_a_few_scans_give_the_d_prime_of_many(orbit):
    geometry = ORBITS[orbit]()
    geometry = geometry.rebinned(geometry.shape[1], 64)
    fdk, points_mm = Fdk(geometry), SPHERE.template_points_mm(6.0)
    template = fdk.at(points_mm, SPHERE.paths_mm(geometry))
    noise = np.random.default_rng(0).standard_normal((*geometry.shape, 640), np.float32)
    noise *= 0.02 + 0.015 * np.cos(np.radians(geometry.angle_deg))[:, None, None, None]
    many = template @ fdk.at(points_mm, noise)
    responses = fdk.responses(points_mm, template, noise[..., :16])
    np.testing.assert_allclose(responses.sum(axis=0), many[:16], atol=1e-3 * many.std())
    found = d_prime(template @ template, responses)
    assert found.value == pytest.approx(template @ template / many.std(), rel=0.08)
    assert found.error < 0.04 * found.value
