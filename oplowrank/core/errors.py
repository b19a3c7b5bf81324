"""Numerical failures. Wrong arguments raise plain ValueError or TypeError instead."""

from typing import Any

from numpy.linalg import LinAlgError

OVERFLOW = "the operator's products overflow: scale it down"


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
