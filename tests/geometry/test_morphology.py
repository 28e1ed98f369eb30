"""Against SciPy."""

import numpy as np
import pytest
from scipy import ndimage

from ffmservice.geometry.morphology import distance_mm, label

IN_PLANE = np.pad(ndimage.generate_binary_structure(2, 1)[None], ((1, 1), (0, 0), (0, 0)))


@pytest.mark.parametrize("shape", [(9, 31, 17), (1, 40, 40), (6, 1, 20), (7, 20, 1), (1, 1, 1)])
@pytest.mark.parametrize("share", [0, 0.2, 0.35, 0.6, 1])
def test_labels_are_those_of_scipy(shape, share):
    mask = share > np.random.default_rng(0).random(shape[::-1]).T
    for within_slices, structure in ((False, None), (True, IN_PLANE)):
        ours, theirs = label(mask, within_slices), ndimage.label(mask, structure)
        assert ours[1] == theirs[1]
        assert np.array_equal(ours[0], theirs[0])


@pytest.mark.parametrize("reach_mm", [0, 4.5, 11, 500])
def test_distances_are_those_of_scipy_within_reach_and_no_less_beyond(reach_mm):
    mask, spacing_mm = np.random.default_rng(1).random((12, 15, 9)) < 0.005, np.array([3, 1.5, 2])
    ours = distance_mm(mask, spacing_mm, reach_mm)
    theirs = ndimage.distance_transform_edt(~mask, spacing_mm)
    assert ours[theirs <= reach_mm] == pytest.approx(theirs[theirs <= reach_mm])
    assert (ours >= theirs - 1e-9).all()
