"""The simulated scanner, against analytic values and the planner's projector."""

from dataclasses import replace

import numpy as np
import pytest

from ffmservice.core.errors import InputError
from ffmservice.devices.program import Program
from ffmservice.devices.registry import create_device
from ffmservice.export.reconstructor import write_reconstructor
from ffmservice.geometry.acquisition import Binning
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.geometry.resampling import resample
from ffmservice.geometry.scanner import scanner_preset
from ffmservice.physics.detector import detected_shares
from ffmservice.physics.hounsfield import HounsfieldTable
from ffmservice.physics.materials import BONE, WATER, WATER_PER_MM, material
from ffmservice.physics.spectrum import tube_spectrum
from ffmservice.projection.projector import Projector
from ffmservice.reconstruction.hardening import BoneCorrection, WaterCorrection
from ffmsim.phantoms import phantom
from ffmsim.phantoms.shapes import Solid
from ffmsim.scanner.bone import bone_offsets
from ffmsim.scanner.exposure import Exposure, sampling
from ffmsim.scanner.imaging import hounsfield, reconstruct, reconstructor
from ffmsim.scanner.protocols import localizer, protocol_scan
from ffmsim.scanner.rays import path_lengths
from ffmsim.scanner.scan import Physics, ProjectedPatient, simulate
from ffmsim.scanner.subject import Setup, water_and_bone

QUIET = Physics(scatter=False, electronic_noise=False)
ALL_WATER = HounsfieldTable(hu=(-1000, 0), density_g_cm3=(1e-9, 1), material=("Water, Liquid",) * 2)
HEAD = scanner_preset("truebeam-head").with_protocol(arc_deg=360)


def cylinder(radius_mm=100):
    grid = Grid.centered((6, 132, 132), (40, 2, 2))
    coverage = Solid((0, 0, 0), (radius_mm, radius_mm, 900), cylinder=True).coverage(grid)
    return Volume(1000 * (coverage - 1), grid)


def scan_of_water(program=None, physics=QUIET, **protocol):
    program = program or protocol_scan(HEAD, (0, 0, 0), "HFS", views=8, length_mm=20, **protocol)
    return simulate(cylinder(), program, physics, 4, ALL_WATER)


def moving_program(device_name, views=60):
    program = protocol_scan(HEAD, (0, 0, 0), "HFS", views=views, length_mm=40)
    device = create_device(device_name, program.acquisition.scanner)
    low, high = np.array([(axis.min_mm, axis.max_mm) for axis in device.axes]).T
    wave = np.sin(np.linspace(0, 4 * np.pi, views)[:, None] + 0.4 * np.arange(len(low)))
    controls = low + (high - low) * (0.3 + 0.25 * wave)
    current = program.current_ma * (1.5 + wave[:, 0])
    return Program(program.acquisition, device, controls, current, program.pulse_ms)


@pytest.mark.parametrize(
    ("preset", "position", "protocol"),
    [
        ("truebeam-thorax", "HFS", {}),
        ("truebeam-head", "FFDL", {"tilt_deg": 15}),
        ("diagnostic-ct", "HFP", {"tilt_deg": -10}),
    ],
)
def test_the_two_projectors_agree(preset, position, protocol):
    scanner = scanner_preset(preset).with_protocol(**protocol)
    acquisition = protocol_scan(scanner, (5, -8, 12), position, views=9, length_mm=60).acquisition
    geometry = sampling(acquisition, 3).geometry()
    grid = Grid.centered((50, 70, 80), 2.5, (10, 0, 5), acquisition.grid_axes)
    blob = np.exp(-(((grid.centers_mm() - (25, -15, 10)) / (24, 20, 17)) ** 2).sum(axis=-1))
    ours = path_lengths(blob[None].astype(np.float32), grid, geometry)[0]
    theirs = Projector(grid, geometry).forward(blob)
    assert np.abs(ours - theirs).max() < 0.06 * theirs.max()
    assert np.sqrt(np.mean((ours - theirs) ** 2) / np.mean(theirs**2)) < 0.03
    assert ours.sum() == pytest.approx(theirs.sum(), rel=0.002)


@pytest.mark.parametrize("response", [True, False])
def test_the_central_ray_follows_the_spectrum(response):
    scan = scan_of_water(physics=QUIET.changed(detector_response=response))
    spectrum = tube_spectrum(HEAD)
    kev, (_, rows, columns) = spectrum.energies_kev, scan.geometry.shape
    photons = spectrum.photons * scan.exposure.mas[0] * scan.geometry.bin_area_mm2 / 1500**2
    photons *= np.exp(-2 * material("Al").attenuation_per_mm(kev))
    photons *= np.exp(-200 * WATER.attenuation_per_mm(kev))
    if response:
        photons *= 1 - np.exp(-0.6 * material("Cesium Iodide").attenuation_per_mm(kev))
    found = [
        a[0, rows // 2, columns // 2]
        for a in (scan.photons, scan.primary_kev, scan.quantum_variance)
    ]
    np.testing.assert_allclose(found, [photons @ kev**power for power in range(3)], rtol=0.01)


@pytest.mark.parametrize("dose_share", [1e-2, 1e-6])
def test_noise_has_the_predicted_moments(dose_share):
    scan = scan_of_water(physics=Physics(), dose_share=dose_share)
    readings = np.stack([scan.readings(seed) for seed in range(40)])
    variance = scan.quantum_variance + scan.electronic_variance[:, None, None]
    standard = (readings - scan.primary_kev - scan.scatter_kev) / np.sqrt(variance)
    assert standard.mean() == pytest.approx(0, abs=0.02)
    assert standard.var() == pytest.approx(1, abs=0.02)


def test_few_photons_give_poisson_zeros_and_finite_logarithms():
    scan = scan_of_water(dose_share=2e-7)
    readings = np.stack([scan.readings(seed) for seed in range(20)])
    assert np.exp(-scan.photons).mean() > 0.1
    assert (readings == 0).mean() == pytest.approx(np.exp(-scan.photons).mean(), rel=0.03)
    assert np.isfinite(scan.line_integrals(readings[0])).all()


def test_electronic_noise_adds_up_over_binned_pixels():
    scan = scan_of_water(physics=Physics(scatter=False))
    pixels = scan.geometry.bin_area_mm2 / 0.388**2
    np.testing.assert_allclose(scan.electronic_variance, 60**2 * pixels, rtol=1e-5)
    assert not scan_of_water().electronic_variance.any()


def test_a_scan_has_the_scatter_of_its_phantom_behind_the_grid():
    line = HEAD.tube.changed(spectrum_kev=(69.9, 70), spectrum_fluence=(0, 1))
    scanner = HEAD.changed(tube=line, bowtie={"fan_angle_deg": [0], "thickness_mm": [0]})
    program = protocol_scan(scanner, (0, 0, 0), "HFS", views=48, length_mm=298 / 1.51)
    grid = Grid.centered((8, 84, 84), (37.5, 4, 4))
    water = Volume(
        1000 * (Solid((0, 0, 0), (160, 160, 900), cylinder=True).coverage(grid) - 1), grid
    )
    scan = simulate(water, program, Physics(detector_response=False), 5, ALL_WATER)
    middle = np.abs(scan.geometry.v_mm) < 25
    for u_mm, expected in ((0, 2.38), (100, 1.41)):
        patch = np.abs(np.abs(scan.geometry.u_mm) - u_mm) < 25
        scatter, primary = (a[:, middle][..., patch] for a in (scan.scatter_kev, scan.primary_kev))
        assert scatter.sum() / primary.sum() == pytest.approx(0.25 * expected, rel=0.1)
    # All views are alike, so what differs between them is the transport's own noise.
    assert (scan.scatter_kev.std(axis=0) / scan.scatter_kev.mean(axis=0)).mean() < 0.05
    assert 55 < scan.scatter_variance.sum() / scan.scatter_kev.sum() < 67


def test_scatter_follows_each_views_charge_and_adds_no_noise_of_its_own():
    program = protocol_scan(HEAD, (0, 0, 0), "HFS", views=180, length_mm=60)
    steps = np.resize([1.0, 5.0, 0.0], 180)
    scan = scan_of_water(replace(program, current_ma=program.current_ma * steps), Physics())
    totals = scan.scatter_kev.sum(axis=(1, 2))
    np.testing.assert_allclose(totals / totals[::3].mean(), steps, rtol=0.03)
    corrected = scan.line_integrals(scan.primary_kev + scan.scatter_kev)
    np.testing.assert_allclose(corrected, scan.line_integrals(scan.primary_kev, False), atol=1e-5)


def test_scatter_grows_with_the_field_and_cups_the_image():
    def ratio(length_mm):
        program = protocol_scan(HEAD, (0, 0, 0), "HFS", views=8, length_mm=length_mm)
        scan = scan_of_water(program, Physics())
        middle = 0, scan.geometry.shape[1] // 2, scan.geometry.shape[2] // 2
        signal = scan.primary_kev + scan.scatter_kev
        assert scan.line_integrals(signal, False)[middle] < scan.line_integrals(signal)[middle]
        return scan.scatter_kev[middle] / scan.primary_kev[middle] / 0.25

    assert 0.03 < ratio(20) < 0.25
    assert 0.4 < ratio(190) < 1.5


@pytest.mark.parametrize("device", ["wedge", "fluid", "aperture"])
def test_the_water_correction_undoes_any_device(device):
    scan = scan_of_water(moving_program(device))
    volumes, grid = water_and_bone(cylinder(), ALL_WATER, scan.geometry, 2.5)
    water_mm = scan.line_integrals(scan.primary_kev) / WATER_PER_MM
    assert water_mm.max() == pytest.approx(200, abs=1)
    np.testing.assert_allclose(water_mm, path_lengths(volumes, grid, scan.geometry)[0], atol=0.2)


@pytest.mark.parametrize("device", ["wedge", "fluid"])
def test_the_exported_air_scan_and_correction_fit_the_simulator(device, tmp_path):
    program = moving_program(device)
    write_reconstructor(program, tmp_path / "r.npz")
    file = np.load(tmp_path / "r.npz")
    shape = file["air_kev_per_mm2"].shape
    geometry = program.acquisition.geometry().rebinned(*shape[1:])
    exposure = Exposure.of(program, Binning(program.acquisition, shape))
    scan = ProjectedPatient(cylinder(), geometry, ALL_WATER).expose(exposure, QUIET)
    air = file["air_kev_per_mm2"] * geometry.bin_area_mm2
    np.testing.assert_allclose(air, scan.air_kev, rtol=0.01)
    correction = WaterCorrection(file["hardening_levels"], file["hardening_coefficients"])
    water_mm = correction.apply(np.log(air / scan.primary_kev), file["level"]) / WATER_PER_MM
    np.testing.assert_allclose(water_mm[..., shape[2] // 2], 200, atol=1)
    assert (file["redundancy_weights"] == 0.5).all()


def test_the_exported_formulas_undo_hardening_in_bone(tmp_path):
    program = moving_program("wedge")
    write_reconstructor(program, tmp_path / "r.npz")
    file, spectrum = np.load(tmp_path / "r.npz"), tube_spectrum(HEAD)
    kev, levels = spectrum.energies_kev, file["hardening_levels"]
    water_mm, bone_mm = np.array([[150, 170, 320, 20, 200.0], [14, 45, 70, 5, 0]])
    depths = np.outer(WATER.attenuation_per_mm(kev), water_mm)
    depths += np.outer(BONE.attenuation_per_mm(kev), bone_mm)
    truth = WATER_PER_MM * water_mm + BONE.attenuation_per_mm(70) * bone_mm
    bone = BoneCorrection(levels, file["bone_coefficients_per_mm"])
    for at in (0, 30, -1):
        signal = program.device.transmitted(levels[[at]], spectrum)[0] * kev
        signal *= detected_shares(HEAD.detector, kev)
        p = np.log(signal.sum() / (signal @ np.exp(-depths)))
        w = p * np.polynomial.polynomial.polyval(p / (p + 3), file["hardening_coefficients"][at])
        x, y = w / (w + 3), bone_mm / (bone_mm + 50)
        lacking = bone_mm * np.polynomial.polynomial.polyval2d(x, y, bone.coefficients[at])
        np.testing.assert_allclose(w + lacking, truth, atol=0.006)
        np.testing.assert_allclose(bone.offsets(w, bone_mm, levels[at]), lacking, atol=1e-5)


@pytest.mark.parametrize("preset", ["truebeam-head", "truebeam-thorax"])
def test_the_second_pass_takes_the_skulls_bias_from_the_brain(preset):
    skull = cylinder(88).values - cylinder(78).values
    head = Volume(cylinder(94).values + 1.2 * skull, cylinder().grid)
    scanner = scanner_preset(preset).with_protocol(kvp=80)
    program = protocol_scan(scanner, (0, 0, 0), "HFS", views=120, length_mm=20)
    exposure = Exposure.of(program, sampling(program.acquisition, 3))
    subject = ProjectedPatient(head, exposure.geometry)
    scan = subject.expose(exposure, QUIET)
    plain, brain = scan.line_integrals(scan.primary_kev), Grid.centered((1, 20, 20), 5.0)
    both = np.stack([plain, plain + bone_offsets(scan, plain)], axis=-1)
    images = reconstructor(scan, "stock").at(brain.centers_mm().reshape(-1, 3), both)
    truth = hounsfield(resample(subject.attenuation, brain)).mean()
    before, after = hounsfield(images).mean(axis=0) - truth
    assert abs(before) > 15
    assert abs(after) < 5


@pytest.mark.parametrize("task", ["soft-tissue", "bone", "iodine"])
def test_a_details_contrast_follows_the_spectrum_behind_the_patient(task):
    program = protocol_scan(HEAD, (0, 0, 0), "HFS", views=8, length_mm=20)
    exposure = Exposure.of(program, sampling(program.acquisition, 4))
    subject = ProjectedPatient(cylinder(), exposure.geometry, ALL_WATER)
    seen = subject.relative_contrast(
        exposure, QUIET, task, subject.expose(exposure, QUIET).primary_kev
    )
    kev = np.append(exposure.spectrum.energies_kev, 70)
    water, bone, iodine, filtered = (
        each.attenuation_per_mm(kev) for each in (WATER, BONE, material("I"), material("Al"))
    )
    detail = {"soft-tissue": water, "bone": bone - water, "iodine": iodine}[task]
    signal = kev * np.exp(-2 * filtered - 200 * water) * detected_shares(HEAD.detector, kev)
    expected = np.average(detail[:-1], weights=signal[:-1] * exposure.spectrum.photons) / detail[-1]
    assert seen[0, 2, seen.shape[2] // 2] == pytest.approx(expected, rel=0.003)


def test_exported_weights_follow_the_counts(tmp_path):
    counts = np.ones((20, 3, 12))
    counts[:10] = 4
    write_reconstructor(moving_program("wedge"), tmp_path / "r.npz", counts)
    weights = np.load(tmp_path / "r.npz")["redundancy_weights"]
    np.testing.assert_allclose(weights[[15, 45]], np.full((2, 256), [[0.8], [0.2]]), atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("preset", "position"), [("truebeam-thorax", "FFP"), ("diagnostic-ct", "HFS")]
)
def test_a_scan_shows_the_patient_where_the_setup_puts_them(preset, position):
    case = phantom("thorax", 5, position)
    isocenter = case.isocenters[0].position_mm
    setup = Setup(shift_mm=(12, -6, 9), rotation_deg=(0, 4, 0))
    today = setup.patient(case.ct, isocenter, position)
    program = protocol_scan(scanner_preset(preset), isocenter, position, views=120, length_mm=40)
    scan = simulate(today, program, pixel_mm=5)
    image = reconstruct(scan, scan.readings(0), program.acquisition, 5)

    def error(ct):
        truth = resample(ct, image.grid, -1000)
        return np.abs(image.values - truth)[truth > -900].mean()

    assert error(today) < 50
    assert error(case.ct) > 3 * error(today)
    subject = ProjectedPatient(today, scan.geometry)
    truth = hounsfield(resample(subject.attenuation, image.grid))
    assert abs((image.values - truth)[truth > -900].mean()) < 15


def test_a_shift_is_along_the_rooms_axes():
    transform = Setup(shift_mm=(1, 2, 3)).transform((9, 9, 9), "FFS")
    np.testing.assert_allclose(transform[:3, 3], (-1, -3, -2))


@pytest.mark.parametrize("percent", [-10, 15])
def test_a_weight_change_adds_or_takes_a_layer(percent):
    before = phantom("pelvis", 6).ct
    after = Setup(weight_change_percent=percent).patient(before, (0, 0, 0), "HFS")
    change = (after.values > -500).sum() / (before.values > -500).sum() - 1
    assert 100 * change == pytest.approx(percent, abs=0.5)
    assert ((after.values > 200) == (before.values > 200)).all()


def test_a_localizer_magnifies_across_only():
    grid = Grid.centered((40, 100, 100), 3.0)
    ball = Volume(1000 * (Solid((40, -90, 15), (30, 30, 30)).coverage(grid) - 1), grid)
    image = localizer(ball, scanner_preset("diagnostic-ct"), (0, 0, 0), "HFS", 0)
    water_mm = np.where(image.values > 3, image.values, 0)
    middle = np.average(image.grid.centers_mm(), (0, 1, 2), water_mm[..., None] * np.ones(3))
    np.testing.assert_allclose(middle, (40 * 540 / 450, 0, 15), atol=0.7)
    assert water_mm.max() == pytest.approx(60, abs=3)


def test_a_pilot_spends_its_share_of_the_charge():
    pilot = protocol_scan(scanner_preset("truebeam-thorax"), (0, 0, 0), "HFS", 0.02, 60)
    assert pilot.exposure_mas.sum() == pytest.approx(0.02 * 270)
    assert len(pilot.exposure_mas) == 60


def test_a_scan_that_was_stopped_is_not_reconstructed():
    program = moving_program("wedge")
    program = replace(program, current_ma=program.current_ma * (np.arange(60) < 40))
    scan = scan_of_water(program)
    with pytest.raises(InputError, match="20 of the scan's 60 views"):
        reconstruct(scan, scan.readings(0), program.acquisition, 8)
