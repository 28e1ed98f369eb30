"""The patient beyond the ends of the CT."""

import numpy as np

from ffmservice.core.arrays import Array


def continued(hu: Array, slices: int) -> Array:
    """`hu` with that many more slices at each end, as if the patient went on unchanged.

    Resampling may leave an end slice only partly filled, so the fuller of the last two is copied.
    """
    first, last = (max(pair, key=np.sum) for pair in (hu[:2], hu[:-3:-1]))
    return np.concatenate([np.tile(first, (slices, 1, 1)), hu, np.tile(last, (slices, 1, 1))])
