"""Problems as NumPy .npz files, whose keys are the fields of `Problem`."""

import dataclasses
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from ffmservice.core.errors import InputError, suggestion
from ffmservice.design.bare import checks
from ffmservice.design.bare.problem import Problem

FORMAT_VERSION = 1

_MOST_BYTES = 8 * 2**30
_FIELDS = [field.name for field in dataclasses.fields(Problem)]
_MATRICES = ("A", "B", "organ_dose", "voxel_dose")
_CSR_PARTS = ("data", "indices", "indptr", "shape")
_KEYS = [*_FIELDS, "version", *(f"{name}_{part}" for name in _MATRICES for part in _CSR_PARTS)]


def load_problem(path: str | Path) -> Problem:
    """Read a problem. A key that means nothing here gives a warning: it may be a misspelt limit.

    Args:
        path: A file from `numpy.savez`, whose keys are the fields of `Problem`.

    Returns:
        The problem. `solve` checks its values.

    Raises:
        InputError: The file cannot be read (FILE_UNREADABLE), or it lacks a key or is of a later
            version (PROBLEM_INVALID).
    """
    arrays = _read(Path(path))
    if checks.number("version", arrays.pop("version", FORMAT_VERSION)) > FORMAT_VERSION:
        raise checks.invalid(f"{path} is of a later version than {FORMAT_VERSION}. Upgrade ffm.")
    for name in _MATRICES:
        if any(f"{name}_{part}" in arrays for part in _CSR_PARTS):
            if name in arrays:
                raise checks.invalid(f"{path} holds {name} both dense and as CSR. Keep one.")
            arrays[name] = _csr(name, arrays)
    for name in ("A", "rho", "c"):
        if name not in arrays:
            keys = "A_data, A_indices, A_indptr and A_shape" if name == "A" else name
            raise checks.invalid(f"{path} lacks {keys}. `ffm solve --help` lists the keys.")
    return Problem(**arrays)


def _read(path: Path) -> dict[str, Any]:
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > _MOST_BYTES:
                raise InputError(
                    "PROBLEM_TOO_LARGE",
                    f"{path} unpacks to more than {_MOST_BYTES >> 30} GiB. Store matrices as CSR.",
                )
        with np.load(path, allow_pickle=False) as file:
            for key in sorted(set(file) - set(_KEYS)):
                warnings.warn(f"The key {key!r} is ignored.{suggestion(key, _KEYS)}", stacklevel=3)
            return {key: file[key] for key in file if key in _KEYS}
    except OSError as error:
        cause = error.strerror or "it is damaged"
        raise InputError("FILE_UNREADABLE", f"Cannot read {path}: {cause}.") from error
    except (
        zipfile.BadZipFile,
        zlib.error,
        ValueError,
        EOFError,
        MemoryError,
        RuntimeError,
    ) as error:
        raise InputError(
            "FILE_UNREADABLE",
            f"{path} is not a whole .npz file of plain arrays ({error}). Write it with "
            "numpy.savez, with sparse matrices as NAME_data, _indices, _indptr and _shape.",
        ) from error


def _csr(name: str, arrays: dict[str, Any]) -> Any:
    keys = [f"{name}_{part}" for part in _CSR_PARTS]
    if missing := [key for key in keys if key not in arrays]:
        raise checks.invalid(f"{missing[0]} is missing. A CSR matrix needs {', '.join(keys)}.")
    data = checks.real(keys[0], arrays.pop(keys[0])).astype(float).reshape(-1)
    indices, starts, shape = (checks.whole(key, arrays.pop(key)) for key in keys[1:])
    faults = {
        f"{name}_shape must be two positive numbers": len(shape) != 2 or shape.min() < 1,
        f"{name}_indptr must have one entry more than there are rows": (
            shape[:1].sum() + 1 != len(starts)
        ),
        f"{name}_indices must be as long as {name}_data": len(indices) != len(data),
        f"{name}_indptr must rise from 0 to the length of {name}_data": (
            starts[:1].sum() != 0 or starts[-1:].sum() != len(data) or (np.diff(starts) < 0).any()
        ),
        f"{name}_indices must lie between 0 and the number of columns less one": (
            indices.min(initial=0) < 0 or indices.max(initial=0) >= shape[-1:].sum()
        ),
    }
    for fault, found in faults.items():
        if found:
            raise checks.invalid(f"{name} is not a matrix in CSR form: {fault}.")
    return sparse.csr_array((data, indices, starts), shape=tuple(shape))
