"""Sharing work between the cores, on plain Python threads.

Numba's own threading layers abort when two callers enter at once or after a fork, and they
compile several times slower.
"""

import contextlib
import functools
import os
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

_Result = TypeVar("_Result")


def in_background(work: Callable[[], _Result]) -> Future[_Result]:
    """Start `work` on a thread of its own. That pays if it frees the interpreter's lock."""
    pool = ThreadPoolExecutor(1)
    try:
        return pool.submit(work)
    finally:
        pool.shutdown(wait=False)


@contextlib.contextmanager
def in_turn() -> Iterator[Callable[[Callable[[], Any]], Future[Any]]]:
    """`in_background` for jobs that share one thread. Leaving drops those that have not begun."""
    pool = ThreadPoolExecutor(1)
    try:
        yield pool.submit
    finally:
        pool.shutdown(cancel_futures=True)


def thread_count() -> int:
    """The cores this process may use, or NUMBA_NUM_THREADS if that is set."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return int(os.environ.get("NUMBA_NUM_THREADS") or cores or 1)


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
    with _libraries(len(sys.modules)).limit(limits=1, user_api="blas"):
        yield


@functools.lru_cache(maxsize=1)
def _libraries(module_count: int) -> ThreadpoolController:
    """The search is slow, and only an import can bring a new one."""
    return ThreadpoolController()
