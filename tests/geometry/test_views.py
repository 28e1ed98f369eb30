import numpy as np
import pytest

from ffmservice.core.errors import InputError
from ffmservice.geometry.acquisition import Acquisition, Binning
from ffmservice.geometry.position import POSITIONS, room_axes
from ffmservice.geometry.scanner import scanner_preset
from tests.projection.scans import KINDS, acquisition


@pytest.mark.parametrize(
    ("position", "angle_deg", "source_mm"),
    [
        ("HFS", 0, (0, -1000, 0)),  # anterior
        ("HFS", 90, (1000, 0, 0)),  # left
        ("FFS", 90, (-1000, 0, 0)),
        ("HFP", 0, (0, 1000, 0)),
        ("HFDR", 0, (1000, 0, 0)),  # lying on the right side, the left is up
        ("HFDL", 0, (-1000, 0, 0)),
    ],
)
def test_where_the_source_stands(position, angle_deg, source_mm):
    scanner = scanner_preset("truebeam-thorax").with_protocol(start_angle_deg=angle_deg)
    geometry = Acquisition(scanner, (0, 0, 0), position, (-5, 5)).geometry(np.array([-0.5]))
    np.testing.assert_allclose(geometry.source_mm[0], source_mm, atol=1e-9)


@pytest.mark.parametrize("position", POSITIONS)
def test_the_room_is_right_handed(position):
    assert np.linalg.det(room_axes(position)) == pytest.approx(1)


def test_an_unknown_position_lists_the_choices():
    with pytest.raises(InputError, match="'HFS', 'HFP'"):
        room_axes("SITTING")


@pytest.mark.parametrize("kind", KINDS)
def test_a_point_on_a_ray_casts_its_shadow_on_that_bin(kind):
    geometry = Binning(acquisition(kind, "FFDL"), (5, 3, 4)).geometry()
    points = 0.4 * geometry.source_mm[2] + 0.6 * geometry.bin_centers_mm()[2]
    u_mm, v_mm = geometry.shadows_mm(points.reshape(-1, 3))
    np.testing.assert_allclose(u_mm[2], np.tile(geometry.u_mm, 3), atol=1e-8)
    np.testing.assert_allclose(v_mm[2], np.repeat(geometry.v_mm, 4), atol=1e-8)


def test_solid_angles_add_up_to_a_pyramid_and_to_a_belt():
    flat = Binning(acquisition("short arc"), (2, 60, 80)).geometry()
    half_angles = np.arctan(np.array([flat.u_edges_mm[-1], flat.v_edges_mm[-1]]) / 1500)
    pyramid = 4 * np.arcsin(np.sin(half_angles).prod())
    assert flat.solid_angle_sr().sum() == pytest.approx(pyramid, rel=1e-4)
    curved = Binning(acquisition("curved"), (2, 8, 30)).geometry()
    belt = 900 / 950 * 2 * np.sin(np.arctan(4 / 540))
    assert curved.solid_angle_sr().sum() == pytest.approx(belt, rel=1e-4)


@pytest.mark.parametrize("pitch", [0.5, 1.0, 1.5])
def test_a_helix_advances_by_its_pitch(pitch):
    scanner = scanner_preset("diagnostic-ct").with_protocol(pitch=pitch)
    scan = Acquisition(scanner, (0, 0, 0), "HFS", (-4, 4), (-30, 30))
    before, after = scan.geometry(np.array([0, scanner.protocol.frames])).source_mm
    np.testing.assert_allclose(after - before, [0, 0, -8 * pitch], atol=1e-6)


@pytest.mark.parametrize("views", [7, 180, 900])
def test_views_share_out_the_frames_and_stand_at_their_mean_angle(views):
    scan = acquisition("half-fan")
    binning = Binning(scan, (views, 2, 3))
    assert binning.frames_per_view.sum() == 900
    assert np.ptp(binning.frames_per_view) <= 1
    groups = np.split(scan.geometry().angle_deg, binning.frame_edges[1:-1])
    np.testing.assert_allclose(binning.geometry().angle_deg, [g.mean() for g in groups], atol=1e-9)
