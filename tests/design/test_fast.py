"""The fast engine's losses, and the solver for a device's controls."""

import cvxpy as cp
import numpy as np
import pytest

from ffmservice.design.controls.motion import Motion
from ffmservice.design.controls.newton import Jacobian
from ffmservice.design.controls.solver import Modulator, _Search, best_path
from ffmservice.design.controls.terms import LevelTable, Term
from ffmservice.design.losses.fast import (
    NOISE_PIXEL_MM,
    NOISE_SLICE_MM,
    Backprojection,
    PooledLoss,
    StockLoss,
)
from ffmservice.geometry.acquisition import Acquisition, Binning
from ffmservice.geometry.grid import Grid
from ffmservice.geometry.scanner import scanner_preset
from ffmservice.projection.projector import Projector

LOSSES = pytest.mark.parametrize("kind", [StockLoss, PooledLoss])


def loss_of(kind, scanner, views=60, rows=9, field_mm=30):
    """For a ball of voxels about the isocentre."""
    acquisition = Acquisition(scanner, (0, 0, 0), "HFS", (-field_mm, field_mm))
    binning = Binning(acquisition, (views, rows, 36))
    grid = Grid.centered((9, 25, 25), 10.0, (0, 0, 0), acquisition.grid_axes)
    centers_mm = grid.centers_mm()
    weights = (np.linalg.norm(centers_mm, axis=-1) < 22) & (np.abs(centers_mm[..., 2]) < field_mm)
    weights = weights / weights.sum()
    frame_rad = np.radians(abs(scanner.protocol.arc_deg)) / scanner.protocol.frames
    back = Backprojection(Projector(grid, binning.geometry()), frame_rad * binning.frames_per_view)
    return kind(back, weights), binning, weights


@LOSSES
@pytest.mark.parametrize(("views", "rows", "field_mm"), [(60, 9, 30), (47, 9, 30), (60, 1, 0.5)])
def test_even_information_gives_the_textbook_variance(kind, views, rows, field_mm):
    """A ramp filter leaves π² / (12 a² N), for N photons in a pixel's width a over all views."""
    scanner = scanner_preset("truebeam-head").with_protocol(arc_deg=360, frames=70)
    loss, binning, _ = loss_of(kind, scanner, views, rows, field_mm)
    area_mm2 = binning.geometry().bin_area_mm2 / scanner.magnification**2
    information = np.ones(binning.shape) * area_mm2 * binning.frames_per_view[:, None, None]
    photons = 70 * NOISE_PIXEL_MM * NOISE_SLICE_MM
    expected = np.pi**2 / (12 * NOISE_PIXEL_MM**2 * photons)
    assert loss.score(information).loss == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("slice_mm", [3, 8, 20])
def test_a_helix_gives_the_textbook_variance_even_in_slices_thicker_than_its_beam(slice_mm):
    scanner = scanner_preset("diagnostic-ct").with_protocol(pitch=1.0, frames=60)
    half_mm = scanner.beam_length_mm / 2
    acquisition = Acquisition(scanner, (0, 0, 0), "HFS", (-half_mm, half_mm), (-70, 70))
    binning = Binning(acquisition, (acquisition.frame_count, 4, 60))
    grid = Grid.centered((60 // slice_mm, 9, 9), (slice_mm, 10, 10), axes=acquisition.grid_axes)
    back = Backprojection(
        Projector(grid, binning.geometry()), np.full(binning.shape[0], 2 * np.pi / 60)
    )
    loss = StockLoss(back, np.full(grid.shape, 1 / np.prod(grid.shape)), 1.0)
    area_mm2 = binning.geometry().bin_area_mm2 / scanner.magnification**2
    expected = np.pi**2 / (12 * NOISE_PIXEL_MM**3 * 60 * NOISE_SLICE_MM)
    assert loss.value(np.full(binning.shape, area_mm2)) == pytest.approx(expected, rel=0.04)


@LOSSES
@pytest.mark.parametrize("scanner", ["truebeam-thorax", "truebeam-head"])
def test_the_slope_is_the_gradient_and_gives_an_upper_bound(kind, scanner):
    loss, binning, weights = loss_of(kind, scanner_preset(scanner), views=47)
    generator = np.random.default_rng(0)
    here, there = 1e4 * np.exp(generator.normal(size=(2, *binning.shape)))
    score, change = loss.score(here), here * generator.uniform(0, 0.02, binning.shape)
    difference = (loss.score(here - change).loss - loss.score(here + change).loss) / 2
    assert np.vdot(score.slope, change) == pytest.approx(difference, rel=1e-3)
    bound = score.loss + np.sum(score.slope * here * (here / there - 1))
    assert loss.score(there).loss <= bound * (1 + 1e-6)
    assert loss.value(here) == pytest.approx(score.loss, rel=1e-5)
    assert np.vdot(loss.variances(here), weights) == pytest.approx(score.loss, rel=1e-4)


def test_only_a_statistical_reconstruction_survives_a_dark_half_turn():
    scanner = scanner_preset("truebeam-head").with_protocol(arc_deg=360)
    lopsided = np.where(np.arange(60) < 36, 1.0, 1e-3)[:, None, None] * np.ones((60, 9, 36))
    stock, pooled = (loss_of(kind, scanner)[0] for kind in (StockLoss, PooledLoss))
    even = np.ones_like(lopsided)
    assert stock.score(lopsided).loss / stock.score(even).loss == pytest.approx(400.6, rel=0.02)
    assert 1.6 < pooled.score(lopsided).loss / pooled.score(even).loss < 1.85


VIEWS, CELLS, AXES, PER_MM, STEP_MM = 10, 7, 3, 0.4, 0.6
BASIS = np.stack([np.interp(np.arange(CELLS), (0, 3, 6), unit) for unit in np.eye(AXES)], 1)


def modulator(hardness):
    limits = np.array([(0.05, 40.0, 100.0, 100.0), *[(0.0, 8.0, STEP_MM, STEP_MM)] * AXES])
    return Modulator(
        lambda controls_mm: controls_mm @ BASIS.T,
        lambda _: Jacobian(BASIS[None]),
        LevelTable((0.0, 8.0), np.array([0, -8 * PER_MM]), np.array(hardness)),
        Motion(np.arange(VIEWS, dtype=float), *limits.T),
    )


def test_the_best_path_is_that_of_cvxpy():
    """Without hardening the problem is a geometric programme, which has one optimum."""
    noise, dose, organ = np.random.default_rng(1).normal(size=(3, VIEWS, CELLS)) - 4.5
    organ, least = organ + 1, 0.25
    path = best_path(
        modulator([0.0, 0.0]),
        Term("noise", noise[None], -1.0),
        [Term("dose", dose[None]), Term("organ", organ[None])],
        [Term("floor", np.full((1, VIEWS, CELLS), np.log(least)), -1.0)],
        np.c_[np.ones(VIEWS), np.full((VIEWS, AXES), 4.0)],
    )
    ours = np.log(path[:, :1]) - PER_MM * path[:, 1:] @ BASIS.T

    log_exposure, controls = cp.Variable((VIEWS, 1)), cp.Variable((VIEWS, AXES))
    logs = log_exposure @ np.ones((1, CELLS)) - PER_MM * controls @ BASIS.T
    limits = [cp.log_sum_exp(dose + logs) <= 0, cp.log_sum_exp(organ + logs) <= 0]
    limits += [logs >= np.log(least), log_exposure >= np.log(0.05), log_exposure <= np.log(40)]
    limits += [controls >= 0, controls <= 8, cp.abs(cp.diff(controls, axis=0)) <= STEP_MM]
    best = cp.Problem(cp.Minimize(cp.log_sum_exp(noise - logs)), limits).solve(cp.CLARABEL)
    assert np.log(np.exp(noise - ours).sum()) == pytest.approx(best, abs=3e-3)
    assert max(np.exp(each + ours).sum() for each in (dose, organ)) < 1.002
    assert np.abs(np.diff(path[:, 1:], axis=0)).max() <= STEP_MM


def test_a_path_from_few_views_keeps_the_hardware_and_comes_near_the_best():
    waves = np.sin(np.arange(VIEWS)[:, None] / 3 + np.arange(CELLS))[None]
    noise, dose = Term("noise", waves - 4.5, -1.0), Term("dose", -waves - 4.5)
    start = np.c_[np.ones(VIEWS), np.full((VIEWS, AXES), 4.0)]
    products = []
    for stride in (1, 3):
        path = best_path(modulator([0.0, 0.0]), noise, [dose], [], start, stride=stride)
        logs = np.log(path[:, :1]) - PER_MM * path[:, 1:] @ BASIS.T
        spent = np.exp(dose.coefficients + logs).sum()
        assert spent == pytest.approx(1, rel=0.05)
        assert np.abs(np.diff(path[:, 1:], axis=0)).max() <= STEP_MM
        products.append(spent * np.exp(noise.coefficients - logs).sum())
    assert products[0] < products[1] < 1.02 * products[0]


def test_the_gradient_by_the_controls_matches_finite_differences():
    generator = np.random.default_rng(2)
    noise, dose, floor = generator.normal(scale=0.3, size=(3, 3, VIEWS, CELLS))
    start = np.c_[np.ones(VIEWS), 4 + generator.uniform(0, 0.2, (VIEWS, AXES))]
    sums = [Term("noise", noise, -1.0), Term("dose", dose)]
    search = _Search(modulator([-1.0, 1.0]), sums, [Term("floor", floor, -1.0)], start, False)
    search.gap = 0.0  # leaves the barrier out of the merit
    path, direction = search.point.path, generator.normal(size=start.shape)

    def merit(length):
        moved = path + length * direction
        moved[:, 0] = path[:, 0] * np.exp(length * direction[:, 0])
        return search._merit(search._at(moved))

    slope = np.vdot(search._model(search.point)[2], direction)
    assert slope == pytest.approx((merit(1e-6) - merit(-1e-6)) / 2e-6, rel=1e-5)
