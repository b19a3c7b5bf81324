"""Numerical failures. Wrong arguments raise plain ValueError or TypeError instead."""

import inspect
import warnings
from typing import Any

from numpy.linalg import LinAlgError

OVERFLOW = "the operator's products overflow: scale it down"
_PACKAGES = ("oplowrank", "operators")


class OplowrankError(Exception):
    """Base class of every numerical failure."""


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
