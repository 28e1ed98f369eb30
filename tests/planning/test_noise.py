"""The full noise model, the contrast tasks, detectability and the bound."""

import json
from dataclasses import replace

import numpy as np
import pytest

from ffmservice import CouchPose, InputError, load_plan, replan, save_plan
from ffmservice.design.controls.solver import _Search
from ffmservice.devices.registry import create_device
from ffmservice.geometry.acquisition import Acquisition, Binning
from ffmservice.geometry.grid import Grid, Volume
from ffmservice.geometry.scanner import scanner_preset
from ffmservice.physics.materials import WATER_PER_MM
from ffmservice.planning.model.scatter.kernel import ScatterKernel
from ffmservice.planning.model.scatter.orders import ScatterOrders
from ffmservice.planning.optimise.bin_groups import MovingGroups
from ffmservice.planning.optimise.design import path_of
from ffmservice.planning.planner import plan_model
from ffmservice.projection.projector import Projector
from tests.planning.rig import noise_hu, plain, planned, scene


def water_cylinder(length_at_detector_mm):
    half_mm = length_at_detector_mm / 3
    scan = Acquisition(scanner_preset("truebeam-spotlight"), (0, 0, 0), "HFS", (-half_mm, half_mm))
    grid = Grid.centered((150, 84, 84), 4.0, (0, 0, 0), scan.grid_axes)
    x, y, _ = np.moveaxis(grid.centers_mm(), -1, 0)
    water = Volume(np.clip((160 - np.hypot(x, y)) / 4 + 0.5, 0, 1).astype("f4"), grid)
    geometry = Binning(scan, (500, round(length_at_detector_mm / 10), 40)).geometry()
    return water, geometry.of_views(slice(0, 2))


@pytest.mark.parametrize(("length_mm", "transport"), [(100, (0.84, 0.54)), (298, (2.38, 1.41))])
def test_scatter_over_primary_in_a_cylinder_is_near_that_of_photon_transport(length_mm, transport):
    """Water 320 mm wide at 70 keV, in 50 mm squares at the detector's centre and 100 mm aside."""
    water, geometry = water_cylinder(length_mm)
    kernel = ScatterKernel(lambda: ScatterOrders(water, np.abs), np.abs, geometry)
    passed = np.exp(-WATER_PER_MM * Projector(water.grid, geometry).forward(water.values))
    photons = geometry.solid_angle_sr()
    yields = kernel.yields(np.array([69.9, 70.1]), np.full((1, 2), 0.5))[0]
    scatter, primary = kernel.received(photons * (1 - passed) * yields), photons * passed * 70
    squares = [np.outer(abs(geometry.v_mm) < 25, abs(geometry.u_mm - u) < 25) for u in (0, 100)]
    ratios = [scatter[0][square].sum() / primary[0][square].sum() for square in squares]
    assert ratios == pytest.approx(transport, rel=0.15)


def test_the_prices_are_the_transpose_of_the_scatter():
    kernel = scene().transport.scatter_kernel
    sent, harms = np.random.default_rng(0).random((2, *scene().binning.shape))
    assert np.vdot(harms, kernel.received(sent)) == pytest.approx(
        np.vdot(kernel.prices(harms), sent), rel=1e-4
    )


@pytest.mark.parametrize("reconstruction", ["stock", "statistical"])
def test_the_slope_by_each_bins_fluence_matches_finite_differences(reconstruction):
    loss = scene().image.fast_loss(reconstruction)
    dim = scene().beam.protocol.scaled(0.02)  # so that electronic noise matters too
    parts = loss.score(dim.information).slope * dim.information
    assert dim.electronic_share(parts) > 0.05
    prices = dim.response.noise.scatter_prices(dim.excess, parts)
    own = parts * (2 - 1 / dim.excess.factor)
    direction = np.linspace(0, 1, dim.fluence.shape[2]) * np.random.default_rng(1).random(own.shape)
    above, below = (
        loss.value(dim.scaled(np.exp(s * direction)).information) for s in (0.02, -0.02)
    )
    assert np.vdot(prices - own, direction) == pytest.approx((above - below) / 0.04, rel=5e-3)
    assert np.vdot(prices, direction) > 0.03 * np.vdot(own, direction)


def test_the_solvers_gradient_by_the_controls_is_that_of_the_full_loss():
    model = scene()
    cells = MovingGroups(model, create_device("wedge", model.acquisition.scanner))
    loss, path = model.image.fast_loss("stock"), path_of(plain().program, model.binning)
    path[:, 1:] = np.clip(path[:, 1:].mean(axis=0), 0.5, 11)
    path[:, 0] = 0.3
    about = cells.beamlets(path)
    term = cells.noise(loss.score(about.information), about, 1.0, None)
    search = _Search(cells.modulator, [term], [], path, True)
    search.gap = 0.0
    direction = np.random.default_rng(2).random(path.shape) * np.linspace(1, -1, path.shape[1])

    def log_loss(length):
        moved = path + length * direction
        moved[:, 0] = path[:, 0] * np.exp(length * direction[:, 0])
        return np.log(loss.value(cells.beamlets(moved).information))

    slope = np.vdot(search._model(search._at(path))[2], direction)
    assert slope == pytest.approx((log_loss(0.02) - log_loss(-0.02)) / 0.04, rel=5e-3)


@pytest.mark.parametrize("device", ["wedge", "ideal"])
def test_a_plan_beats_its_quantum_twin_under_the_full_model(device):
    model, ours, twin = scene(), plain(device), planned(device=device, noise_model="quantum")
    theirs = replace(model.beam.uniform, fluence=twin.fields["fluence"])
    theirs = model.beam.beamlets(twin.program) if device == "wedge" else theirs
    theirs = model.dose.scaled_to(theirs, ours.summary["effective_dose_msv"])
    loss = model.image.fast_loss("stock")
    assert loss.value(theirs.information) > 1.003 * loss.value(ours.fields["information"])
    assert twin.summary["scans"]["plan"]["scatter_share"] == 0
    assert ours.summary["scans"]["plan"]["scatter_share"] > 0.05


@pytest.mark.parametrize("device", ["wedge", "ideal", "none"])
def test_least_dose_keeps_its_promise_where_electronic_noise_matters(device):
    scanner = scanner_preset("truebeam-pelvis")
    noisy = scanner.changed(detector=scanner.detector.changed(electronic_noise_kev=600))
    options = scene(device=device, goal="least-dose", noise_ratio=(ratio := 3)).options
    made = plan_model(scene().under(options.changed(scanner=noisy)))
    least = 0.9 if device == "none" else 0.99  # the console's steps
    assert least < noise_hu(made) / noise_hu(made, "protocol") / ratio <= 1.0001
    assert made.summary["scans"]["plan"]["electronic_share"] > 0.1


@pytest.mark.parametrize("device", ["wedge", "aperture", "ideal"])
def test_no_plan_passes_its_bound(device):
    summary = plain(device).summary
    assert summary["gain"]["conventional"] <= summary["bound_gain"]
    # Without hardening, free bins nearly reach it; a material that hardens the beam can do more.
    over_ideal = summary["bound_gain"] / summary["ideal_gain"]
    assert over_ideal > 1.01 if device == "wedge" else 0.999 < over_ideal < 1.01, over_ideal


@pytest.mark.slow
def test_the_bound_holds_for_a_statistical_reconstruction():
    summary = plain("wedge", "statistical").summary
    assert summary["ideal_gain"] < summary["bound_gain"] > summary["gain"]["conventional"]


def test_a_plan_for_bone_beats_one_for_soft_tissue_on_bone():
    summary = planned(task="bone").summary
    assert summary["bone_gain"] == pytest.approx(summary["gain"]["conventional"], rel=1e-4)
    assert summary["bone_gain"] > max(1, 1.01 * plain().summary["bone_gain"])
    assert "GAIN_FOR_SOFT_TISSUE" not in summary["warning_codes"]


def test_hardening_costs_iodine_more_than_bone_and_bone_more_than_soft_tissue():
    beamlets = scene().beam.beamlets(plain().program)
    hard = np.unravel_index(beamlets.hardness.argmax(), beamlets.hardness.shape)
    soft, bone, iodine = (
        (beamlets.primary_information(task) / scene().beam.uniform.primary_information(task))[hard]
        for task in ("soft-tissue", "bone", "iodine")
    )
    assert soft > 1.2 * bone > 1.2 * iodine


def test_the_goal_detectability_raises_d_prime_at_the_lesion():
    center_mm = np.add(plain().summary["isocenter_mm"], (70, 0, 0)).tolist()
    lesion = {"diameter_mm": 10, "contrast_hu": -20, "center_mm": center_mm}
    usual = planned(lesion=lesion).summary["detectability"]
    aimed = planned(lesion=lesion, goal="detectability").summary["detectability"]
    assert aimed["d_prime"] > 1.03 * max(usual["d_prime"], aimed["conventional_d_prime"])


def test_a_lesion_outside_the_scan_is_refused():
    with pytest.raises(InputError) as caught:
        planned(lesion={"diameter_mm": 10, "contrast_hu": 20, "center_mm": (0, 0, 900)})
    assert caught.value.reason == "LESION_OUTSIDE_FIELD"


def test_a_plan_that_was_stored_without_a_noise_model_replans_with_quantum_noise(tmp_path):
    save_plan(plain(), tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    del summary["provenance"]["options"]["noise_model"]
    (tmp_path / "summary.json").write_text(json.dumps(summary))
    assert replan(load_plan(tmp_path), CouchPose(lateral_mm=1)).options.noise_model == "quantum"
