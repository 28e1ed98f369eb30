"""Writing npz files that are small and yet quick to write."""

import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import ArrayLike

from ffmservice.core.arrays import Array
from ffmservice.core.zips import deflated_size, new_member

_SAMPLES, _SAMPLE_BYTES = 8, 4096
_WORTHWHILE = 0.9


def write_npz(target: Path | IO[bytes], arrays: Mapping[str, ArrayLike]) -> None:
    """Like `np.savez`, but it deflates the arrays that shrink. Equal arrays give equal bytes."""
    with zipfile.ZipFile(target, "w", compresslevel=1) as archive:
        for name, values in arrays.items():
            array = np.asarray(values)
            with new_member(archive, f"{name}.npy", _shrinks(array)) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def _shrinks(array: Array) -> bool:
    """Noise is the slowest to deflate, and gains the least."""
    content = array.ravel().view(np.uint8)
    starts = ((np.arange(_SAMPLES) + 0.5) * len(content) / _SAMPLES).astype(int)
    sample = b"".join(content[start : start + _SAMPLE_BYTES].tobytes() for start in starts)
    return len(content) > _SAMPLE_BYTES and deflated_size(sample) < _WORTHWHILE * len(sample)
