"""Arrays in an npz file, bit for bit, in a form that deflates well.

A large array is split into planes, of the first byte of each value, the second, and so on: the high
bytes are much alike, and the low ones are noise, which is left as it is. If most of the values are
zero, only the others are kept, with a bit for each place.
"""

import io
import json
import zipfile
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.npz import write_npz
from ffmservice.core.zips import open_member

_LAYOUT = "layout"
_LARGE_BYTES = 2**16
_READERS = 2


def pack(arrays: Mapping[str, Array]) -> bytes:
    members, layout = {}, {}
    for name, array in arrays.items():
        if array.nbytes < _LARGE_BYTES or array.itemsize == 1:
            members[name] = array
            continue
        layout[name] = array.dtype.str, array.shape
        words = array.ravel().view(f"u{array.itemsize}")
        if np.count_nonzero(filled := words != 0) < len(words) / 2:
            members[f"{name}.filled"], words = np.packbits(filled), words[filled]
        for index, plane in enumerate(_planes(words)):
            members[f"{name}.{index}"] = np.ascontiguousarray(plane)
    members[_LAYOUT] = np.frombuffer(json.dumps(layout).encode(), np.uint8)
    write_npz(packed := io.BytesIO(), members)
    return packed.getvalue()


def unpack(path: Path) -> dict[str, Array]:
    """The arrays that `pack` took, or those of a plain npz file. Each one's CRC is checked."""
    with zipfile.ZipFile(io.BytesIO(path.read_bytes())) as archive:
        members = {each.filename.removesuffix(".npy"): each for each in archive.infolist()}

        def stored(name: str) -> Array:
            with open_member(archive, members[name]) as member:
                return np.lib.format.read_array(member, allow_pickle=False)

        layout = json.loads(stored(_LAYOUT).tobytes()) if _LAYOUT in members else {}

        def joined(name: str) -> Array:
            kind, shape = np.dtype(layout[name][0]), layout[name][1]
            planes = [stored(f"{name}.{index}") for index in range(kind.itemsize)]
            words = np.empty(len(planes[0]), f"u{kind.itemsize}")
            for target, plane in zip(_planes(words), planes, strict=True):
                target[:] = plane
            if f"{name}.filled" in members:
                filled = np.unpackbits(stored(f"{name}.filled"), count=np.prod(shape)).view(bool)
                words, values = np.zeros(len(filled), words.dtype), words
                words[np.flatnonzero(filled)] = values
            return words.view(kind).reshape(shape)

        whole = {name: stored(name) for name in members if "." not in name and name != _LAYOUT}
        with ThreadPoolExecutor(_READERS) as readers:
            return whole | dict(zip(layout, readers.map(joined, layout), strict=True))


def _planes(words: Array) -> Array:
    return words.view(np.uint8).reshape(-1, words.itemsize).T
