"""Compiled kernels, and the threads that run them.

Kernels release the GIL and run on plain Python threads. Numba's own threading layers abort
when two callers enter at once or after a fork, and they compile several times slower.
"""

import contextlib
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar, cast

import numba
from threadpoolctl import threadpool_limits

from ffmservice.core.kernel_cache import Locator

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Result = TypeVar("_Result")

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


def thread_count() -> int:
    """The cores this process may use, or NUMBA_NUM_THREADS if that is set."""
    return int(os.environ.get("NUMBA_NUM_THREADS") or numba.config.NUMBA_DEFAULT_NUM_THREADS)


def in_parallel(work: Callable[[int, int], _Result], count: int) -> list[_Result]:
    """Split range(count) evenly over the threads, and return each `work(start, stop)` in order."""
    threads = max(1, min(thread_count(), count))
    if threads == 1:
        return [work(0, count)]
    edges = [count * index // threads for index in range(threads + 1)]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, edges[:-1], edges[1:]))


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """For work on small matrices. Idle BLAS threads spin, and take the cores from the kernels.

    One thread also makes sums independent of the number of cores.
    """
    with threadpool_limits(1, user_api="blas"):
        yield
