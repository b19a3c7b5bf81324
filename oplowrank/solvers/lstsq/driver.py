"""`lstsq`: its arguments and its result."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from oplowrank.checks.audit import check_adjoint
from oplowrank.core.adapters.convert import counted
from oplowrank.core.errors import ConvergenceError, warn_of_accuracy
from oplowrank.core.operator.base import require_adjoint
from oplowrank.core.progress import shows_progress
from oplowrank.core.validation import as_count, as_finite, as_tolerance
from oplowrank.numerics.dense import Array, Seed, binary_scale
from oplowrank.solvers.columns import as_columns, column_norms, rescaled
from oplowrank.solvers.lstsq.methods import by_default, by_lsqr, by_lu, by_sketch
from oplowrank.solvers.lstsq.problem import Fit, Problem
from oplowrank.solvers.solution import Solution

_METHODS = ("auto", "sketch_and_precondition", "sketch_and_solve", "lu", "lsqr")
_NOT_TAKEN = {
    "lu": ("sketch_size", "damp", "x0", "maxiter"),
    "lsqr": ("sketch_size",),
    "sketch_and_solve": ("maxiter",),
}
_NOT_SHORTEST = (
    "x minimizes ‖A x - b‖, but other minimizers may be shorter: the columns of A differ so much "
    "in size that the shortest was out of reach. Bring them to like units, or raise damp"
)


@shows_progress
def lstsq(
    A: Any,
    b: ArrayLike,
    *,
    method: str = "auto",
    damp: float = 0.0,
    x0: ArrayLike | None = None,
    rank: int | None = None,
    sketch: Any = None,
    sketch_size: int | None = None,
    rcond: float | None = None,
    rtol: float | None = None,
    maxiter: int | None = None,
    strict: bool = True,
    rng: Seed = None,
    progress: bool = False,
) -> Solution:
    """Minimize ``‖A x - b‖``. By default x is as accurate as LAPACK's, and the least if not unique.

    Parameters
    ----------
    A : operator, array or sparse matrix
        Of any shape and rank. It needs an adjoint.
    b : array_like, shape (m,) or (m, k)
    method : str
        "sketch_and_precondition" factors a sketch of A, and iterates with it to a backward error at
        rounding (Epperly, Meier and Nakatsukasa, arXiv:2406.03468).
        "sketch_and_solve" stops at the solution of the sketched problem (Pan, Algorithm 6.1). Its
        residual is typically 3% to 15% above the least, and x itself may be far off.
        "lu" solves with a randomized LU factorization of low rank, and x has at most `rank`
        nonzeros in each column (steps 2 to 5 of Shabat et al., Algorithm 4.3).
        "lsqr" is SciPy's, with the columns scaled and no other preconditioner.
        "auto" is "lu" if `rank` is given, and "sketch_and_precondition" if not. But a sparse A
        whose dimensions both exceed 200 goes to LSQR, with a sparse factorization if that is slow.
        A function whose dimensions exceed 2,000 first gives LSQR the products of a sketch.
    damp : float
        Minimize ``‖A x - b‖² + damp² ‖x - x0‖²``, as SciPy's `lsqr` does. Not for "lu".
    x0 : array_like, shape (n,) or (n, k), optional
        Where the iteration starts, and what `damp` pulls x towards. Of several minimizers, x is
        the nearest to it. The default is zero. Not for "lu".
    rank : int, optional
        For "lu", which otherwise finds it, to within `rcond` or the default of `olr.lu`.
    sketch : str, class or sketch, optional
        The default is "sparse_sign", and for "lu" that of `olr.lu`. One that is found to miss a
        part of A is replaced.
    sketch_size : int, optional
        Its columns. The default is 4 to 20 times the lesser dimension of A. An A that is not much
        larger than its sketch is factored whole.
    rcond : float, optional
        Singular values of A below this share of the largest count as zero. By default the rank is
        judged at rounding, and whatever the units of the rows and columns.
    rtol : float, optional
        The backward error that counts as converged, and at which LSQR stops. Raise it for an
        operator with noisy products.
    maxiter : int, optional
        The most iterations. Not for "lu" and "sketch_and_solve", which take none.
    strict : bool
        False returns an unconverged solution where True raises.
    rng : int or numpy.random.Generator, optional
    progress : bool
        Shows the products spent and the latest residual, on standard error.

    Returns
    -------
    Solution
        With `.rank` and `.backward_error`. `.residual`, ``‖b - A x‖ / ‖b‖``, need not be small.

    Raises
    ------
    ConvergenceError
        If the backward error stays above `rtol`. "sketch_and_solve" and "lu" have no such goal.

    Examples
    --------
    >>> t = np.linspace(0, 1, 10_000)
    >>> solution = olr.lstsq(np.vander(t, 3), 2 * t**2 - t + 5, rng=0)
    >>> solution.x.round(10), solution.rank
    (array([ 2., -1.,  5.]), 3)
    """
    op, generator = counted(A), np.random.default_rng(rng)
    require_adjoint(op)
    (m, n), rhs = op.shape, as_finite(b, "b")
    B = as_columns(rhs, m, "b").astype(np.promote_types(op.dtype, rhs.dtype), copy=False)
    X0 = _as_start(x0, n, B)
    B, damp = B.astype(X0.dtype, copy=False), as_tolerance(damp, "damp")
    method = _as_method(method, rank, op.shape)
    given = {"sketch_size": sketch_size, "damp": damp or None, "x0": x0, "maxiter": maxiter}
    for name in _NOT_TAKEN.get(method, ()):
        if given[name] is not None:
            chosen = ", which rank selects," if rank is not None else ""
            raise ValueError(f"the method {method!r}{chosen} takes no {name}")
    size = None if sketch_size is None else as_count(sketch_size, "sketch_size", 1)
    rcond = None if rcond is None else as_tolerance(rcond, "rcond")
    rtol = None if rtol is None else as_tolerance(rtol, "rtol")
    limit = math.inf if maxiter is None else as_count(maxiter, "maxiter")

    scale = binary_scale(B, axis=0)
    problem = Problem(op, B / scale, X0 / scale, rtol, limit, generator, damp)
    sizes = column_norms(problem.B)
    if not (B.any() or X0.any()) or not m or not n:
        fit = Fit(problem.X0, sizes[None], 0 * sizes, "No iteration")
    elif method == "lu":
        fit = by_lu(problem, rank, sketch, rcond)
    else:
        if op.stored() is None:  # with a wrong adjoint, the iteration converges to a wrong answer
            check_adjoint(op, rng=generator)
        if method == "lsqr":
            fit = by_lsqr(problem)
        elif method == "auto" and all(option is None for option in (sketch, size, rcond)):
            fit = by_default(problem)
        else:
            fit = by_sketch(problem, method != "sketch_and_solve", sketch, size, rcond)

    X = fit.X[:n].astype(B.dtype, copy=False)
    if damp or X.dtype != fit.X.dtype:  # the method measured another residual
        fit.history[-1] = column_norms(problem.residual(X))
    history = fit.history / np.where(sizes > 0, sizes, 1)
    history = history.reshape(len(history), *rhs.shape[1:])
    solution = Solution(
        x=rescaled(X, scale).reshape(n, *rhs.shape[1:]),
        converged=fit.fault is None,
        iterations=fit.iterations,
        residual=history[-1].copy(),
        history=history,
        products=op.products,
        method=fit.method,
        rank=None if damp else fit.rank,
        backward_error=fit.backward_error.reshape(rhs.shape[1:])[()],
    )
    if strict and fit.fault:
        raise ConvergenceError(fit.fault, solution)
    if not fit.shortest and not fit.fault:
        warn_of_accuracy(_NOT_SHORTEST)
    return solution


def _as_start(x0: ArrayLike | None, n: int, B: Array) -> Array:
    """A column for each column of B, in its precision."""
    if x0 is None:
        return np.zeros((n, B.shape[1]), B.dtype)
    X0 = as_columns(as_finite(x0, "x0"), n, "x0")
    if X0.shape[1] not in (1, B.shape[1]):
        raise ValueError(f"x0 has {X0.shape[1]} columns, but b has {B.shape[1]}")
    dtype = np.promote_types(B.dtype, np.complex64) if X0.dtype.kind == "c" else B.dtype
    return np.broadcast_to(X0, (n, B.shape[1])).astype(dtype, order="C")


def _as_method(method: Any, rank: Any, shape: tuple[int, int]) -> str:
    name = method.replace("-", "_") if isinstance(method, str) else method
    if name not in _METHODS:
        raise ValueError(f"method must be one of {', '.join(map(repr, _METHODS))}, not {method!r}")
    if rank is not None:
        if name not in ("auto", "lu"):
            raise ValueError(f"rank is for the method 'lu': {method!r} takes rcond")
        if as_count(rank, "rank") > min(shape):
            raise ValueError(f"rank {rank} exceeds the size of the operator, {shape}")
        name = "lu"
    if name == "sketch_and_solve" and shape[0] < shape[1]:
        raise ValueError(f"sketch_and_solve needs a tall operator, not one of shape {shape}")
    return str(name)
