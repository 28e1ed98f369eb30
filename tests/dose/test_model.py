import io
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from ffmservice.core.errors import InputError
from ffmservice.dose.bundles import ScatterBundles
from ffmservice.dose.direct import simulate_dose
from ffmservice.dose.interactions import JOULES_PER_KEV, absorption_per_mm
from ffmservice.dose.model import build_dose_model, dose_model_from_arrays
from ffmservice.dose.nodes import energy_nodes
from ffmservice.geometry.acquisition import Acquisition, Binning
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.geometry.scanner import scanner_preset
from ffmservice.physics.hounsfield import HounsfieldTable, read_hounsfield_table
from ffmservice.physics.materials import WATER, material
from ffmservice.physics.spectrum import node_shares, tube_spectrum
from ffmservice.projection.projector import Projector

TABLE = read_hounsfield_table()
THORAX = scanner_preset("truebeam-thorax")
TILTED = scanner_preset("truebeam-spotlight").with_protocol(tilt_deg=20, arc_deg=-200)
SCANS = {
    "half-fan": (Acquisition(THORAX, (30, 0, 0), "HFS", (-60, 60)), (60, 12, 30)),
    "tilted short arc, one row": (Acquisition(TILTED, (0, 9, 0), "FFP", (-4, 4)), (50, 1, 30)),
    "helix": (
        Acquisition(
            scanner_preset("diagnostic-ct").with_protocol(pitch=1),
            (0, 0, 0),
            "HFDL",
            (-4.5, 4.5),
            (-45, 45),
        ),
        (400, 2, 56),
    ),
}


def chest(acquisition):
    """A CT, and weights for all of it, for a mix of organs, and for bone."""
    grid = Grid.centered((36, 64, 64), (6, 6, 6), axes=acquisition.grid_axes)
    x, y, z = np.moveaxis(grid.centers_mm(), -1, 0)
    hu = np.where(np.hypot(x / 165, y / 115) < 1, 20, -1000).astype(np.float32)
    hu[np.hypot(np.hypot((abs(x) - 80) / 55, y / 80), (z - 40) / 120) < 1] = -750
    hu[np.hypot(x, y - 70) < 22] = 600
    breast = np.hypot(np.hypot(x + 60, y + 65), z - 30) < 45
    weights = [np.ones(grid.shape), (hu > -900) * (1 + 20 * breast + 5 * (hu > 300)), hu > 300]
    return Volume(hu, grid), [one.astype(np.float32) for one in weights]


def shifted(geometry, shift_mm=(15, -10, 25), turn_deg=(3, 2, -2)):
    turn = Rotation.from_rotvec(turn_deg, degrees=True).as_matrix().T
    points = {
        name: getattr(geometry, name) @ turn + shift_mm for name in ("source_mm", "origin_mm")
    }
    axes = {name: getattr(geometry, name) @ turn for name in ("u_axis", "v_axis")}
    return replace(geometry, **points, **axes)


def modulated(geometry):
    """Energies, and a fluence that is hardened off the axis and varies with the angle."""
    spectrum, energies = tube_spectrum(THORAX), np.arange(14.0, 126, 3)
    lines = spectrum.photons @ node_shares(spectrum.energies_kev, energies)
    aluminium_mm = np.clip((abs(geometry.u_mm) - 50) / 5, 0, 25)
    passed = np.exp(-np.outer(material("Al").attenuation_per_mm(energies), aluminium_mm))
    current = 1 + 0.7 * np.cos(np.radians(2 * geometry.angle_deg))
    return energies, np.einsum("e,ec,v,r->evrc", lines, passed, current, np.ones(geometry.shape[1]))


def on_nodes(model, energies, photons):
    return np.tensordot(node_shares(energies, model.energies_kev).T, photons, 1)


@pytest.fixture(scope="module", params=SCANS)
def scan(request):
    acquisition, shape = SCANS[request.param]
    hu, weights = chest(acquisition)
    geometry = Binning(acquisition, shape).geometry()
    return hu, weights, build_dose_model(hu, TABLE, geometry, 125, scatter=True, seed=0)


@pytest.mark.slow
@pytest.mark.parametrize("move", [False, True])
def test_the_model_agrees_with_a_direct_run(scan, move):
    hu, weights, model = scan
    model = model.moved(shifted(model.geometry)) if move else model
    energies, photons = modulated(model.geometry)
    direct = simulate_dose(hu, TABLE, model.geometry, energies, photons, 500_000, 1, weights)
    assert direct.joules.sum() == pytest.approx(direct.totals[0], rel=1e-9, abs=0)
    split = on_nodes(model, energies, photons)
    for one, total, error in zip(weights, direct.totals, direct.standard_errors, strict=True):
        assert abs((model.per_photon(one) * split).sum() - total) < 0.03 * total + 3 * error


@pytest.mark.parametrize("move", [False, True])
def test_deposit_is_the_transpose_of_per_photon(scan, move):
    hu, _, model = scan
    model = model.moved(shifted(model.geometry)) if move else model
    random = np.random.default_rng(0)
    weights = random.random(hu.grid.shape)
    per_photon = model.per_photon(weights)
    photons = 1e9 * random.random(per_photon.shape)
    assert (model.deposit(photons) * weights).sum() == pytest.approx(
        (per_photon * photons).sum(), rel=1e-4, abs=0
    )


def test_scans_that_are_traced_together_do_not_mix(scan):
    hu, _, model = scan
    random = np.random.default_rng(0)
    weights = random.random(hu.grid.shape)
    per_photon = model.per_photon(weights)
    scans = [10.0**power * random.random(per_photon.shape) ** power for power in (9, 1, 5, 3)]
    found = [(joules * weights).sum() for joules in model.deposits(scans)]
    expected = [(per_photon * photons).sum() for photons in scans]
    assert found == pytest.approx(expected, rel=1e-4, abs=0)


@pytest.mark.parametrize("turn_deg", [(0, 0, 0), (0, 4, 0), (-6, 3, 0)])
def test_the_simulated_rays_start_on_the_orbit_however_it_is_tilted(turn_deg):
    acquisition, shape = SCANS["half-fan"]
    grid = chest(acquisition)[0].grid
    geometry = shifted(Binning(acquisition, shape).geometry(), turn_deg=turn_deg)
    bundles = ScatterBundles.covering(grid, geometry, 1.0)
    starts_mm, _ = bundles.rays(grid, np.arange(np.prod(bundles.shape)), np.random.default_rng(0))
    off_plane_mm = (starts_mm - geometry.source_mm[0]) @ geometry.v_axis[0]
    assert np.abs(off_plane_mm).max() < 1


def test_a_single_voxel_never_gets_a_negative_dose(scan):
    hu, _, model = scan
    weights = np.zeros(hu.grid.shape)
    weights[30, 28, 40] = 1
    per_photon = model.per_photon(weights)
    assert per_photon.dtype == np.float32
    assert per_photon.min() >= 0 < per_photon.max()


def test_a_saved_model_gives_the_same_values(scan):
    hu, weights, model = scan
    file = io.BytesIO()
    np.savez(file, **model.to_arrays())
    assert file.tell() < 20e6
    file.seek(0)
    arrays = dict(np.load(file))
    restored = dose_model_from_arrays(arrays, hu, TABLE, model.geometry)
    assert np.array_equal(restored.per_photon(weights[1]), model.per_photon(weights[1]))
    with pytest.raises(InputError, match="later release"):
        dose_model_from_arrays(
            arrays | {"format_version": np.array([2])}, hu, TABLE, model.geometry
        )


def test_scatter_does_not_depend_on_the_thread_count(monkeypatch):
    monkeypatch.setattr("ffmservice.dose.scatter_run._HISTORIES", 50_000)
    acquisition, shape = SCANS["half-fan"]
    hu, geometry, runs = chest(acquisition)[0], Binning(acquisition, shape).geometry(), []
    for threads in "13":
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        runs.append(build_dose_model(hu, TABLE, geometry, 125, scatter=True, seed=4).to_arrays())
    assert all(np.array_equal(runs[0][name], runs[1][name]) for name in runs[0])


@pytest.mark.parametrize("turn_deg", [(0, 0, 0), (4, 3, 0)])
def test_primary_dose_in_water_follows_from_the_path_length(turn_deg):
    table = HounsfieldTable(hu=(-1000, 0), density_g_cm3=(1e-9, 1), material=("Water, Liquid",) * 2)
    acquisition = SCANS["half-fan"][0]
    grid = Grid.centered((60, 80, 80), (4, 4, 4), axes=acquisition.grid_axes)
    density = np.exp(-((grid.centers_mm() - (20, -30, 10)) ** 2).sum(axis=-1) / 2 / 45**2)
    geometry = shifted(Binning(acquisition, (9, 30, 60)).geometry(), turn_deg=turn_deg)
    hu = Volume(1000 * density - 1000, grid)
    model = build_dose_model(hu, table, geometry, 125, scatter=False, seed=0)
    spectrum = tube_spectrum(THORAX)
    energies = spectrum.energies_kev
    total = WATER.attenuation_per_mm(energies)
    kept = absorption_per_mm(WATER, energies) / total
    collided = 1 - np.exp(-Projector(grid, geometry).forward(density)[..., None] * total)
    expected = collided @ (spectrum.photons * energies * kept) * JOULES_PER_KEV
    shares = spectrum.photons @ node_shares(energies, model.energies_kev)
    found = np.tensordot(shares, model.per_photon(np.ones(grid.shape)), 1)
    assert abs(found - expected).max() < 0.015 * expected.max()


def test_sparse_rays_leave_no_stripes():
    acquisition = Acquisition(scanner_preset("truebeam-head"), (0, 0, 0), "HFS", (-60, 60))
    grid = Grid.centered((20, 30, 30), (3, 3, 3), axes=acquisition.grid_axes)
    geometry = Binning(acquisition, (1, 7, 23)).geometry()
    air = Volume(np.full(grid.shape, -1000.0), grid)
    model = build_dose_model(air, TABLE, geometry, 100, scatter=False, seed=0)
    joules = model.deposit(np.ones((8, *geometry.shape)))
    flattened = joules * ((grid.centers_mm() - geometry.source_mm) ** 2).sum(axis=-1)
    assert np.ptp(flattened) < 0.04 * flattened.mean()


@pytest.mark.parametrize("kvp", [80, 110, 140])
@pytest.mark.parametrize("iron_mm", [0, 1, 6])
@pytest.mark.parametrize("depth_mm", [2, 30, 80])
def test_eight_nodes_stand_for_a_whole_spectrum(kvp, iron_mm, depth_mm):
    spectrum, nodes = tube_spectrum(THORAX.with_protocol(kvp=kvp)), energy_nodes(140.0)
    energies = spectrum.energies_kev
    photons = spectrum.photons * np.exp(-iron_mm * material("Fe").attenuation_per_mm(energies))
    passed = np.exp(-depth_mm * WATER.attenuation_per_mm(energies))
    exact = photons @ (energies * absorption_per_mm(WATER, energies) * passed)
    at_nodes = nodes.absorbed_kev[0] * np.exp(-depth_mm * nodes.attenuation[0])
    split = photons @ node_shares(energies, nodes.energies_kev)
    assert split @ at_nodes == pytest.approx(exact, rel=0.01)


def test_a_short_ct_gets_the_backscatter_of_a_long_patient():
    acquisition = SCANS["half-fan"][0]
    geometry = Binning(acquisition, (12, 6, 10)).geometry()
    totals = []
    for slices in (4, 60):
        grid = Grid.centered((slices, 30, 30), (10, 10, 10), axes=acquisition.grid_axes)
        middle = abs(grid.centers_mm()[..., 2]) < 20
        fluence = np.array([60.0]), np.ones((1, *geometry.shape))
        water = Volume(np.zeros(grid.shape), grid)
        totals.append(simulate_dose(water, TABLE, geometry, *fluence, 300_000, 0, [middle]).totals)
    assert totals[0] == pytest.approx(totals[1], rel=0.02, abs=0)


@pytest.mark.parametrize(("slices", "hu", "height_mm"), [(1, 0, 0), (5, -1000, 0), (5, 0, 900)])
def test_odd_patients_give_finite_doses(monkeypatch, slices, hu, height_mm):
    monkeypatch.setattr("ffmservice.dose.scatter_run._HISTORIES", 20_000)
    acquisition, shape = SCANS["half-fan"]
    grid = Grid.centered((slices, 9, 9), (5, 20, 20), (0, 0, height_mm), acquisition.grid_axes)
    volume, geometry = Volume(np.full(grid.shape, hu), grid), Binning(acquisition, shape).geometry()
    model = build_dose_model(volume, TABLE, geometry, 125, scatter=True, seed=0)
    per_photon = model.per_photon(np.ones(grid.shape))
    assert per_photon.max() < 125 * JOULES_PER_KEV
    assert np.isfinite(model.deposit(np.ones(per_photon.shape))).all()
