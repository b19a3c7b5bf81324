"""CG on the normal equations of either kind, which are never formed."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from oplowrank.checks.audit import adjoint_fault
from oplowrank.core.adapters.convert import aslinearoperator
from oplowrank.core.operator.base import LinearOperator, require_adjoint
from oplowrank.core.progress import shows_progress
from oplowrank.numerics.dense import Array, binary_scale, eps, frobenius
from oplowrank.solvers.cg.recurrence import Coefficients
from oplowrank.solvers.columns import column_norms
from oplowrank.solvers.solution import Solution
from oplowrank.solvers.system import PATIENCE, Method, Report, System


class NormalEquations(Method):
    """CG on Bᴴ B y = Bᴴ r ("CGNR") or on B Bᴴ z = r with y = Bᴴ z ("CGNE"), for B = A M.

    The two differ only in their inner products. Both carry the residual of A itself.
    """

    def __init__(self, name: str, A: LinearOperator, M: LinearOperator | None = None) -> None:
        self.name, self.A, self.M = name, A, M
        self.B = A if M is None else A @ M
        require_adjoint(self.B)
        self.adjoint_tested = False
        self.coefficients: list[Coefficients] = []

    def run(self, R: Array, targets: Array, report: Report, limit: int) -> Array:
        real, start = np.finfo(R.dtype).dtype, column_norms(R)
        Y, P, ratios = np.zeros_like(R), np.zeros_like(R), np.ones(len(targets))
        rho, scale = np.full(len(targets), np.inf), 0.0
        self.broken = np.zeros(len(targets), bool)
        self.coefficients.append(first := Coefficients())
        while (j := np.flatnonzero((ratios > targets) & ~self.broken)).size:
            S = self.B._apply(R[:, j], adjoint=True)
            scale = scale or float(binary_scale(S))  # of B, whose square may be out of range
            S /= scale
            previous, rho[j] = rho[j], column_norms(S if self.name == "CGNR" else R[:, j]) ** 2
            P[:, j] = S + (rho[j] / previous).astype(real) * P[:, j]
            Q = self.B._apply(P[:, j]) / scale
            if not self.adjoint_tested:
                self._test_adjoint(R[:, j[0]], S[:, 0], Q[:, 0])
            curvature = column_norms(Q if self.name == "CGNR" else P[:, j]) ** 2
            # A column breaks down if r is orthogonal to the range of B, or grows without bound.
            self.broken[j] = (column_norms(S) <= eps(real) * ratios[j] * start[j]) | (
                (curvature == 0) | (ratios[j] * eps(real) > 1)
            )
            alpha = rho[j] / np.where(self.broken[j], np.inf, curvature)
            Y[:, j] += alpha.astype(real) * P[:, j]
            R[:, j] -= alpha.astype(real) * Q
            ratios[j] = column_norms(R[:, j]) / start[j]
            if j[0] == 0 and alpha[0]:
                first.rhos.append(rho[0])
                first.alphas.append(alpha[0])
            if not report(ratios.copy()):
                break
        return Y / scale if self.M is None else self.M._apply(Y / scale)

    def _test_adjoint(self, r: Array, s: Array, q: Array) -> None:
        """The first step is a dot test for free: with s = Bᴴ r and q = B s, rᴴ q = sᴴ s."""
        self.adjoint_tested, gap = True, abs(np.vdot(r, q) - frobenius(s) ** 2)
        if gap > eps(self.A.dtype) ** 0.5 * frobenius(r) * frobenius(q):
            for name, B in (("A", self.A), ("M", self.M)):
                if B is not None and (fault := adjoint_fault(B, np.random.default_rng(0))):
                    raise ValueError(f"{name} is at fault: {fault}")

    def setbacks(self, improved: Array) -> Array:
        return np.where(self.broken, PATIENCE, ~improved)

    def condition(self) -> float | None:
        extremes = [c.extremes() for c in self.coefficients if c.alphas]
        return max(((largest / least) ** 0.5 for least, largest in extremes), default=None)

    def fault(self) -> str | None:
        singular = self.coefficients and self.broken.any()
        return "A is singular to working precision: use olr.lstsq" if singular else None


@shows_progress
def cgnr(
    A: Any,
    b: ArrayLike,
    *,
    M: Any = None,
    x0: ArrayLike | None = None,
    rtol: float | None = None,
    atol: float = 0,
    maxiter: int | None = None,
    strict: bool = True,
    progress: bool = False,
) -> Solution:
    """Solve any nonsingular A x = b by CG on Aᴴ A x = Aᴴ b, which minimizes the residual.

    An iteration takes a product with A and one with Aᴴ. Their number depends on the singular
    values of A alone, and grows as the condition number, where that of `cg` grows as its root.
    The result and the arguments are `cg`'s, less `callback`, and the residual is that of A x = b.
    `M` is any approximation of the inverse that has an adjoint, and `.condition` is that of A M.

    Examples
    --------
    >>> cyclic = np.roll(np.eye(50), 1, axis=0)  # GMRES needs 50 iterations
    >>> olr.cgnr(cyclic, np.arange(50)).iterations
    1
    """
    return _solve("cgnr", A, b, strict, M=M, x0=x0, rtol=rtol, atol=atol, maxiter=maxiter)


@shows_progress
def cgne(
    A: Any,
    b: ArrayLike,
    *,
    M: Any = None,
    x0: ArrayLike | None = None,
    rtol: float | None = None,
    atol: float = 0,
    maxiter: int | None = None,
    strict: bool = True,
    progress: bool = False,
) -> Solution:
    """Solve any nonsingular A x = b by CG on A Aᴴ y = b, x = Aᴴ y, which minimizes the error.

    This is Craig's method. In all else it is as `cgnr`.

    Examples
    --------
    >>> olr.cgne([[0, 2], [1, 0]], [4, 3]).x.round(12)
    array([3., 2.])
    """
    return _solve("cgne", A, b, strict, M=M, x0=x0, rtol=rtol, atol=atol, maxiter=maxiter)


def _solve(name: str, A: Any, b: ArrayLike, strict: bool, **options: Any) -> Solution:
    require_adjoint(op := aslinearoperator(A))
    system = System(op, b, name, **options)
    method = NormalEquations(name.upper(), system.A, system.M)
    system.iterate(method)
    return system.solution(method, strict=strict)
