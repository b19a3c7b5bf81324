"""The line that ``progress=True`` draws: the products so far, and the latest error or residual.

The meter belongs to the context of the public call, so no algorithm has to pass it on. It is hidden
while a product runs, so a solver inside the user's operator does not write on the line.
"""

import functools
import shutil
import sys
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import numpy as np

P = ParamSpec("P")
T = TypeVar("T")

_COLUMNS, _ROWS = 80, 20  # for a terminal that reports no size, on which tqdm would draw nothing

_meter: ContextVar[Any] = ContextVar("meter", default=None)


def shows_progress(function: Callable[P, T]) -> Callable[P, T]:
    """Give effect to the keyword `progress` of a public function."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        wanted = kwargs.get("progress", False)
        if not isinstance(wanted, bool | np.bool_):
            raise TypeError(f"progress must be True or False, not {wanted!r}")
        if not wanted:
            return function(*args, **kwargs)
        with _new_meter(function.__name__) as meter:
            result = _under(meter, lambda: function(*args, **kwargs))
            meter.n = getattr(result, "products", meter.n)
            meter.set_postfix_str(_outcome(result), refresh=False)
            return result

    return call


@functools.cache
def _meter_class() -> Any:
    """tqdm, without its lasting effects on the process."""
    from tqdm.std import TqdmDefaultWriteLock, tqdm

    class Meter(tqdm):  # type: ignore[misc]
        monitor_interval = 0  # or a thread is started, and stays

    # Its default lock is one between processes too, and making that fixes the start method.
    Meter.set_lock(TqdmDefaultWriteLock.th_lock)
    return Meter


def _new_meter(name: str) -> Any:
    layout = "{desc}: {n} products{postfix} [{elapsed}]"
    columns = shutil.get_terminal_size().columns or _COLUMNS
    meter = _meter_class()(
        desc=name, bar_format=layout, file=sys.stderr, miniters=0, ncols=columns - 1, nrows=_ROWS
    )
    meter.counter = None
    return meter


def _under(meter: Any, work: Callable[[], T]) -> T:
    token = _meter.set(meter)
    try:
        return work()
    finally:
        _meter.reset(token)


def _outcome(result: Any) -> str:
    if hasattr(result, "residual"):
        return f"residual {np.max(result.residual, initial=0):.1e}"
    error = getattr(result, "error", None)
    return "" if error is None else f"error <= {error:.1e}"


def aside(work: Callable[[], T]) -> T:
    """Do `work`, which may be the user's code, without letting it write on the line."""
    return work() if _meter.get() is None else _under(None, work)


def register(counter: Any) -> None:
    """The first counter of products that a public call makes is the one that its line follows."""
    if (meter := _meter.get()) is not None and meter.counter is None:
        meter.counter = counter


def is_shown() -> bool:
    return _meter.get() is not None


def follows(counter: Any) -> bool:
    return (meter := _meter.get()) is not None and meter.counter is counter


def refresh() -> None:
    """Redraw the line if there is one, unless that was done a moment ago."""
    if (meter := _meter.get()) is not None and meter.counter is not None:
        meter.update(meter.counter.products - meter.n)


def show_status(layout: str, *values: Any) -> None:
    """Put ``layout % values`` on the line if there is one."""
    if (meter := _meter.get()) is not None:
        meter.set_postfix_str(layout % values, refresh=False)
        refresh()
