"""The recurrences of CG, with the checks that keep them honest."""

import math

import numpy as np

from oplowrank.core.adapters import counted
from oplowrank.core.audit import adjoint_fault
from oplowrank.core.base import LinearOperator
from oplowrank.core.dense import Array, binary_scale, double, eps, frobenius, gaussian
from oplowrank.core.errors import NotPositiveDefiniteError
from oplowrank.core.norms import norm_from_below
from oplowrank.core.views import Alias
from oplowrank.solvers.solution import Solution

_PATIENCE = 3  # restarts in a row that may fail to improve the true residual


def _dots(X: Array, Y: Array) -> Array:
    """The real parts of the inner products of matching columns, in double precision."""
    dots: Array = np.einsum("ij,ij->j", X.conj(), Y, dtype=double(X.dtype)).real
    return dots


class Iteration:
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
        self.largest = 0.0  # a lower bound on ‖A‖
        self.scale_of_M = 1.0
        self.singular = False
        self.audited = False

        self.active = np.flatnonzero(size)
        self.R = self.B[:, self.active]
        self.X, self.P = np.zeros_like(self.R), np.zeros_like(self.R)
        self.rho = np.full(self.active.size, math.inf)  # so that the first beta is zero
        self.previous: tuple[Array, Array] | None = None  # a direction and its product
        if X0 is not None:
            self._start_from(np.broadcast_to(X0, B.shape)[:, self.active])
        self._retire(self.residual[self.active] <= self.goal[self.active])
        self.history = [self.residual.copy()]

    def _start_from(self, X0: Array) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            self.X[:] = X0 / self.scale[self.active]
        self.X[:, ~np.isfinite(self.X).all(axis=0)] = 0
        self._measure(np.count_nonzero(self.X, axis=0) > 0)
        drowned = self.residual[self.active] * eps(self.X.dtype) > 1  # b is below its rounding
        self.X[:, drowned] = 0
        self.R[:, drowned] = self.B[:, self.active[drowned]]
        self.residual[self.active[drowned]] = 1
        self.best = self.residual.copy()

    def _precondition(self) -> Array:
        """M R, with M scaled to order one: CG does not depend on that scale, but overflow does."""
        if self.M is None:
            return self.R
        Z = self.M._apply(self.R)
        if not self.iterations:
            self.scale_of_M = float(binary_scale(Z)) / float(binary_scale(self.R))
        Z /= self.scale_of_M
        return Z

    def step(self) -> None:
        Z = self._precondition()
        rho = _dots(self.R, Z)
        if self.M is not None and not np.all(rho > 0):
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
        flat |= estimate * eps(real) > np.maximum(self.best[active], 1)  # so cond A > 1 / eps²
        self.singular |= bool(flat.any())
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
        self.failures[columns[self.residual[columns] < 1e-100]] = _PATIENCE  # rho would underflow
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
            x = gaussian(np.random.default_rng(0), len(Q), 1, self.A.dtype)
            # Preconditioned directions may all lie near the null space, and show nothing of ‖A‖.
            self.largest = max(self.largest, norm_from_below(_as_hermitian(self.A), x, 3))
            quotient = float(np.min(curvature / _dots(self.P, self.P)))
            if quotient < -100 * eps(self.A.dtype) * self.largest:
                raise NotPositiveDefiniteError(
                    f"the operator A is not positive definite: xᴴ A x / xᴴ x = {quotient:.1e} for "
                    f"some x. The residual reached is {self.residual.max():.1e}. Add to the "
                    "diagonal with A.shift(mu), or use SciPy's minres"
                )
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


def _as_hermitian(A: LinearOperator) -> LinearOperator:
    """A as CG takes it, whatever its flags, so that it serves as its own adjoint."""
    return Alias(A, hermitian=True, psd=False)


def _seems_hermitian(A: LinearOperator) -> bool:
    """Tells true asymmetry from the noise of an inner solver."""
    return adjoint_fault(_as_hermitian(A), np.random.default_rng(0)) is None
