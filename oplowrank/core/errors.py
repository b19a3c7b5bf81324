"""Numerical failures. Wrong arguments raise plain ValueError or TypeError instead."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

from numpy.linalg import LinAlgError

_PACKAGES = ("oplowrank", "operators")
_PRIVATE: dict[str, type[Exception]] = {}  # the classes that go by another's name, by their own


def _show_as(private: type[Exception], public: type[Exception]) -> None:
    """Have a traceback name the class that a user can catch. Pickle still finds the true one."""
    key = f"{private.__module__}.{private.__qualname__}"
    _PRIVATE[key] = private

    def reduce(error: Exception) -> tuple[Callable[..., Exception], tuple[Any, ...], Any]:
        return _unpickled, (key, error.args), vars(error)

    private.__reduce__ = reduce  # type: ignore[method-assign, assignment]
    for name in ("__module__", "__name__", "__qualname__"):
        setattr(private, name, getattr(public, name))


def _unpickled(key: str, args: tuple[Any, ...]) -> Exception:
    return _PRIVATE[key](*args)


class OplowrankError(Exception):
    """Base class of every numerical failure."""

    __module__ = "oplowrank"

    def __init_subclass__(cls) -> None:
        """Those below are public. Any other of the library's goes by the name of its first base."""
        if cls.__module__ == __name__:
            cls.__module__ = "oplowrank"
        elif cls.__module__.startswith("oplowrank."):
            _show_as(cls, cls.__bases__[0])


class ToleranceError(OplowrankError):
    """A compression missed its tolerance. `result` is the best that was reached, or None."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class ConvergenceError(OplowrankError):
    """An iteration missed its tolerance. `solution` is where it stopped."""

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class NotPositiveDefiniteError(OplowrankError, LinAlgError):
    """An operator that has to be Hermitian positive definite is not."""


class SingularError(OplowrankError, LinAlgError):
    """A matrix that has to be inverted is singular to working precision."""


class AccuracyWarning(UserWarning):
    """The call did what was asked, but what you will read may have no right digit.

    The message names the setting to change.
    """

    __module__ = "oplowrank"


def warn_of_accuracy(message: str) -> None:
    """Give an `AccuracyWarning` that points to the user's line, however deep the call."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _PACKAGES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)


class NoAdjointError(TypeError, NotImplementedError):
    """A wrong argument, which SciPy's routines know as NotImplementedError."""

    def __init__(
        self,
        message: str = (
            "this needs the adjoint of an operator that has none: supply rmatmat or rmatvec "
            "(_rmatmat in a subclass), or declare hermitian=True if it is its own adjoint"
        ),
    ) -> None:
        super().__init__(message)


_show_as(NoAdjointError, TypeError)
