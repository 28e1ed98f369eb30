"""FDK against the analytic projections of ellipsoids."""

import numpy as np
import pytest

from ffmservice.geometry.acquisition import Acquisition
from ffmservice.geometry.grid import Grid
from ffmservice.geometry.scanner import scanner_preset
from ffmservice.projection.redundancy import stock_weights
from ffmservice.reconstruction.fdk import Fdk
from ffmservice.reconstruction.weights import count_weights

WATER = 0.02
BODY = ((8, -6, 0), (105, 80, 900), WATER)
INSERT = ((45, 25, 6), (22, 22, 22), WATER / 2)
PLAIN = np.array([[0, 0, 0], [-70, 0, 4], [20, -55, -6], [-45, 25, 6], [45, -25, 6], [0, 50, 0.0]])


def chords(geometry, solids):
    source = geometry.source_mm[:, None, None]
    rays = geometry.bin_centers_mm() - source
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    total = 0
    for center, radii, attenuation in solids:
        start, step = (source - center) / radii, rays / radii
        a, b, c = (step**2).sum(-1), (start * step).sum(-1), (start**2).sum(-1) - 1
        total += attenuation * 2 * np.sqrt(np.maximum(b**2 - a * c, 0)) / a
    return total


def geometry_of(preset, position="HFS", rows=8, field_mm=40, travel_mm=0, **protocol):
    scanner = scanner_preset(preset).with_protocol(**{"frames": 180, "pitch": 0, **protocol})
    field, travel = (-field_mm / 2, field_mm / 2), (-travel_mm / 2, travel_mm / 2)
    return Acquisition(scanner, (0, 0, 0), position, field, travel).geometry().rebinned(rows, 160)


HELIX = {"rows": 4, "field_mm": 9, "travel_mm": 44}
SCANS = {
    "full turn": lambda: geometry_of("truebeam-head", arc_deg=360),
    "half-fan": lambda: geometry_of("truebeam-thorax", "FFP"),
    "short scan": lambda: geometry_of("truebeam-head"),
    "short scan, backwards": lambda: geometry_of("truebeam-head", "HFDR", arc_deg=-200),
    "curved": lambda: geometry_of("diagnostic-ct"),
    "curved short scan": lambda: geometry_of("diagnostic-ct", arc_deg=240),
    # Weights that change from view to view alias off the orbit's plane if the views are sparse.
    "tilted": lambda: geometry_of("truebeam-thorax", rows=16, field_mm=70, tilt_deg=20, frames=360),
    "helix 0.5": lambda: geometry_of("diagnostic-ct", pitch=0.5, **HELIX),
    "helix 1.4": lambda: geometry_of("diagnostic-ct", pitch=1.4, arc_deg=-360, **HELIX),
    "helix 2": lambda: geometry_of("diagnostic-ct", "FFS", pitch=2, **HELIX),
    "tilted helix": lambda: geometry_of(
        "diagnostic-ct", pitch=1, tilt_deg=15, **{**HELIX, "travel_mm": 70}
    ),
    "flat helix": lambda: geometry_of("truebeam-head", pitch=1.2, arc_deg=360, travel_mm=110),
    "half-fan helix": lambda: geometry_of("truebeam-thorax", pitch=0.7, travel_mm=90),
}


def uneven_counts(geometry):
    angle = np.radians(geometry.angle_deg)[:, None, None]
    across = np.linspace(-1, 1, geometry.shape[2])
    return np.broadcast_to(1e5 * np.exp(2 * np.sin(angle) + across), geometry.shape)


@pytest.mark.parametrize("follow_counts", [False, True])
@pytest.mark.parametrize("scan", SCANS)
def test_recovers_attenuation_in_the_right_place(scan, follow_counts):
    geometry = SCANS[scan]()
    weights = count_weights(geometry, uneven_counts(geometry)) if follow_counts else None
    points = np.vstack([PLAIN, INSERT[0]])
    values = Fdk(geometry, weights, smoothing_mm=2).at(points, chords(geometry, [BODY, INSERT]))
    hu = 1000 * (values / WATER - 1)
    np.testing.assert_allclose(hu, [0] * len(PLAIN) + [500], atol=10)


def test_a_helix_resolves_along_its_axis():
    geometry = SCANS["helix 1.4"]()
    lens = ((30, -20, 3), (40, 40, 6), WATER)
    heights = np.arange(-10, 16, 0.5)
    points = np.c_[np.full((len(heights), 2), (30, -20)), heights]
    profile = Fdk(geometry).at(points, chords(geometry, [lens])) / WATER
    assert profile.sum() * 0.5 == pytest.approx(12, abs=0.5)
    assert profile @ heights / profile.sum() == pytest.approx(3, abs=0.2)
    assert profile.max() == pytest.approx(1, abs=0.05)


def test_a_patient_wider_than_the_field_leaves_little_cupping():
    geometry = SCANS["short scan"]()
    wide = ((10, 0, 0), (175, 140, 900), WATER)
    values = Fdk(geometry).at(np.vstack([PLAIN, [115, 0, 0]]), chords(geometry, [wide]))
    np.testing.assert_allclose(1000 * (values / WATER - 1), 0, atol=35)


def test_several_scans_at_once_equal_each_alone():
    geometry = SCANS["half-fan"]()
    scans = np.random.default_rng(0).normal(1, 0.1, (*geometry.shape, 3))
    points = Grid.centered((2, 3, 4), 9.0).centers_mm().reshape(-1, 3)
    together = Fdk(geometry).at(points, scans)
    alone = Fdk(geometry).at(points, scans[..., 2])
    np.testing.assert_allclose(together[:, 2], alone, atol=1e-6)


def test_weights_that_follow_the_counts_reach_the_pooled_variance():
    geometry = SCANS["full turn"]()
    angle = np.radians(geometry.angle_deg)
    counts = np.broadcast_to(1e5 * np.exp(2 * np.sin(angle))[:, None, None], geometry.shape)
    noise = np.random.default_rng(1).standard_normal((*geometry.shape, 8))
    noise /= np.sqrt(counts)[..., None]
    points = Grid.centered((4, 12, 12), 4.0).centers_mm().reshape(-1, 3)
    stock = Fdk(geometry).at(points, noise).var()
    pooled = Fdk(geometry, count_weights(geometry, counts)).at(points, noise).var()
    cosh = np.cosh(2 * np.sin(angle))
    assert stock / pooled == pytest.approx(cosh.mean() / (1 / cosh).mean(), rel=0.1)


@pytest.mark.parametrize("scan", ["half-fan", "short scan", "helix 2"])
def test_even_counts_keep_the_ends_of_the_stock_weights(scan):
    geometry = SCANS[scan]()
    weights, stock = count_weights(geometry, np.ones(geometry.shape)), stock_weights(geometry)
    np.testing.assert_allclose(weights[stock > 1 - 1e-9], 1, atol=1e-6)
    assert weights.mean() == pytest.approx(stock.mean(), abs=0.01)


@pytest.mark.parametrize("scan", ["half-fan", "short scan", "helix 0.5"])
def test_coverage_marks_the_field_of_view(scan):
    points = np.array([[0, 0, 0], [60, -70, 5], [0, 0, 45], [320, 0, 0.0]])
    coverage = Fdk(SCANS[scan]()).coverage(points)
    assert coverage[:2].min() > 0.98
    assert coverage[2] == 0
    assert coverage[3] < 0.7
