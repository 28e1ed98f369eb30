import numpy as np
import pytest

from ffmservice.geometry.grid import Grid
from ffmservice.geometry.views import ScanGeometry
from ffmservice.projection.matrix import projection_matrix
from ffmservice.projection.projector import Projector


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize("source_axis_mm", [500.0, 60.0], ids=["outside", "inside the grid"])
def test_the_matrix_is_the_projector(curved, source_axis_mm):
    angles = np.radians(np.arange(7, 360, 31.0))
    outward = np.stack([np.sin(angles), -np.cos(angles), 0 * angles], axis=1)
    geometry = ScanGeometry(
        source_mm=source_axis_mm * outward,
        origin_mm=-300 * outward,
        u_axis=np.stack([np.cos(angles), np.sin(angles), 0 * angles], axis=1),
        v_axis=np.tile([0.0, 0.0, 1.0], (len(angles), 1)),
        u_edges_mm=np.linspace(-90, 250, 24),
        v_edges_mm=np.linspace(-70, 60, 7),
        angle_deg=np.degrees(angles),
        source_axis_mm=source_axis_mm,
        curved=curved,
    )
    projector = Projector(Grid.centered((5, 11, 13), (9, 14, 12), (5, -8, 3)), geometry)
    volume = np.random.default_rng(0).random((5, 11, 13))
    expected = projector.forward(volume).ravel()
    assert expected.max() > 10
    assert projection_matrix(projector) @ volume.ravel() == pytest.approx(expected, abs=2e-3)
