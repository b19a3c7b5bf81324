"""What a solver returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from oplowrank.numerics.dense import Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution:
    """The answer to A x = b, with its proof.

    Attributes
    ----------
    x : ndarray
        Shaped as b.
    converged : bool
        Whether the true residual of every column meets the tolerance. From `solve` with the default
        tolerance, it may instead be as small as rounding allows.
    iterations : int
        Those of the slowest column.
    residual : float or ndarray
        The true ``‖b - A x‖ / ‖b‖``, from a fresh product. One for each column if b is 2-D.
    history : ndarray
        The relative residuals at the start and after each iteration, a row each. The last row is
        `residual`, and those before it may be the iteration's own estimates.
    products : int
        The products spent on A, those for a preconditioner that the solver built included.
        Reading a stored matrix or entries counts none.
    method : str
        What was done, in words, and why if the solver chose.
    preconditioner : operator or None
        The one that was in use at the end. It serves as `M` for further right-hand sides.
    condition : float or None
        An estimate of the condition number, where the method gives one. From CG it is that of M A,
        taken from the coefficients, and approaches it from below.
    rank : int or None
        From `lstsq`: the rank that A was taken to have.
    backward_error : float, ndarray or None
        From `solve`, an estimate of the least relative change to the rows of A and b that makes x
        exact. From `lstsq`, of the least relative change to A that makes x a minimizer.
    """

    x: Array = field(repr=False)
    converged: bool
    iterations: int
    residual: Any
    history: Array = field(repr=False)
    products: int
    method: str = ""
    preconditioner: Any = field(default=None, repr=False)
    condition: float | None = None
    rank: int | None = None
    backward_error: Any = None
