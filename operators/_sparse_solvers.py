"""The two solvers behind `SparseInverse`. Both work in double precision, and refuse singularity."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

import oplowrank as olr
from operators._common import Array, by_panels

_EPS = float(np.finfo(np.float64).eps)
_ROW_SUM, _RESIDUAL = 4, 8  # the rounding in a row's sum and in a residual, in units of eps
_WIDTH = 4  # of a panel: a column costs SuperLU more in a wide one
_THREADED = 2**24  # bytes of the factors times columns, above which threads pay
_PROBE_RTOL, _STALLED = 1e-6, 1e-3  # a trial solve's goal, and the residual that shows a null space
_MAXITER = 1000  # far more than multigrid takes where it works
_NOT_DEFINITE = (
    'solver="amg" needs a positive definite matrix, and this one is not: use solver="lu"'
)
_SINGULAR = (
    "the matrix is singular to working precision. If its null space is known (the constants, for "
    "a pure Neumann Laplacian), pass a basis of all of it as nullspace= to get the pseudo-inverse"
)


@contextmanager
def _nullspace_recommended() -> Iterator[None]:
    try:
        yield
    except olr.SingularError:
        raise olr.SingularError(_SINGULAR) from None


def largest(M: Any, axis: int) -> Array:
    """The largest magnitude of each column (axis 0) or row (axis 1)."""
    return np.ravel(abs(M).max(axis=axis).toarray())


def refuse_constant_null_vectors(M: Any, eps: float) -> None:
    """The usual way to be singular, which this finds even when M is rounded to single precision."""
    _, component = connected_components(abs(M) > 0, directed=False)
    grounded = np.abs(M.sum(axis=1)) > _ROW_SUM * eps * abs(M).sum(axis=1)
    if not np.bincount(component, grounded).all():
        raise olr.SingularError(_SINGULAR)


class LU:
    """SuperLU, on narrow panels over threads."""

    def __init__(self, M: Any, hermitian: bool) -> None:
        with _nullspace_recommended():
            self.inverse = olr.preconditioners.direct(olr.aslinearoperator(M, hermitian=hermitian))
        if self.inverse.singular:
            raise olr.SingularError(_SINGULAR)

    def solve(self, B: Array, adjoint: bool) -> Array:
        panel = self.inverse.rmatmat if adjoint else self.inverse.matmat
        large = self.inverse.nbytes * B.shape[1] > _THREADED
        return by_panels(panel, B, len(B), _WIDTH, threaded=large)


class Multigrid:
    """CG with a V-cycle of algebraic multigrid."""

    def __init__(self, M: Any, rtol: float) -> None:
        diagonal = M.diagonal().real
        if np.any(diagonal <= 0):
            raise olr.NotPositiveDefiniteError(_NOT_DEFINITE)

        self.scale = float(np.ldexp(1.0, np.frexp(diagonal.max())[1]))
        self.A = olr.aslinearoperator(M / self.scale, hermitian=True)
        with _nullspace_recommended():
            self.cycle = olr.preconditioners.amg(self.A)
        self.rtol = rtol

        # A random right-hand side has a part in any null space, which no iteration removes.
        probe = np.random.default_rng(0).standard_normal((M.shape[0], 1))
        if not self._iterate(probe, _PROBE_RTOL).residual.max() < _STALLED:
            raise olr.SingularError(
                f'multigrid does not converge. Either it needs solver="lu", or {_SINGULAR}'
            )

    def _iterate(self, b: Array, rtol: float) -> olr.Solution:
        try:
            return olr.cg(self.A, b, M=self.cycle, rtol=rtol, maxiter=_MAXITER, strict=False)
        except olr.NotPositiveDefiniteError:
            raise olr.NotPositiveDefiniteError(
                f"{_NOT_DEFINITE}, or pass nullspace= if it is only singular"
            ) from None

    def solve(self, B: Array, adjoint: bool) -> Array:
        def column(b: Array) -> Array:
            found = self._iterate(b, self.rtol)
            if not found.converged:
                rounding = _RESIDUAL * _EPS * np.max(abs(self.A.stored()) @ abs(found.x))
                if np.abs(b - self.A @ found.x).max() > rounding:
                    raise olr.ConvergenceError(
                        f"multigrid reached a residual of {found.residual.max():.1e}, and not "
                        f'rtol={self.rtol:.1e}: loosen the rtol, or use solver="lu"',
                        found,
                    )
            return found.x / self.scale

        return by_panels(column, B, len(B), 1, threaded=False)  # PyAMG holds the GIL
