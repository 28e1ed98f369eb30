"""Each device's physics, against independent values."""

import itertools

import numpy as np
import pytest

from ffmservice.core.errors import InputError
from ffmservice.devices.base import Beam
from ffmservice.devices.paths import cheapest_path
from ffmservice.devices.registry import create_device
from ffmservice.devices.target import Target
from ffmservice.geometry.scanner import scanner_preset
from ffmservice.physics.spectrum import Spectrum, read_spectrum
from tests.support import shared

FULL_FAN, HALF_FAN = scanner_preset("truebeam-head"), scanner_preset("truebeam-thorax")
DIAGNOSTIC = scanner_preset("diagnostic-ct")


def beam_of(scanner, columns, rows=1):
    half = scanner.beam_length_mm / scanner.source_axis_mm / 2
    return Beam(
        np.linspace(*scanner.fan_range_rad, columns + 1), np.linspace(-half, half, rows + 1)
    )


def passed_and_mean_kev(device, levels):
    spectrum = read_spectrum(shared("facts/tg195-w-al-120kvp.csv"))
    photons = device.transmitted(np.array(levels), spectrum)
    return photons.sum(axis=1), photons @ spectrum.energies_kev / photons.sum(axis=1)


def test_iron_attenuates_and_hardens_as_epdl_says():
    passed, mean_kev = passed_and_mean_kev(create_device("wedge", FULL_FAN), [0.5, 2, 8])
    assert passed == pytest.approx([0.482, 0.150, 0.0108], rel=0.02)
    assert mean_kev == pytest.approx([66.6, 78.4, 95.0], abs=0.3)


def test_without_hardening_as_many_photons_pass_with_the_same_spectrum():
    device = create_device("wedge", FULL_FAN, {"hardening": False})
    passed, mean_kev = passed_and_mean_kev(device, [0.5, 2, 8])
    assert passed == pytest.approx([0.482, 0.150, 0.0108], rel=0.02)
    assert mean_kev == pytest.approx([56.1] * 3, abs=0.1)


def test_zinc_bromide_attenuates_and_hardens_as_epdl_says():
    salt = {"solute_mass_fraction": 1, "solution_density_g_cm3": 2, "window_mm": 0, "septum_mm": 0}
    passed, mean_kev = passed_and_mean_kev(create_device("fluid", FULL_FAN, salt), [2.5, 5, 20])
    assert passed == pytest.approx([0.257, 0.120, 0.00808], rel=0.02)
    assert mean_kev == pytest.approx([74.0, 81.4, 97.9], abs=0.3)


@pytest.mark.parametrize("variant", ["piecewise-linear", "stepped"])
@pytest.mark.parametrize("columns", [4, 37])
def test_a_wedge_level_is_the_mean_thickness_over_the_cell(variant, columns):
    device = create_device("wedge", HALF_FAN, {"variant": variant, "wedges": 7})
    thickness_mm = np.random.default_rng(1).uniform(0, 12, 7)
    at = (np.arange(columns * 7000) + 0.5) / (columns * 7000)
    if variant == "stepped":
        profile = thickness_mm[(7 * at).astype(int)]
    else:
        profile = np.interp(6 * at, np.arange(7), thickness_mm)
    levels = device.levels(thickness_mm[None], beam_of(HALF_FAN, columns))
    assert levels[0, 0] == pytest.approx(profile.reshape(columns, -1).mean(axis=1), abs=1e-5)


def test_a_fluid_chamber_shades_its_own_patch():
    device = create_device("fluid", HALF_FAN, {"rows": 3, "columns": 4})
    depths_mm = np.array([[10.0 * (axis.name == "chamber_2_1") for axis in device.axes]])
    expected, beam = np.zeros((6, 8)), beam_of(HALF_FAN, 8, rows=6)
    expected[4:, 2:4] = 10
    assert device.levels(depths_mm, beam)[0] == pytest.approx(expected)
    assert device.basis(beam) @ depths_mm[0] == pytest.approx(expected)


def test_light_septa_leak_round_the_fluid():
    settings = {"septum_material": "H", "septum_mm": 0.4, "window_mm": 0, "max_depth_mm": 100}
    device = create_device("fluid", FULL_FAN, {**settings, "rows": 2, "columns": 10})
    width_mm, length_mm = 250 * 2 * np.arctan(198.656 / 1500), 250 * 297.984 / 1500
    septa = 1 - (1 - 9 * 0.4 / width_mm) * (1 - 0.4 / length_mm)
    assert device.transmission(np.array([100.0]), np.array([40.0])) == pytest.approx(septa, 1e-3)


def test_the_rows_of_chambers_follow_the_length_of_the_beam():
    one_row = DIAGNOSTIC.changed(detector=DIAGNOSTIC.detector.changed(rows=1))
    chambers = [len(create_device("fluid", each).axes) for each in (one_row, DIAGNOSTIC, HALF_FAN)]
    assert chambers == [16, 16, 96]


def test_chambers_fill_faster_than_they_drain():
    axis = create_device("fluid", HALF_FAN).axes[0]
    gap_s = 1 / 15 - 0.02
    moves_mm = np.array(axis.frame_steps(HALF_FAN.protocol)) * axis.step_mm
    assert moves_mm == pytest.approx([40 * gap_s, 60 * gap_s], abs=axis.step_mm)


def test_channels_switch_together_between_pulses_and_in_turn_under_a_steady_beam():
    settings = {"variant": "binary", "channels": 12, "fill_mm_per_s": 100, "drain_mm_per_s": 50}
    pulsed, steady = (create_device("fluid", s, settings).axes[0] for s in (HALF_FAN, DIAGNOSTIC))
    assert pulsed.step_mm == 2
    assert pulsed.frame_steps(HALF_FAN.protocol) == (12, 12)
    assert steady.frame_steps(DIAGNOSTIC.protocol) == (1 / 40, 1 / 20)


def traced_transmission(device, relative_mm, common_mm, beam):
    """Rays from all over the focal spot, through two plates of single bars."""
    s, scanner, random = device.settings, device.scanner, np.random.default_rng(0)
    rays, edges = (len(beam.fan_rad), 100_000), beam.fan_edges_rad[:, None]
    fan_rad = random.uniform(edges[:-1], edges[1:], rays)
    spot_mm = random.uniform(-0.5, 0.5, rays) * scanner.tube.focal_spot_mm
    through = np.ones(rays, bool)
    for back, open_share in enumerate((s.front_open, s.back_open)):
        distance_mm = s.source_distance_mm + back * s.plate_gap_mm
        hit_rad = fan_rad + spot_mm * (1 / distance_mm - 1 / scanner.source_detector_mm)
        on_plate_mm = hit_rad * s.source_distance_mm - common_mm - back * relative_mm
        at_mm = np.abs(on_plate_mm) * scanner.source_axis_mm / s.source_distance_mm
        cycles = on_plate_mm / s.pitch_mm - back * np.interp(at_mm, s.pattern_at_mm, s.phase_cycles)
        from_slit = np.abs(cycles - np.round(cycles))
        through &= from_slit < np.interp(at_mm, s.pattern_at_mm, open_share) / 2
    return s.bar_leakage + (1 - s.bar_leakage) * through.mean(axis=1)


@pytest.mark.parametrize("plate_gap_mm", [0, 60])
@pytest.mark.parametrize(("relative_mm", "common_mm"), [(0, 0), (0.03, 20), (-0.045, -10)])
def test_the_moire_profile_is_what_rays_through_the_bars_give(plate_gap_mm, relative_mm, common_mm):
    device = create_device("aperture", HALF_FAN, {"pitch_mm": 0.2, "plate_gap_mm": plate_gap_mm})
    beam = beam_of(HALF_FAN, 8)
    modelled = np.exp(-device.levels(np.array([[relative_mm, common_mm]]), beam))[0, 0]
    traced = traced_transmission(device, relative_mm, common_mm, beam)
    assert modelled == pytest.approx(traced, abs=0.006)


def test_the_aperture_leaves_the_spectrum_alone():
    spectrum = Spectrum(np.array([20.0, 60, 120]), np.array([1.0, 2, 3]))
    passed = create_device("aperture", FULL_FAN).transmitted(np.log([4.0]), spectrum)
    assert passed[0] == pytest.approx(spectrum.photons / 4)


@pytest.mark.parametrize("scanner", [FULL_FAN, HALF_FAN, DIAGNOSTIC], ids=lambda s: s.name)
def test_the_apertures_start_finds_the_path_that_made_the_target(scanner):
    device, beam = create_device("aperture", scanner), beam_of(scanner, 48)
    turn = np.linspace(0, 2 * np.pi, 60)
    path_mm = np.stack([0.08 * np.cos(2 * turn), 25 * np.sin(turn)], axis=1)
    wanted = 0.5 * np.exp(-device.levels(path_mm, beam))
    moves_mm = np.array([0.1, 8])
    target = Target(wanted, 1 / wanted, 0 * wanted, moves_mm, moves_mm)
    moving, still = device.starts(target, beam)
    assert np.all(np.abs(np.diff(moving, axis=0)) <= moves_mm + 1e-9)
    # The search has a grid and a price on moves; the planner's descent does the rest.
    off_grid_points = np.abs(moving - path_mm) / [1 / 31, 3]
    assert off_grid_points.max() < 2
    assert off_grid_points.mean() < 0.5
    assert not np.diff(still, axis=0).any()


def test_dynamic_programming_finds_what_trying_every_path_finds():
    costs = np.random.default_rng(2).uniform(size=(5, 3, 3))
    grids, stiffness = [np.arange(3.0)] * 2, np.array([0.05, 0.2])
    fall, rise = np.array([1.0, 2]), np.array([2.0, 1])
    states = list(itertools.product(range(3), repeat=2))
    paths = np.array(list(itertools.product(states, repeat=5)))
    moves = np.diff(paths, axis=1)
    totals = costs[np.arange(5), paths[..., 0], paths[..., 1]].sum(axis=1)
    totals += (moves**2 @ stiffness).sum(axis=1)
    totals[((moves > rise) | (-moves > fall)).any(axis=(1, 2))] = np.inf
    assert np.array_equal(
        cheapest_path(costs, grids, fall, rise, stiffness), paths[totals.argmin()]
    )


@pytest.mark.parametrize(
    ("name", "settings", "said"),
    [
        ("wedge", {"wedgs": 3}, "Did you mean 'wedges'"),
        ("wedge", {"material": "Kryptonite"}, "Unknown material"),
        ("wedge", {"min_thickness_mm": 12}, "must exceed"),
        ("wedge", {"step_mm": 13}, "shorten the step"),
        ("wedge", {"max_speed_mm_per_s": float("nan")}, "max_speed_mm_per_s"),
        ("fluid", {"rows": 32, "columns": 64}, "at most"),
        ("fluid", {"solute": "salt"}, "formula"),
        ("fluid", {"septum_mm": 5}, "thinner septa"),
        ("aperture", {"front_open": [0.5]}, "a value for each"),
    ],
)
def test_impossible_settings_are_refused_by_name(name, settings, said):
    with pytest.raises(InputError, match=said):
        create_device(name, HALF_FAN, settings)
