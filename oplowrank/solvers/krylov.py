"""SciPy's GMRES and MINRES, as methods that are judged by the true residual.

Several columns are stacked into one long vector, so that an iteration is one block product.
"""

import math
from contextlib import suppress

import numpy as np
import scipy.sparse.linalg as spla

from oplowrank.core.operator.base import LinearOperator
from oplowrank.core.operator.precision import in_single_precision
from oplowrank.numerics.dense import Array, binary_scale, double, frobenius, is_single
from oplowrank.solvers.cg.recurrence import OVERFLOW
from oplowrank.solvers.columns import column_norms
from oplowrank.solvers.system import Method, Report

# The length of a cycle of GMRES doubles after each slow one. Orthogonalization takes over beyond
# the last length, and below the least GMRES hardly converges, whatever memory that would save.
_FIRST_RESTART, _LAST_RESTART, _LEAST_RESTART = 50, 800, 20
_BASIS = 2**27  # entries that the Krylov basis may grow to
_SLOW = 1e-3  # a whole cycle that leaves more of the residual than this is slow
_CHECK_INTERVAL = (
    1 / 8
)  # of the steps so far, between true residuals: the most that MINRES overruns
_RISE = 2  # a residual of MINRES this far above the least is rounding, as it never rises in theory


class _Stop(Exception):
    """Ends an iteration of SciPy's from its callback."""


class _Stacked:
    """B Y = R as one system in double precision, scaled to order one: SciPy's tests assume that.

    The columns are weighted so that a relative residual of `rtol` in all meets the target of each.
    """

    def __init__(self, B: LinearOperator, R: Array, targets: Array, *, real: bool) -> None:
        self.B, self.R, self.scale = B, R, 0.0
        self.rtol = 1 / frobenius(1 / targets)
        self.weights = self.rtol / targets / column_norms(R)
        self.dtype = np.dtype(float) if real else double(R.dtype)  # a complex entry as two reals
        self.b = self._vector(R * self.weights)
        self.A = spla.LinearOperator((len(self.b),) * 2, self._product, dtype=self.dtype)

    def _vector(self, X: Array) -> Array:
        return np.ascontiguousarray(X, double(X.dtype)).ravel().view(self.dtype)

    def _block(self, x: Array) -> Array:
        return x.ravel().view(double(self.R.dtype)).reshape(self.R.shape)

    def _product(self, x: Array) -> Array:
        X = self._block(x)
        Y = in_single_precision(self.B._apply, X) if is_single(self.R.dtype) else self.B._apply(X)
        if not np.isfinite(Y).all():
            raise ValueError(OVERFLOW)
        self.scale = self.scale or float(binary_scale(Y))
        return self._vector(Y) / self.scale

    def solution(self, y: Array) -> Array:
        return np.asarray(self._block(y) / self.weights / self.scale)


class GMRES(Method):
    """A round is one cycle, preconditioned from the right. Slow cycles make the next longer."""

    name = "GMRES"

    def __init__(self, A: LinearOperator, M: LinearOperator | None = None) -> None:
        self.A, self.M, self.restart = A, M, _FIRST_RESTART
        self.stagnant = self.lengthened = False

    def run(self, R: Array, targets: Array, report: Report, limit: int) -> Array:
        system = _Stacked(self.A if self.M is None else self.A @ self.M, R, targets, real=False)
        longest = min(len(R), _LAST_RESTART, max(_BASIS // R.size, _LEAST_RESTART))
        length, norms = min(self.restart, longest, limit), []

        def observe(norm: float) -> None:
            norms.append(norm)
            if not report(np.full(len(targets), norm)) and len(norms) < length:
                raise _Stop  # a better preconditioner is worth more than this cycle

        try:
            y, _ = spla.gmres(
                system.A,
                system.b,
                rtol=system.rtol,
                restart=length,
                maxiter=1,
                callback=observe,
                callback_type="pr_norm",
            )
        except _Stop:
            return np.zeros_like(R)
        slow = len(norms) == length and norms[-1] > _SLOW
        self.lengthened = slow and self.restart < longest
        self.stagnant = slow and not self.lengthened
        if self.lengthened:
            self.restart *= 2
        Y = system.solution(y)
        return Y if self.M is None else self.M._apply(Y)

    def setbacks(self, improved: Array) -> Array:
        return np.where(improved | self.lengthened, 0, 1)

    def fault(self) -> str | None:
        if not self.stagnant:
            return None
        return "It stagnates: A needs a preconditioner or olr.cgnr or, if it is singular, olr.lstsq"


class MINRES(Method):
    """SciPy's MINRES stops on a backward error, so the true residual is measured at intervals.

    M must be positive definite. The residual is then measured as MINRES minimizes it, by rᴴ M r.
    """

    name = "MINRES"

    def __init__(self, A: LinearOperator, M: LinearOperator | None = None) -> None:
        self.A, self.M = A, M

    def run(self, R: Array, targets: Array, report: Report, limit: int) -> Array:
        system = _Stacked(self.A, R, targets, real=True)
        M = None if self.M is None else _Stacked(self.M, R, targets, real=True).A

        def norm(r: Array) -> float:
            return frobenius(r) if M is None else math.sqrt(abs(r @ (M @ r)))

        start = norm(system.b)
        best, least, steps, due = 0 * system.b, 1.0, 0, 1
        if not start:  # M is singular
            report(np.ones(len(targets)))
            return np.zeros_like(R)

        def observe(y: Array) -> None:
            nonlocal best, least, steps, due
            steps, residual = steps + 1, least
            if steps == min(due, limit):
                due += 1 + int(_CHECK_INTERVAL * steps)
                residual = norm(system.b - system.A @ y) / start
                if residual < least:
                    best, least = y.copy(), residual
            allowed = report(np.full(len(targets), least))
            if not (allowed and system.rtol < residual < _RISE * least):
                raise _Stop

        with suppress(_Stop):
            y, _ = spla.minres(system.A, system.b, M=M, rtol=0, maxiter=limit, callback=observe)
            if math.isfinite(frobenius(y)) and norm(system.b - system.A @ y) < least * start:
                best = y
        return system.solution(best)
