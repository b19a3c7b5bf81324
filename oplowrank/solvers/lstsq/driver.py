"""`lstsq`: least squares by sketching."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse.linalg as spla
from numpy.typing import ArrayLike

from oplowrank.core.adapters import counted
from oplowrank.core.audit import check_adjoint
from oplowrank.core.base import LinearOperator, require_adjoint
from oplowrank.core.dense import Array, Seed, binary_scale, double, eps, gaussian
from oplowrank.core.errors import ConvergenceError
from oplowrank.core.memory import fits
from oplowrank.core.norms import norm, norm_from_below
from oplowrank.core.progress import shows_progress
from oplowrank.core.validation import as_count, as_finite, as_rtol, as_tolerance
from oplowrank.lowrank.factorizations import lu
from oplowrank.solvers.columns import as_columns, column_norms, rescaled
from oplowrank.solvers.lstsq.embedding import default_size, embed, needed_bytes
from oplowrank.solvers.lstsq.refinement import Fit, Refinement
from oplowrank.solvers.solution import Solution

_METHODS = ("auto", "sketch_and_precondition", "sketch_and_solve", "lu", "lsqr")
_MANY = 2000  # columns, beyond which factoring a sketch is slow enough to try LSQR first


@shows_progress
def lstsq(
    A: Any,
    b: ArrayLike,
    *,
    method: str = "auto",
    rank: int | None = None,
    sketch: Any = None,
    sketch_size: int | None = None,
    rcond: float | None = None,
    rtol: float | None = None,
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
        "sketch_and_solve" stops at the solution of the sketched problem (Pan, section 6.1). Its
        residual is a few percent above the least, and x itself may be far off.
        "lu" solves with a randomized LU factorization of low rank, and x has at most `rank`
        nonzeros in each column (Shabat et al., Algorithm 4.3).
        "lsqr" is SciPy's, without any preconditioner.
        "auto" is "lu" if `rank` is given, and "sketch_and_precondition" if not. But where both
        dimensions exceed 2,000 and A is no array, it first gives LSQR as many products as the
        sketch would take.
    rank : int, optional
        For "lu", which otherwise finds it, to within `rcond` or the default of `olr.lu`.
    sketch : str, class or sketch, optional
        The default is "sparse_sign", and for "lu" that of `olr.lu`. One that is found to miss a
        part of A is replaced.
    sketch_size : int, optional
        Its columns. The default is 4 to 20 times the lesser dimension of A. An A that is not much
        larger than its sketch is factored whole.
    rcond : float, optional
        Singular values below this share of the largest count as zero. The default is at rounding.
    rtol : float, optional
        The backward error that counts as converged. Raise it for an operator with noisy products.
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
    method = _as_method(method, rank, sketch_size, op.shape)
    size = None if sketch_size is None else as_count(sketch_size, "sketch_size", 1)
    rcond = None if rcond is None else as_tolerance(rcond, "rcond")
    goal = 32 * eps(op.dtype) * math.sqrt(min(m, n)) if rtol is None else as_tolerance(rtol, "rtol")

    scale = binary_scale(B, axis=0)
    job = _Problem(op, B / scale, goal, generator)
    if not B.any() or not n:
        fit = Fit(np.zeros((n, B.shape[1]), B.dtype), job.sizes[None], 0 * job.sizes)
    elif method == "lu":
        fit = job.by_lu(rank, sketch, rcond)
    else:
        fit = job.by_products(method, sketch, size, rcond)

    history = fit.history / np.where(job.sizes > 0, job.sizes, 1)
    history = history.reshape(len(history), *rhs.shape[1:])
    solution = Solution(
        x=rescaled(fit.X, scale).reshape(n, *rhs.shape[1:]),
        converged=job.fault is None,
        iterations=len(history) - 1,
        residual=history[-1].copy(),
        history=history,
        products=op.products,
        method=job.words,
        rank=job.rank,
        backward_error=fit.backward_error.reshape(rhs.shape[1:])[()],
    )
    if strict and job.fault:
        raise ConvergenceError(job.fault, solution)
    return solution


def _as_method(method: Any, rank: Any, size: Any, shape: tuple[int, int]) -> str:
    name = method.replace("-", "_") if isinstance(method, str) else method
    if name not in _METHODS:
        raise ValueError(f"method must be one of {', '.join(map(repr, _METHODS))}, not {method!r}")
    if rank is not None:
        if name not in ("auto", "lu"):
            raise ValueError(f"rank is for the method 'lu': {method!r} takes rcond")
        if as_count(rank, "rank") > min(shape):
            raise ValueError(f"rank {rank} exceeds the size of the operator, {shape}")
        name = "lu"
    if size is not None and name in ("lu", "lsqr"):
        raise ValueError(f"the method {name!r} takes no sketch_size")
    if name == "sketch_and_solve" and shape[0] < shape[1]:
        raise ValueError(f"sketch_and_solve needs a tall operator, not one of shape {shape}")
    return str(name)


class _Problem:
    """One call of `lstsq`, with each column of B scaled to order one."""

    def __init__(self, A: LinearOperator, B: Array, goal: float, rng: np.random.Generator) -> None:
        self.A, self.B, self.goal, self.rng = A, B, goal, rng
        self.sizes = column_norms(B)
        self.words = "No iteration"
        self.rank: int | None = None
        self.fault: str | None = None

    def _residual(self, X: Array) -> Array:
        return np.asarray(self.B - self.A._apply(X.astype(double(X.dtype))))

    def _judge(self, fit: Fit, remedy: str) -> Fit:
        worst = fit.backward_error.max()
        self.fault = None
        if not worst <= self.goal:
            self.fault = (
                f"lstsq did not converge: the backward error is {worst:.1e} after "
                f"{len(fit.history) - 1} iterations, and the goal was {self.goal:.1e}. {remedy}"
            )
        return fit

    def by_products(self, method: str, sketch: Any, size: int | None, rcond: float | None) -> Fit:
        A, stored = self.A, self.A.stored()
        if stored is None:  # with a wrong adjoint, the iteration converges to a wrong answer
            check_adjoint(A, rng=self.rng)
        n, m = sorted(A.shape)
        free = method == "auto" and all(option is None for option in (sketch, size, rcond))
        if method == "lsqr" or (free and n > _MANY and not isinstance(stored, np.ndarray)):
            only = method == "lsqr" or not fits(needed_bytes(default_size(m, n), n, self.B.dtype))
            fit = self._by_lsqr(10 * n + 100 if only else n // (2 * self.B.shape[1]))
            if only or self.fault is None:
                return fit

        T, B = (A, self.B) if A.shape[0] == m else (A.H, np.empty((m, 0), self.B.dtype))
        sketch = "sparse_sign" if sketch is None else sketch
        embedding, words = embed(T, B, sketch, size, rcond, self.rng)
        self.rank, refinement = embedding.rank, Refinement(A, self.B, embedding)
        if method == "sketch_and_solve":
            self.words = f"Sketch-and-solve, with {words}"
            distorted = column_norms(refinement.C) > 2 * refinement.residual  # so ‖A P‖ > 2
            if np.any(distorted & (refinement.error > self.goal)):
                self.fault = (
                    "the sketch distorts A too much for a residual near the least: raise "
                    "sketch_size, or use the default sketch or method"
                )
            return refinement.fit()
        self.words = f"Sketch-and-precondition with refinement, from {words}"
        refinement.run()
        return self._judge(refinement.fit(), "If the products are noisy, raise rtol and rcond")

    def _by_lsqr(self, limit: int) -> Fit:
        A, B, unit = self.A, self.B, eps(self.A.dtype)
        size = norm_from_below(A, gaussian(self.rng, A.shape[1], 1, A.dtype), 6) or 1.0
        scaled = A / size  # SciPy squares the norm
        found = [spla.lsqr(scaled, b, atol=unit, btol=unit, conlim=0, iter_lim=limit) for b in B.T]
        X = (np.column_stack([x for x, *_ in found]) / size).astype(B.dtype)
        R, length = self._residual(X), size * column_norms(X) + unit
        residual, gradient = column_norms(R), column_norms(A._apply(R, adjoint=True) / size)
        # LSQR's own estimates are not blurred by the rounding of R, but the truth must agree.
        own = np.array([(run[3], run[7]) for run in found])  # of those two
        claimed = np.minimum(own[:, 1] / np.maximum(own[:, 0], 1e-300), own[:, 0] / length)
        error = np.maximum(claimed, gradient / (residual + length))
        history = np.tile(residual, (1 + max(steps for _, _, steps, *_ in found), 1))
        history[:-1] = self.sizes  # SciPy tells nothing of the way
        self.words = "LSQR"
        return self._judge(Fit(X, history, error), "A is too ill-conditioned for LSQR: raise rtol")

    def by_lu(self, rank: int | None, sketch: Any, rcond: float | None) -> Fit:
        options: dict[str, Any] = {} if sketch is None else {"sketch": sketch}
        if rank is None or rcond is not None:
            options["rtol"] = as_rtol(rcond, self.A.dtype)
        F = lu(self.A, rank, rng=self.rng, **options)
        k, X = F.rank, np.zeros((self.A.shape[1], self.B.shape[1]), self.B.dtype)
        if k:  # the columns of L beyond the true rank are rounding
            Y = la.lstsq(F.L, self.B[F.row_perm], cond=32 * eps(F.dtype))[0]
            X[F.col_perm[:k]] = la.solve_triangular(F.U[:, :k], Y)
        self.rank, self.words = k, f"Randomized LU of rank {k}"
        error = (F.error or 0.0) / max(norm(F, rng=self.rng), F.error or 1e-300)
        return Fit(X, column_norms(self._residual(X))[None], np.full(len(self.sizes), error))
