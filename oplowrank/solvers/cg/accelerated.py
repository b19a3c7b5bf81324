"""Pan's acceleration of CG (structured multipliers, section 6.3): iterate on a compression.

If A is positive definite and all but r eigenvalues are in one tight cluster, A is near a multiple
of the identity plus rank r (Theorem 6.3). So it is HSS of rank r in any ordering, and a product
with that form takes O(r n) operations. Pan's method is one solve with ``inner="cg"``. The outer
corrections, by generalized conjugate residuals, and factoring the compression are ours.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from oplowrank.core.adapters.convert import aslinearoperator
from oplowrank.core.errors import NotPositiveDefiniteError
from oplowrank.core.operator.base import LinearOperator, require_adjoint
from oplowrank.core.progress import shows_progress
from oplowrank.hierarchical.hss.compress import hss
from oplowrank.hierarchical.hss.matrix import HSS
from oplowrank.numerics.dense import Array, Seed, eps
from oplowrank.solvers.cg.normal import cgne, cgnr
from oplowrank.solvers.cg.plain import cg
from oplowrank.solvers.columns import column_norms
from oplowrank.solvers.solution import Solution
from oplowrank.solvers.system import Method, Report, System

_INNER: dict[str, Callable[..., Solution] | None] = {
    "cg": cg,
    "cgnr": cgnr,
    "cgne": cgne,
    "factor": None,
}
_RESTART = 20  # corrections that are combined, before a new round
# The error of H limits what a correction can gain, so an inner solve need not go far beyond that.
_INNER_SHARE = 0.1  # its tolerance, over the reduction that the last correction achieved


class Corrections(Method):
    """Solves with H, combined so that the residual of A is least (the method GCR)."""

    name = "The correction against A"

    def __init__(self, A: LinearOperator, H: HSS, inner: str) -> None:
        self.A, self.H, self.inner = A, H, _INNER[inner]
        self.F = None if self.inner else H.factor()
        self.steps, self.unsolved = 0, False  # of the inner iteration
        self.reduction = 0.0  # of the residual, by the last correction

    def _solve(self, R: Array, rtol: float) -> Array:
        if self.F is not None:
            return self.F._apply(R)
        assert self.inner is not None
        try:
            found = self.inner(self.H, R, rtol=max(rtol, eps(self.H.dtype) ** 0.5), strict=False)
        except NotPositiveDefiniteError:
            raise NotPositiveDefiniteError(
                "the compression H is not Hermitian positive definite. If A is, H is too loose: "
                "raise rank. If not, pass inner='cgnr' or inner='factor'"
            ) from None
        self.steps, self.unsolved = self.steps + found.iterations, not found.converged
        return found.x

    def run(self, R: Array, targets: Array, report: Report, limit: int) -> Array:
        def dots(X: Array, Y: Array) -> Array:
            return np.asarray(np.einsum("ij,ij->j", X.conj(), Y))

        D, start, ratios = np.zeros_like(R), column_norms(R), np.ones(len(targets))
        Ps, Qs = np.zeros((2, _RESTART, *R.shape), R.dtype)  # Q = A P, orthonormal column by column
        for step in range(_RESTART):
            j = np.flatnonzero(ratios > targets)
            needed = float(np.min(targets[j] / ratios[j])) / 2
            P = self._solve(R[:, j], max(needed, _INNER_SHARE * self.reduction))
            Q = self.A._apply(P)
            for old_P, old_Q in zip(Ps[:step], Qs[:step], strict=True):
                overlap = dots(old_Q[:, j], Q)
                P, Q = P - overlap * old_P[:, j], Q - overlap * old_Q[:, j]
            size = column_norms(Q)
            size[size == 0] = np.inf
            P, Q = Ps[step][:, j], Qs[step][:, j] = P / size, Q / size
            weight = dots(Q, R[:, j])
            D[:, j] += weight * P
            R[:, j] -= weight * Q
            before, ratios = ratios, column_norms(R) / start
            self.reduction = float(np.min(ratios[j] / before[j]))
            if not report(ratios) or np.all(ratios <= targets) or self.unsolved:
                break
        return D

    def fault(self) -> str | None:
        error = "" if self.H.error is None else f" (its error is up to {self.H.error:.1e})"
        return (
            f"Unless rounding or maxiter forbids that goal, the compression is too loose{error}: "
            "raise rank, or use olr.solve"
        )


@shows_progress
def accelerated_cg(
    A: Any,
    b: ArrayLike,
    *,
    rank: int | None = None,
    H: HSS | None = None,
    inner: str = "factor",
    x0: ArrayLike | None = None,
    rtol: float | None = None,
    atol: float = 0,
    maxiter: int = 100,
    strict: bool = True,
    rng: Seed = None,
    progress: bool = False,
) -> Solution:
    """Solve A x = b on an HSS compression of A, and correct against A itself.

    It suits an operator near a multiple of the identity plus low rank, such as a positive definite
    one whose eigenvalues are one tight cluster and some outliers. After the compression, a
    right-hand side takes one product with A for each correction, and one more.

    Parameters
    ----------
    A : operator, array or sparse matrix
    b : array_like, shape (n,) or (n, k)
    rank : int, optional
        The HSS rank, which is that of the low-rank term. By default the compression finds it,
        which takes a cluster as tight as `olr.hss`'s default tolerance.
    H : HSS, optional
        A compression that was made before, to use in place of a new one.
    inner : {"factor", "cg", "cgnr", "cgne"}
        How to solve with H: by its factorization, which is the fastest, or by iterating on it.
    x0, rtol, atol, strict
        As for `cg`. The residual is that of A.
    maxiter : int
        The most corrections, which `.iterations` counts.
    rng : int or numpy.random.Generator, optional
    progress : bool
        Shows the products spent and the latest residual, on standard error.

    Returns
    -------
    Solution
        If H was factored, its `.preconditioner` is that factor.

    Examples
    --------
    >>> U = np.random.default_rng(0).standard_normal((1000, 8))
    >>> A = olr.from_function((1000, 1000), matmat=lambda X: X + U @ (U.T @ X), psd=True)
    >>> H = olr.hss(A, rank=8, rng=0)
    >>> olr.accelerated_cg(A, np.ones(1000), H=H).products <= 3
    True
    """
    op = aslinearoperator(A)
    if H is None:
        require_adjoint(op)
    system = System(op, b, "accelerated_cg", x0=x0, rtol=rtol, atol=atol, maxiter=maxiter)
    if inner not in _INNER:
        raise ValueError(f"inner must be one of {', '.join(map(repr, _INNER))}, not {inner!r}")
    if H is not None:
        if not isinstance(H, HSS):
            raise TypeError(f"H must be a result of olr.hss, not {type(H).__name__}")
        if rank is not None:
            raise ValueError("rank is for a new compression: pass rank or H, not both")
        if H.shape != system.A.shape or H.dtype.kind != system.A.dtype.kind:
            raise ValueError(f"H, {H.dtype} of shape {H.shape}, does not match A")
    if system.converged or not system.maxiter:
        return system.solution(Method(), strict=strict, words="No iteration")
    if H is None:  # the true residual checks the answer, so a fixed rank needs no check
        H = hss(system.A, rank=rank, certify=rank is None, rng=rng)
    method = Corrections(system.A, H, inner)
    system.M = method.F
    system.iterate(method)
    how = f"{inner.upper()} ({method.steps} iterations) on" if method.inner else "The factor of"
    words = f"{how} an HSS compression with ranks up to {max(H.ranks)}, corrected against A"
    return system.solution(method, strict=strict, words=words)
