import numpy as np
import pytest
import xraylib

from benchmarks import tg195
from ffmservice.core.errors import CancelledError
from ffmservice.dose.interactions import absorption_per_mm
from ffmservice.dose.phantom_run import PhantomRun, run_phantom
from ffmservice.dose.transport import Phantom
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.physics.materials import WATER, material
from ffmservice.physics.spectrum import Spectrum, read_spectrum
from tests.support import shared

H2O = {"density_g_cm3": 1, "mass_fractions": {"H2O": 1}}
LEAD = {"density_g_cm3": 11.35, "mass_fractions": {"Pb": 1}}


def run(labels, kev=60.0, progress=lambda stage, done: None, **changes):
    scene = {
        "labels": "",
        "voxel_mm": (10, 10, 10),
        "materials": {1: H2O, 2: LEAD},
        "spectrum": kev,
        "source_mm": (0, -600, 0),
        "field_mm": (100, 100),
        "photons": 20000,
    }
    spectrum = Spectrum(np.array([kev]), np.ones(1))
    return run_phantom(PhantomRun.parse(scene | changes), labels, spectrum, progress)


def pencil(phantom, kev, count, direction=(1.0, 0, 0)):
    directions = np.tile(direction, (count, 1))
    return phantom.transport(
        -900 * directions, directions, np.full(count, kev), np.random.default_rng(0)
    )


@pytest.mark.parametrize("column", range(4))
def test_tg195_case_4(column):
    name, beam_mm = tg195.COLUMNS[column]
    spectrum = tg195.MONOENERGETIC
    if name == "120 kVp":
        spectrum = read_spectrum(shared("facts/tg195-w-al-120kvp.csv"))
    for row, (ev, error) in tg195.simulate(spectrum, beam_mm, 1_500_000).items():
        reference = tg195.REFERENCE[row][column]
        assert abs(ev - reference) < 0.03 * reference + 3 * error, row


def test_energy_is_conserved():
    result = run(np.random.default_rng(0).choice(3, (12, 12, 12), p=(0.2, 0.79, 0.01)), kev=110.0)
    absorbed = sum(result.ev_per_photon.values())
    assert 0.2 < absorbed / 110e3 < 0.9
    assert absorbed + result.escaped_ev_per_photon == pytest.approx(110e3, rel=1e-12)


def test_the_thread_count_changes_nothing_and_the_seed_does(monkeypatch):
    results = []
    for threads, seed in (("1", 0), ("3", 0), ("3", 1)):
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        results.append(run(np.ones((10, 10, 10), int), seed=seed))
    assert results[0] == results[1] != results[2]


def test_standard_errors_match_the_spread_between_seeds():
    runs = [run(np.ones((8, 8, 8), int), photons=3000, seed=seed) for seed in range(30)]
    spread = np.std([one.ev_per_photon[1] for one in runs], ddof=1)
    assert np.mean([one.standard_error[1] for one in runs]) == pytest.approx(spread, rel=0.35)


@pytest.mark.parametrize("direction", [(1.0, 0, 0), (-1.0, 0, 0), (0.8, -0.36, 0.48)])
def test_first_collisions_follow_the_exponential_law_through_layers(direction):
    layers = np.zeros(100, np.uint8)
    layers[10:40], layers[55], layers[70:90] = 1, 2, 1
    media = Volume(np.tile(layers, (30, 30, 1)), Grid.centered((30, 30, 100), (9, 9, 1)))
    iron = material("Fe")
    phantom = Phantom(media, [WATER, iron], np.array([0, 0, 1]), np.array([0, 1, 7.0]), 60)
    found = pencil(phantom, 60.0, 200_000, direction)
    per_mm = np.array([0, WATER.attenuation_per_mm(60), iron.attenuation_per_mm(60)])
    per_mm[2] *= 7 / iron.density_g_cm3
    order = slice(None, None, int(np.sign(direction[0])))
    passed = np.exp(-np.cumsum(per_mm[layers][order] / abs(direction[0])))
    collided = np.bincount(found.voxel[found.first] % 100, minlength=100)[order].cumsum() / 200_000
    assert collided == pytest.approx(1 - passed, abs=0.004)


@pytest.mark.parametrize(("kev", "nist_cm2_per_g"), [(30, 0.1557), (60, 0.03190), (100, 0.02546)])
def test_first_collisions_absorb_what_nist_tabulates_for_water(kev, nist_cm2_per_g):
    assert 10 * absorption_per_mm(WATER, np.array([kev])) == pytest.approx(nist_cm2_per_g, rel=0.01)
    media = Volume(np.zeros((1, 1, 1), np.uint8), Grid.centered((1, 1, 1), (1, 1, 1000)))
    found = pencil(Phantom(media, [WATER], np.zeros(1, int), np.ones(1), kev), kev, 300_000)
    share = found.absorbed_kev[found.first].mean() / kev
    assert 10 * share * WATER.attenuation_per_mm(kev) == pytest.approx(nist_cm2_per_g, rel=0.015)


def test_lead_fluoresces_only_above_its_k_edge():
    media = Volume(np.zeros((1, 1, 1), np.uint8), Grid.centered((1, 1, 1), (20, 20, 20)))
    phantom = Phantom(media, [material("Pb")], np.zeros(1, int), np.array([11.35]), 100)

    def share_of_k_alpha(kev):
        found = pencil(phantom, kev, 20000)
        kept = (found.incident_kev - found.absorbed_kev)[found.first]
        return np.isclose(kept, xraylib.LineEnergy(82, xraylib.KA_LINE), rtol=1e-9).mean()

    expected = xraylib.CS_FluorLine_Kissel(82, xraylib.KA_LINE, 100) / xraylib.CS_Total(82, 100)
    assert share_of_k_alpha(100.0) == pytest.approx(expected, rel=0.04)
    assert share_of_k_alpha(85.0) == 0


def test_a_wide_field_is_even_in_solid_angle():
    def solid_angle(half_width, half_length, distance):
        far = np.linalg.norm([half_width, half_length, distance])
        return np.arctan(half_width * half_length / (distance * far))

    black = {"density_g_cm3": 20, "mass_fractions": {"Al": 1}}
    result = run(
        np.ones((1, 1, 1), int),
        kev=5.0,
        voxel_mm=(60, 0.1, 100),
        materials={1: black},
        source_mm=(0, -100, 0),
        field_mm=(400, 300),
        photons=400_000,
    )
    share = solid_angle(50, 30, 100) / solid_angle(200, 150, 100)
    assert result.ev_per_photon[1] == pytest.approx(5000 * share, rel=0.015)


def test_a_source_inside_a_large_body_loses_nothing():
    result = run(np.ones((1, 1, 1), int), kev=400.0, voxel_mm=(9000,) * 3, photons=3000)
    assert result.ev_per_photon[1] == pytest.approx(400e3)


def test_progress_can_cancel():
    def cancel(stage, done):
        if done > 0:
            raise CancelledError("CANCELLED", "Stopped.")

    with pytest.raises(CancelledError):
        run(np.ones((4, 4, 4), int), progress=cancel, photons=10**9)


@pytest.mark.parametrize("name", ["Water, Liquid", "Ti", "Sn"])
@pytest.mark.parametrize("kev", [25.0, 62.0, 120.0])
def test_a_collision_leaves_on_average_what_the_table_says(name, kev):
    """Tin sends most of a photoelectric absorption on again, as fluorescence."""
    block = Volume(np.zeros((1, 1, 1), np.uint8), Grid.centered((1, 1, 1), 100))
    phantom = Phantom(block, [material(name)], np.zeros(1, int), np.ones(1), 125)
    found = pencil(phantom, kev, 60_000)
    left_kev = found.absorbed_kev[found.first]
    error_kev = left_kev.std() / np.sqrt(len(left_kev))
    expected_kev = phantom.mean_absorbed_kev[0, round(10 * kev)]
    assert expected_kev == pytest.approx(left_kev.mean(), abs=3 * error_kev)
