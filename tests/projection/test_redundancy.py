import numpy as np
import pytest

from ffmservice.core.errors import InputError
from ffmservice.geometry.acquisition import Acquisition, Binning
from ffmservice.geometry.scanner import scanner_names, scanner_preset
from ffmservice.projection.redundancy import is_full_turn, opposite_angle_rad, stock_weights
from tests.projection.scans import acquisition


def circle(preset, bins=(400, 1, 200), **protocol):
    scanner = scanner_preset(preset).with_protocol(pitch=0, **protocol)
    return Binning(Acquisition(scanner, (0, 0, 0), "HFS", (-1, 1)), bins).geometry()


@pytest.mark.parametrize(
    ("preset", "protocol"),
    [(name, {}) for name in scanner_names()]
    + [("truebeam-head", {"arc_deg": arc}) for arc in (200, -200, 270, -340, 360, -360)]
    + [("diagnostic-ct", {"arc_deg": 250}), ("truebeam-thorax", {"arc_deg": -360})],
)
def test_weights_sum_to_one_over_each_line(preset, protocol):
    """Then the weighted integral of any function of lines is its integral over all lines."""
    geometry = circle(preset, **protocol)
    sources = geometry.source_mm[:, None, :2]
    rays = geometry.column_points_mm()[..., :2] - sources
    normals = rays[..., ::-1] * [1, -1] / np.linalg.norm(rays, axis=-1, keepdims=True)
    fan_steps = np.diff(geometry.fan_angle_rad(geometry.u_edges_mm))
    view_steps = np.abs(np.gradient(np.radians(geometry.angle_deg)))[:, None]
    measure = geometry.source_axis_mm * np.cos(geometry.fan_angle_rad()) * fan_steps * view_steps
    weights = stock_weights(geometry)
    assert weights.min() >= 0
    assert weights.max() <= 1
    for center in [(0, 0), (70, 10), (-20, 85), (-60, -50)]:
        missed_by = ((center - sources) * normals).sum(axis=-1)
        density = np.exp(-(missed_by**2) / (2 * 10**2)) / (10 * np.sqrt(2 * np.pi))
        assert (weights * density * measure).sum() == pytest.approx(np.pi, rel=2e-3)


@pytest.mark.parametrize("arc_deg", [200, -200, 300])
def test_a_short_arc_shares_each_line_between_its_two_rays(arc_deg):
    geometry = circle("truebeam-head", (500, 1, 40), arc_deg=arc_deg)
    weights, angles = stock_weights(geometry), np.radians(geometry.angle_deg)
    order = np.argsort(angles)
    for column, opposite in enumerate(opposite_angle_rad(geometry).T):
        wrapped = (opposite - angles.min()) % (2 * np.pi) + angles.min()
        partner = np.interp(wrapped, angles[order], weights[order, -1 - column], right=0)
        np.testing.assert_allclose(weights[:, column] + partner, 1, atol=0.02)


@pytest.mark.parametrize("kind", ["cone", "curved"])
def test_the_opposite_source_lies_on_the_ray(kind):
    scan = acquisition(kind, "FFP")
    geometry = Binning(scan, (7, 1, 9)).geometry()
    protocol = scan.scanner.protocol
    turned_deg = np.degrees(opposite_angle_rad(geometry)).ravel() - protocol.start_angle_deg
    opposite = scan.geometry(turned_deg * protocol.frames / protocol.arc_deg - 0.5).source_mm
    rays = geometry.column_points_mm() - geometry.source_mm[:, None]
    chords = opposite.reshape(rays.shape) - geometry.source_mm[:, None]
    assert np.linalg.norm(chords, axis=-1).min() > geometry.source_axis_mm
    np.testing.assert_allclose(np.cross(rays, chords), 0, atol=1e-4)


def test_a_full_turn_is_judged_from_the_angles():
    geometry = circle("truebeam-thorax", (90, 1, 20))
    assert is_full_turn(geometry)
    assert is_full_turn(geometry.of_views(slice(89)))
    assert not is_full_turn(geometry.of_views(slice(87)))


def test_a_calibration_offset_is_not_half_fan():
    assert (stock_weights(circle("diagnostic-ct")) == 0.5).all()


@pytest.mark.parametrize(
    ("preset", "views", "remedy"),
    [("truebeam-thorax", 250, "full turn"), ("truebeam-head", 190, "180° plus the fan angle")],
)
def test_too_short_an_arc_is_refused(preset, views, remedy):
    with pytest.raises(InputError, match=remedy) as refusal:
        stock_weights(circle(preset, (360, 1, 20), arc_deg=360).of_views(slice(views)))
    assert refusal.value.reason == "ARC_TOO_SHORT"
