"""Threads for stacks of small matrices, which BLAS cannot spread over cores by itself."""

import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")
Item = TypeVar("Item")

CHUNK = 2**17  # array entries in one task: its temporaries then stay in cache


@functools.cache
def _libraries() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


class _SerialBlas:
    """Holds BLAS to one thread. The setting is global, so the last holder to leave restores it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.holders = 0
        self.counts: list[int] = []  # of each library's threads, before it was held

    @contextmanager
    def hold(self) -> Iterator[int]:
        """Yields the number of threads that BLAS had: a user's limit on it is ours too."""
        try:
            with self.lock:
                self.holders += 1
                if self.holders == 1:
                    self.counts = [library.num_threads for library in _libraries()]
                    for library in _libraries():
                        library.set_num_threads(1)
            yield min(self.counts or [os.cpu_count() or 1])
        finally:
            with self.lock:
                self.holders -= 1
                if not self.holders:
                    self._restore()

    def _restore(self) -> None:
        while self.counts:
            _libraries()[len(self.counts) - 1].set_num_threads(self.counts[-1])
            self.counts.pop()

    def after_fork(self) -> None:
        """In the child, where the threads that held it are gone."""
        self.holders = 0
        self._restore()
        self.lock.release()


class _Helpers:
    """Threads that wait for work, because starting one costs more than many a task."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.pool = ThreadPoolExecutor(os.cpu_count(), "oplowrank")

    def call(self, work: Callable[[], None], count: int) -> list[Future[None]]:
        futures = []
        with suppress(RuntimeError):  # the process is ending or forking, and can do without
            for _ in range(count):
                futures.append(self.pool.submit(copy_context().run, work))
        return futures

    def before_fork(self) -> None:
        """A child has only the thread that forked, and Python warns if there were others."""
        self.pool.shutdown()


_serial_blas, _helpers = _SerialBlas(), _Helpers()
_in_task = ContextVar("in_task", default=False)
if hasattr(os, "register_at_fork"):
    # A fork while another thread changes the setting would leave OpenBLAS locked in the child.
    os.register_at_fork(
        before=_serial_blas.lock.acquire,
        after_in_parent=_serial_blas.lock.release,
        after_in_child=_serial_blas.after_fork,
    )
    os.register_at_fork(
        before=_helpers.before_fork, after_in_parent=_helpers.reset, after_in_child=_helpers.reset
    )


def one_thread() -> AbstractContextManager[int]:
    """For a short call of BLAS, whose own threads would spin on after it and hinder ours."""
    return _serial_blas.hold()


def if_small(M: Any) -> AbstractContextManager[object]:
    """`one_thread`, unless a factorization of the matrix M would gain from more."""
    return one_thread() if max(M.shape) <= 256 else nullcontext()


def spread(task: Callable[[slice], T], count: int, size: int) -> list[T]:
    """Run `task` on chunks of a stack of `count` items, each of `size` array entries.

    The chunks do not depend on the number of threads, so neither does the result.
    """
    if count == 1 and size > CHUNK:  # one large matrix is what BLAS's own threads are for
        return [task(slice(0, 1))]
    step = max(1, CHUNK // max(size, 1))
    return each(task, [slice(start, min(start + step, count)) for start in range(0, count, step)])


def each(task: Callable[[Item], T], items: Sequence[Item]) -> list[T]:
    """`map` over threads. Each of them, the caller's too, takes the next item that is waiting.

    `task` must not call a user's operator, which would find BLAS held to one thread.
    """
    if _in_task.get():  # the other threads have their own items
        return list(map(task, items))
    waiting, results = deque(enumerate(items)), {}

    def work() -> None:
        _in_task.set(True)
        try:
            while True:
                try:
                    place, item = waiting.popleft()
                except IndexError:
                    return
                results[place] = task(item)
        finally:
            waiting.clear()  # so that an exception stops the others

    with _serial_blas.hold() as threads:
        others = _helpers.call(work, min(threads, len(items)) - 1)
        try:
            copy_context().run(work)
        finally:  # a helper that has not begun may be busy elsewhere, and is not waited for
            faults = [other.exception() for other in others if not other.cancel()]
    for fault in filter(None, faults):
        raise fault
    return [results[place] for place in range(len(items))]
