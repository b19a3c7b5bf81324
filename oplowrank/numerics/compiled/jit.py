"""Whether a job gets the compiled kernels, and compiling them.

That depends on its size alone, and not on what ran before, so a seed fixes every bit of a result.
"""

import functools
import logging
import pickle
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

logger = logging.getLogger(__name__)

P = ParamSpec("P")
T = TypeVar("T")

# The array entries of a job that can repay loading Numba: half a second, and some seconds once.
LARGE_JOB = 2**22

# Sums may be reordered, as in BLAS. NaN and infinity keep their meaning.
_OPTIONS = {"fastmath": {"contract", "reassoc"}, "error_model": "numpy"}
_CACHE_FAULTS = OSError, EOFError, pickle.UnpicklingError
_helpers: list[Callable[..., Any]] = []


def pays(entries: int) -> bool:
    return entries >= LARGE_JOB and _has_numba()


@functools.cache
def _has_numba() -> bool:
    try:
        import numba
    except (ImportError, OSError) as error:  # it also refuses a NumPy that is too new for it
        logger.debug("no compiled kernels: %s", error)
        return False
    return not numba.config.DISABLE_JIT


def helper(function: Callable[P, T]) -> Callable[P, T]:
    """Marks a function that kernels call."""
    _helpers.append(function)
    return function


def kernel(function: Callable[P, T]) -> Callable[P, T]:
    """The function, compiled at its first call. It lets other threads run, and starts none."""

    @functools.wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        try:
            result: T = _compiled(function, cache=True)(*arguments, **keywords)
        except _CACHE_FAULTS:  # the disk is full, or a file of the cache is damaged
            result = _compiled(function, cache=False)(*arguments, **keywords)
        return result

    return call


@functools.cache
def _compiled(function: Callable[P, T], cache: bool) -> Callable[P, T]:
    import numba.extending

    for part in tuple(_helpers):
        _register(part)
    try:
        compiled: Callable[P, T] = numba.njit(function, cache=cache, nogil=True, **_OPTIONS)
    except RuntimeError:  # no folder is writable
        compiled = numba.njit(function, nogil=True, **_OPTIONS)
    return compiled


@functools.cache
def _register(function: Callable[..., Any]) -> None:
    import numba.extending

    # A helper that stayed a call would be rounded differently when it comes from the cache.
    numba.extending.register_jitable(forceinline=True, **_OPTIONS)(function)
