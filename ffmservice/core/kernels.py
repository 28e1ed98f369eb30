"""Compiled kernels. They release the GIL, so that `threads.py` can run them side by side."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from ffmservice.core.kernel_cache import Locator

_Function = TypeVar("_Function", bound=Callable[..., Any])

# All of fast-math except the promise that no value is infinite or NaN.
_FAST_MATH = {"nsz", "arcp", "contract", "afn", "reassoc"}


def kernel(function: _Function) -> _Function:
    """Compile `function` on first use, and keep the machine code for later processes."""
    options = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy", "cache": True}
    users_choice = numba.config.CACHE_LOCATOR_CLASSES
    # Numba reads this setting while it decorates.
    numba.config.CACHE_LOCATOR_CLASSES = f"{Locator.__module__}.{Locator.__name__}"
    try:
        return cast(_Function, numba.njit(**options)(function))
    finally:
        numba.config.CACHE_LOCATOR_CLASSES = users_choice
