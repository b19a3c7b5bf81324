"""Threads for stacks of small matrices, which BLAS cannot spread over cores by itself."""

import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import copy_context
from typing import TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")

CHUNK = 2**17  # array entries in one task: its temporaries then stay in cache


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class _SerialBlas:
    """Holds BLAS to one thread. The setting is global, so the last holder to leave restores it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.limit = ExitStack()
        self.holders = 0
        self.threads = 1

    @contextmanager
    def hold(self) -> Iterator[int]:
        """Yields the number of threads that BLAS had: a user's limit on it is ours too."""
        try:
            with self.lock:
                self.holders += 1
                if self.holders == 1:
                    counts = [library.num_threads for library in _blas().lib_controllers]
                    self.threads = min(counts or [os.cpu_count() or 1])
                    self.limit.enter_context(_blas().limit(limits=1))
            yield self.threads
        finally:
            with self.lock:
                self.holders -= 1
                if not self.holders:
                    self.limit.close()

    def after_fork(self) -> None:
        self.lock, self.holders = threading.Lock(), 0
        self.limit.close()


_serial_blas = _SerialBlas()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_serial_blas.after_fork)


def one_thread() -> AbstractContextManager[int]:
    """For a short call of SciPy's BLAS, whose own threads would spin on and hinder NumPy's."""
    return _serial_blas.hold()


def spread(task: Callable[[slice], T], count: int, size: int) -> list[T]:
    """Run `task` on chunks of a stack of `count` items, each of `size` array entries.

    The chunks do not depend on the number of threads, so neither does the result.
    `task` must not call a user's operator, which would find BLAS held to one thread.
    """
    if count == 1 and size > CHUNK:  # one large matrix is what BLAS's own threads are for
        return [task(slice(0, 1))]
    step = max(1, CHUNK // max(size, 1))
    chunks = [slice(start, min(start + step, count)) for start in range(0, count, step)]
    with _serial_blas.hold() as threads:
        if min(threads, len(chunks)) <= 1:
            return [task(chunk) for chunk in chunks]
        return _share(task, chunks, min(threads, len(chunks)))


def _share(task: Callable[[slice], T], chunks: list[slice], threads: int) -> list[T]:
    """Each thread, the caller's too, takes the next chunk. A future for each would cost more."""
    waiting, results = deque(enumerate(chunks)), {}

    def work() -> None:
        try:
            while True:
                try:
                    place, chunk = waiting.popleft()
                except IndexError:
                    return
                results[place] = task(chunk)
        finally:
            waiting.clear()  # so that an exception stops the others

    with ThreadPoolExecutor(threads - 1) as pool:  # no pool is kept, so a fork inherits none
        others = [pool.submit(copy_context().run, work) for _ in range(threads - 1)]
        work()
        for other in others:
            other.result()
    return [results[place] for place in range(len(chunks))]
