import json

import numpy as np
import pytest
from matplotlib.image import imread

from ffmsim.paper.figures import FIGURE_FILES
from ffmsim.paper.scene import head_scene
from tests.support import ffm


@pytest.mark.slow
def test_the_error_is_the_loss_index_and_the_design_halves_it(tmp_path):
    done = ffm("paper", "--out", tmp_path / "paper")
    assert done.returncode == 0 and "warning" not in done.stderr
    results = json.loads((tmp_path / "paper" / "results.json").read_text())
    assert results["recoveries"] == 100 and len(results["designs"]) == 3
    for name, design in results["designs"].items():
        assert design["effective_dose"] == pytest.approx(1)
        assert design["mean_error_without_bound"] == pytest.approx(design["loss_index"], rel=0.1)
        assert name == "uniform" or design["measured_gain"] >= 2
    assert all(imread(tmp_path / "paper" / name).std() > 0.05 for name in FIGURE_FILES)


def test_a_ray_is_as_long_as_the_squares_chord():
    scene = head_scene(size=16, angles=8)
    chords = scene.sinogram(scene.projection.sum(axis=1))
    offsets = np.arange(len(chords)) - (len(chords) - 1) / 2 + 0.25
    assert chords[np.abs(offsets) < 8, 0] == pytest.approx(16)
    diagonal = 16 * np.sqrt(2) - 2 * np.abs(offsets)
    assert chords[diagonal > 0, 1] == pytest.approx(diagonal[diagonal > 0])


def test_the_sensitive_organ_costs_more_from_its_own_side():
    scene = head_scene(size=16, angles=8)
    dose = scene.sinogram(scene.dose_per_photon)
    # At 0° photons run down the image, whose upper half holds the organ.
    assert np.nanmax(dose[:, 0]) > 2 * np.nanmax(dose[:, 4])
