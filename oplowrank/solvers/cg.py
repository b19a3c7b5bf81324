"""Preconditioned conjugate gradients, judged by the true residual."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from oplowrank.core.adapters import aslinearoperator, counted
from oplowrank.core.audit import audit
from oplowrank.core.base import LinearOperator, require_square
from oplowrank.core.dense import Array, binary_scale, double, eps, frobenius, gaussian
from oplowrank.core.errors import ConvergenceError, NotPositiveDefiniteError
from oplowrank.core.validation import as_count, as_finite, as_rtol, as_tolerance
from oplowrank.solvers.solution import Solution

_PATIENCE = 3  # restarts in a row that may fail to improve the true residual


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

    run = _Iteration(op, preconditioner, B.astype(dtype, copy=False), X0, rtol, atol)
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


def _dots(X: Array, Y: Array) -> Array:
    """The real parts of the inner products of matching columns, in double precision."""
    dots: Array = np.einsum("ij,ij->j", X.conj(), Y, dtype=double(X.dtype)).real
    return dots


class _Iteration:
    """The state of CG on A X = B, with each column of B scaled to order one.

    X, R, P and rho have the `active` columns only. Finished ones are in `done`.
    """

    def __init__(
        self,
        A: LinearOperator,
        M: LinearOperator | None,
        B: Array,
        X0: Array | None,
        rtol: float,
        atol: float,
    ) -> None:
        self.A, self.M = counted(A), M
        self.scale = binary_scale(B, axis=0)
        self.B = B / self.scale
        size = np.sqrt(_dots(self.B, self.B))
        self.size = np.where(size > 0, size, 1)
        with np.errstate(over="ignore"):
            self.goal = np.maximum(rtol, atol / self.scale.astype(float) / self.size)
        self.done = np.zeros_like(self.B)
        self.residual = np.where(size > 0, 1.0, 0.0)  # relative, of every column
        self.best = self.residual.copy()  # true residuals only
        self.failures = np.zeros(len(size), int)
        self.iterations = 0
        self.largest = 0.0  # Rayleigh quotient of A
        self.singular = False
        self.audited = False

        self.active = np.flatnonzero(size)
        self.R = self.B[:, self.active]
        self.X, self.P = np.zeros_like(self.R), np.zeros_like(self.R)
        self.rho = np.full(self.active.size, math.inf)  # so that the first beta is zero
        self.previous: tuple[Array, Array] | None = None  # a direction and its product
        if X0 is not None:
            self.X[:] = np.broadcast_to(X0, B.shape)[:, self.active] / self.scale[self.active]
            self._measure(self.X.any(axis=0))
            self.best = self.residual.copy()
        self._retire(self.residual[self.active] <= self.goal[self.active])
        self.history = [self.residual.copy()]

    def step(self) -> None:
        Z = self.R if self.M is None else self.M._apply(self.R)
        rho = _dots(self.R, Z)
        if not np.all(rho > 0):
            raise NotPositiveDefiniteError(
                "the preconditioner M is not positive definite: rᴴ M r <= 0 for a residual r. "
                "Use a definite one, such as olr.preconditioners.hss"
            )
        real = self.scale.dtype
        self.P *= (rho / self.rho).astype(real)
        self.P += Z
        self.rho = rho

        Q = self.A._apply(self.P)
        curvature = _dots(self.P, Q)
        flat = self._inspect(Q, curvature)
        alpha = (rho / np.where(flat, math.inf, curvature)).astype(real)
        self.X += alpha * self.P
        Q *= alpha
        self.R -= Q
        self.iterations += 1

        active = self.active
        self.residual[active] = estimate = np.sqrt(_dots(self.R, self.R)) / self.size[active]
        due = flat | (estimate <= np.maximum(self.goal[active], eps(real) * self.best[active]))
        if due.any():
            self._judge(due, flat)
        self.history.append(self.residual.copy())

    def _judge(self, due: Array, flat: Array) -> None:
        """Columns that seem finished either are, or restart from their true residual, or stall."""
        self._measure(due)
        columns = self.active[due]
        improved = self.residual[columns] < 0.9 * self.best[columns]
        self.failures[columns] = np.where(improved, 0, self.failures[columns] + 1)
        self.best[columns] = np.minimum(self.best[columns], self.residual[columns])
        self.rho[due] = math.inf
        active = self.active
        met = self.residual[active] <= self.goal[active]
        self._retire(flat | (due & (met | (self.failures[active] >= _PATIENCE))))

    def _measure(self, which: Array) -> None:
        """Replace the recurrence's residual by the true one."""
        columns = self.active[which]
        R = self.B[:, columns] - self.A._apply(self.X[:, which].astype(double(self.X.dtype)))
        self.R[:, which] = R
        self.residual[columns] = np.array([frobenius(r) for r in R.T]) / self.size[columns]

    def _retire(self, which: Array) -> None:
        self.done[:, self.active[which]] = self.X[:, which]
        self.active, self.rho = self.active[~which], self.rho[~which]
        self.X, self.R, self.P = (V.compress(~which, axis=1) for V in (self.X, self.R, self.P))

    def _inspect(self, Q: Array, curvature: Array) -> Array:
        """Raise if A is not Hermitian or not definite. Returns the columns where it is singular."""
        flat = ~(curvature > 0)
        if not np.isfinite(curvature).all():
            raise ValueError("the products of A or M overflow: scale them down")
        # In iterations 0 and 1, 2 and 3, 4 and 5, 8 and 9, and so on: qᴴ p' = pᴴ q' if A = Aᴴ.
        previous, self.previous = self.previous, None
        if previous is not None or self.iterations.bit_count() <= 1 or flat.any():
            p, q = self.P[:, 0].astype(double(Q.dtype)), Q[:, 0].astype(double(Q.dtype))
            p, q = p / frobenius(p), q / frobenius(p)
            self.largest = max(self.largest, frobenius(q))
            if previous is None:
                self.previous = p, q
            elif (
                abs(np.vdot(previous[1], p) - np.vdot(previous[0], q))
                > math.sqrt(eps(self.A.dtype)) * self.largest
            ):
                self._require_hermitian()
        if flat.any():
            self._require_hermitian()
            quotient = float(np.min(curvature / _dots(self.P, self.P)))
            if quotient < -100 * eps(self.A.dtype) * self.largest:
                raise NotPositiveDefiniteError(
                    f"the operator A is not positive definite: xᴴ A x / xᴴ x = {quotient:.1e} for "
                    f"some x. The residual reached is {self.residual.max():.1e}. Add to the "
                    "diagonal with A.shift(mu), or use SciPy's minres"
                )
            self.singular = True
        return flat

    def _require_hermitian(self) -> None:
        if not self.audited and not _seems_hermitian(self.A):
            raise NotPositiveDefiniteError(
                "the operator A is not Hermitian (symmetric), and CG needs it to be Hermitian "
                "positive definite: use SciPy's gmres"
            )
        self.audited = True

    def x(self) -> Array:
        self.done[:, self.active] = self.X
        return np.multiply(self.done, self.scale)

    def finish(self, shape: tuple[int, ...]) -> Solution:
        if self.iterations:
            self._measure(np.ones(self.active.size, bool))
        with np.errstate(over="ignore"):
            x = self.x()
        if not np.isfinite(x).all() or np.any(
            (np.abs(x).max(axis=0, initial=0) < np.finfo(x.dtype).tiny) & self.done.any(axis=0)
        ):
            raise ValueError(f"the solution is outside the range of {x.dtype}: rescale A or b")
        history = np.array([*self.history[:-1], self.residual]).reshape(
            len(self.history), *shape[1:]
        )
        return Solution(
            x=x.reshape(shape),
            converged=bool(np.all(self.residual <= self.goal)),
            iterations=self.iterations,
            residual=history[-1].copy(),
            history=history,
            products=self.A.products,
        )

    def explain(self, solution: Solution) -> str:
        worst = int(np.argmax(np.where(self.residual > self.goal, self.residual, -1)))
        where = f" in column {worst}" if solution.x.ndim == 2 else ""
        shift = "add a noise term to the diagonal with A.shift(mu)"
        if self.M is not None and self.iterations and not _seems_hermitian(self.M):
            cause = "The preconditioner M is not Hermitian: use one that is"
        elif self.singular:
            cause = f"A is singular to working precision: {shift}"
        elif self.failures[worst] >= _PATIENCE:
            cause = (
                f"It has stalled on the rounding or noise of the {self.A.dtype} products: loosen "
                f"rtol, make the products more accurate or, if A is nearly singular, {shift}"
            )
        else:
            cause = f"Raise maxiter, pass a preconditioner M or, if A is nearly singular, {shift}"
        return (
            f"CG did not converge: the true relative residual is {self.residual[worst]:.1e}{where} "
            f"after {self.iterations} iterations, and the goal was {self.goal[worst]:.1e}. {cause}"
        )


def _seems_hermitian(A: LinearOperator) -> bool:
    """Tells true asymmetry from the noise of an inner solver, for five products."""
    declared, rng = aslinearoperator(A, hermitian=True), np.random.default_rng(0)
    Omega = gaussian(rng, A.shape[1], 4, A.dtype)
    found = audit(declared, Omega, declared._apply(Omega), rng)
    return found.mismatch <= math.sqrt(eps(A.dtype)) * found.size
