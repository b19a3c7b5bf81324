"""Threads for the catalogue's products, within the limit that the user has set on BLAS."""

import functools
import os
import re
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")

_LIMIT_VARIABLE = re.compile("(OMP|OPENBLAS|MKL|BLIS)_NUM_THREADS|VECLIB_MAXIMUM_THREADS")
_COUNT = re.compile(r"\s*([1-9][0-9]*)\s*(,|$)")  # OpenMP takes a list, for nested threads


@functools.cache
def _libraries() -> list[Any]:
    found = ThreadpoolController().select(user_api="blas").lib_controllers
    return [blas for blas in found if blas.num_threads]


@functools.cache
def _usable_cores() -> int:
    import joblib

    return int(joblib.cpu_count())


def thread_limit() -> int:
    """BLAS's number of threads. Without a BLAS to ask, what the environment and the CPUs allow."""
    if _libraries():
        return int(min(blas.num_threads for blas in _libraries()))
    counts = (
        _COUNT.match(os.environ[name]) for name in filter(_LIMIT_VARIABLE.fullmatch, os.environ)
    )
    return min([_usable_cores(), *(int(count[1]) for count in counts if count)])


def map_in_threads(task: Callable[[int], T], items: range, threads: int) -> Iterator[T]:
    """The results in order. The caller's thread does the work if no other can be had."""
    futures: deque[Future[T]] = deque()
    if threads > 1:
        pool = thread_pool(threads)
        try:
            with suppress(RuntimeError):  # the process is ending
                for item in items:
                    futures.append(pool.submit(task, item))
            items = items[len(futures) :]
            while futures:
                yield futures.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)
    yield from map(task, items)


def thread_pool(threads: int) -> ThreadPoolExecutor:
    """Its threads inherit the caller's limit on a BLAS that has one for each thread, as MKL has."""
    limits = [(blas, blas.num_threads) for blas in _libraries()]

    def inherit() -> None:
        for blas, limit in limits:
            if blas.num_threads > limit >= threads:  # a lower one is another call's, and passes
                blas.set_num_threads(limit)

    return ThreadPoolExecutor(threads, initializer=inherit)
