"""Preconditioned conjugate gradients, judged by the true residual."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import scipy.sparse as sp
from numpy.typing import ArrayLike

from oplowrank.core.adapters.convert import aslinearoperator
from oplowrank.core.progress import shows_progress
from oplowrank.numerics.dense import Array
from oplowrank.solvers.cg.iteration import ConjugateGradients
from oplowrank.solvers.solution import Solution
from oplowrank.solvers.system import System


@shows_progress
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
    progress: bool = False,
) -> Solution:
    """Solve A x = b for a Hermitian positive definite operator.

    Each column of b has converged when ``‖b - A x‖ <= max(atol, rtol * ‖b‖)``. That residual comes
    from a fresh product, not from the recurrence. It sees only the largest rows of A: if they
    differ much in size, as under a penalty, use `olr.solve`.

    Parameters
    ----------
    A : operator, array or sparse matrix
        It need not carry any flag, nor have an adjoint.
    b : array_like, shape (n,) or (n, k)
        The columns share a search space, and so take fewer iterations than each would alone. An
        iteration is one block product, in which finished and dependent columns take no part.
    M : operator, array, sparse matrix, or anything with a ``solve`` method, optional
        A positive definite approximation of the inverse of A.
    x0 : array_like, optional
        The first guess: one vector, or one for each column.
    rtol, atol : float
        `rtol` defaults to 1e-8, and to 1e-4 if A is in single precision.
    maxiter : int, optional
        The default is 10 n.
    callback : callable, optional
        Called after each iteration with a copy of x.
    strict : bool
        False returns an unconverged solution where True raises.
    progress : bool
        Shows the products spent and the latest residual, on standard error.

    Returns
    -------
    Solution
        Its `.condition` estimates the condition number of M A, from the coefficients of CG.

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
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function, not {type(callback).__name__}")
    if sp.issparse(A):  # looking for its flags would take as long as 30 iterations
        A = aslinearoperator(A, hermitian=False)
    system = System(A, b, "cg", M=M, x0=x0, rtol=rtol, atol=atol, maxiter=maxiter)
    method = ConjugateGradients(system.A, system.M)

    def show() -> bool:
        assert callback is not None
        callback(system.x(method.correction()))
        return False

    system.iterate(method, None if callback is None else show)
    return system.solution(method, strict=strict)
