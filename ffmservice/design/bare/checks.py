"""Turns the fields of a user's problem into clean arrays, or says what is wrong with them."""

from typing import Any

import numpy as np
from scipy import sparse

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError
from ffmservice.design.losses.normal_matrix import as_sparse

_LONGEST_SIDE = 20_000_000


def invalid(message: str) -> InputError:
    return InputError("PROBLEM_INVALID", message)


def real(name: str, value: Any) -> Array:
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise invalid(f"{name} must be an array of numbers, with rows of one length.") from error
    if array.dtype.kind not in "biuf":
        raise invalid(f"{name} must hold real numbers, and holds {array.dtype.name}.")
    return array


def numbers(name: str, value: Any, count: int, each: str, infinite: bool = False) -> Array:
    """`count` nonnegative floats in a new array, from as many or from one."""
    array = real(name, value).astype(float).reshape(-1)
    if len(array) not in (1, count):
        raise invalid(
            f"{name} has {len(array):,} values. Give one, or one for each {each}: {count:,}."
        )
    bad = np.flatnonzero(~(array >= 0) | (np.isinf(array) & (not infinite)))
    if len(bad):
        place = f"{name}[{bad[0]}]" if len(array) > 1 else name
        wanted = "zero or more" if infinite else "finite and zero or more"
        raise invalid(f"{place} is {array[bad[0]]:g}. It must be {wanted}.")
    return np.broadcast_to(array, count).copy()


def number(name: str, value: Any, infinite: bool = False) -> float:
    if real(name, value).size != 1:
        raise invalid(f"{name} must be a single number.")
    return float(numbers(name, value, 1, "problem", infinite)[0])


def whole(name: str, value: Any) -> Array:
    array = real(name, value).reshape(-1)
    if not np.all((np.abs(array) < 2.0**62) & (array == np.round(array))):
        raise invalid(f"{name} must hold whole numbers.")
    return array.astype(np.int64)


def indices(name: str, value: Any, count: int) -> Array:
    """From indices or from a boolean mask."""
    array = real(name, value).reshape(-1)
    if array.dtype == bool:
        if len(array) != count:
            raise invalid(f"The mask {name} has {len(array):,} values. Give it {count:,}.")
        return np.flatnonzero(array)
    array = whole(name, array)
    outside = array[(array < 0) | (array >= count)]
    if len(outside):
        raise invalid(f"{name} holds {outside[0]}. Indices run from 0 to {count - 1}.")
    if len(array) == count > 2 and array.max() <= 1:
        raise invalid(f"{name} looks like a mask of 0 and 1. Store it as booleans, or as indices.")
    return array


def names(name: str, value: Any, count: int) -> list[str]:
    words = np.asarray(value).reshape(-1).tolist()
    if len(words) != count:
        raise invalid(f"{name} has {len(words)} names. Give it {count}.")
    texts = (word.decode(errors="replace") if isinstance(word, bytes) else word for word in words)
    return ["".join(filter(str.isprintable, str(text))) for text in texts]


def matrix(name: str, value: Any, columns: int | None = None, each: str = "") -> Any:
    """A CSR array of finite floats."""
    if not (sparse.issparse(value) or hasattr(value, "matvec")):
        value = np.atleast_2d(real(name, value))
    elif np.dtype(value.dtype).kind not in "biuf":
        raise invalid(f"{name} must hold real numbers, and holds {value.dtype}.")
    if len(value.shape) != 2 or not 0 < min(value.shape) <= max(value.shape) <= _LONGEST_SIDE:
        raise invalid(
            f"{name} has the shape {value.shape}. It must be a matrix with 1 to "
            f"{_LONGEST_SIDE:,} rows and columns."
        )
    if columns not in (None, value.shape[1]):
        raise invalid(
            f"{name} has {value.shape[1]:,} columns. Give it one for each {each}: {columns:,}."
        )
    result = as_sparse(value)
    if not np.isfinite(result.data).all():
        raise invalid(f"{name} holds NaN or infinity. Every entry must be finite.")
    return result
