"""Preconditioned conjugate gradients, judged by the true residual."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from oplowrank.core.adapters import aslinearoperator
from oplowrank.core.base import require_square
from oplowrank.core.dense import Array
from oplowrank.core.errors import ConvergenceError
from oplowrank.core.validation import as_count, as_finite, as_rtol, as_tolerance
from oplowrank.solvers.cg_iteration import Iteration
from oplowrank.solvers.solution import Solution


def cg(
    A: Any,
    b: ArrayLike,
    *,
    M: Any = None,
    x0: ArrayLike | None = None,
    rtol: float | None = None,
    atol: float = 0,
    maxiter: int | None = None,
    callback: Callable[[Array], object] | None = None,
    strict: bool = True,
) -> Solution:
    """Solve A x = b for a Hermitian positive definite operator.

    Each column of b has converged when ``‖b - A x‖ <= max(atol, rtol * ‖b‖)``. That residual comes
    from a fresh product in double precision, not from the recurrence.

    Parameters
    ----------
    A : operator, array or sparse matrix
        It need not carry any flag, nor have an adjoint.
    b : array_like, shape (n,) or (n, k)
        The columns iterate side by side, with one block product for those still unfinished.
    M : operator, array or sparse matrix, optional
        A positive definite approximation of the inverse of A.
    x0 : array_like, optional
        The first guess: one vector, or one for each column.
    rtol, atol : float
        `rtol` defaults to 1e-8, and to 1e-4 if A or the solution is in single precision.
    maxiter : int, optional
        The default is 10 n.
    callback : callable, optional
        Called after each iteration with a copy of x.
    strict : bool
        False returns an unconverged solution where True raises.

    Raises
    ------
    ConvergenceError
        If the tolerance is not met. Its `.solution` is where the iteration stopped.
    NotPositiveDefiniteError
        If the iteration shows that A, or M, is not Hermitian positive definite. It says which.

    Examples
    --------
    >>> solution = olr.cg([[2, 1], [1, 2]], [3, 0])
    >>> solution.x.round(12), solution.iterations
    (array([ 2., -1.]), 2)
    """
    op = aslinearoperator(A)
    n = require_square(op, "cg")
    rhs = as_finite(b, "b")
    B = _as_columns(rhs, n, "b")
    X0 = None if x0 is None else _as_columns(as_finite(x0, "x0"), n, "x0")
    if X0 is not None and X0.shape[1] not in (1, B.shape[1]):
        raise ValueError(f"x0 has {X0.shape[1]} columns, but b has {B.shape[1]}")
    preconditioner = None if M is None else aslinearoperator(M)
    if preconditioner is not None and preconditioner.shape != op.shape:
        raise ValueError(f"M has shape {preconditioner.shape}, but A has shape {op.shape}")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function, not {type(callback).__name__}")

    dtype = np.promote_types(op.dtype, B.dtype)
    if any(given is not None and given.dtype.kind == "c" for given in (X0, preconditioner)):
        dtype = np.promote_types(dtype, np.complex64)
    rtol, atol = as_rtol(rtol, op.dtype), as_tolerance(atol, "atol")
    maxiter = 10 * n if maxiter is None else as_count(maxiter, "maxiter")

    run = Iteration(op, preconditioner, B.astype(dtype, copy=False), X0, rtol, atol)
    while run.active.size and run.iterations < maxiter:
        run.step()
        if callback is not None:
            callback(run.x().reshape(rhs.shape))
    solution = run.finish(rhs.shape)
    if strict and not solution.converged:
        raise ConvergenceError(run.explain(solution), solution)
    return solution


def _as_columns(x: Array, n: int, name: str) -> Array:
    if x.ndim not in (1, 2) or len(x) != n:
        raise ValueError(f"{name} must have shape ({n},) or ({n}, k) to match A, not {x.shape}")
    return x if x.ndim == 2 else x[:, None]
