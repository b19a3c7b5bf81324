"""Algebraic multigrid: PyAMG's hierarchy and smoother, in a cycle with blocks and an adjoint."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from oplowrank.core.base import LinearOperator
from oplowrank.core.dense import Array, binary_scale, double
from oplowrank.core.matrix import Matrix
from oplowrank.preconditioners._direct import direct, stored_square
from oplowrank.preconditioners._sparse_lu import with_int32

_COARSE = 100  # the rows at which coarsening stops


def _hierarchy(M: Any) -> list[Any]:
    """PyAMG's levels, set up in the ways that draw no random numbers."""
    import pyamg

    if M.dtype.kind != "c" and np.count_nonzero(M.data > 0) == M.shape[0]:
        # An M-matrix: classical coarsening follows jumps in the coefficients.
        solver = pyamg.ruge_stuben_solver(M, CF=("RS", {"second_pass": True}), max_coarse=_COARSE)
    else:
        smooth = ("jacobi", {"weighting": "local"})
        solver = pyamg.smoothed_aggregation_solver(M, smooth=smooth, max_coarse=_COARSE)
    return list(solver.levels)


def _coarse_inverse(M: Any) -> LinearOperator:
    if M.shape[0] > _COARSE:  # coarsening has stalled
        return direct(M)
    d = np.sqrt(np.abs(M.diagonal()))
    weights = np.outer(*[1 / np.where(d > 0, d, 1)] * 2)  # a pseudo-inverse, as M may be singular
    return Matrix(weights * np.linalg.pinv(weights * M.toarray(), rcond=1e-13), hermitian=False)


def _smooth(A: Any, X: Array, B: Array) -> Array:
    """A symmetric Gauss-Seidel sweep from X. The adjoint of the sweep is that with Aᴴ."""
    from pyamg.relaxation.relaxation import gauss_seidel

    X = np.asfortranarray(X)
    for x, b in zip(X.T, np.asfortranarray(B).T, strict=True):
        gauss_seidel(A, x, b, sweep="symmetric")
    return X


class Multigrid(LinearOperator):
    """One V-cycle, in double precision, for the matrix over `_scale`."""

    _trusted = True

    def __init__(self, A: LinearOperator, M: Any) -> None:
        super().__init__(A.dtype, A.shape, hermitian=A.hermitian, psd=A.psd)
        diagonal = M.diagonal()
        self._scale = float(binary_scale(diagonal)) * (-1 if np.all(diagonal.real < 0) else 1)
        levels = _hierarchy(with_int32(M / self._scale))
        forward = [with_int32(sp.csr_array(level.A)) for level in levels]
        backward = forward if A.hermitian else [with_int32(B.conj().T.tocsr()) for B in forward]
        self._matrices = forward, backward
        self._P = [Matrix(level.P, hermitian=False) for level in levels[:-1]]
        self._coarse = _coarse_inverse(forward[-1])

        self.sizes, self.products = tuple(B.shape[0] for B in forward), 0
        held = {id(B): B for B in (*forward, *backward, *(P.stored() for P in self._P))}.values()
        self.nbytes = sum(B.data.nbytes + B.indices.nbytes + B.indptr.nbytes for B in held)
        self.nbytes += getattr(self._coarse, "nbytes", self.sizes[-1] ** 2 * M.dtype.itemsize)

    def _cycle(self, B: Array, level: int, adjoint: bool) -> Array:
        A = self._matrices[adjoint][level]
        X = _smooth(A, np.zeros(B.shape, B.dtype, order="F"), B)
        R = B - A @ X
        if level == len(self._P):
            X += self._coarse._apply(R, adjoint)
        else:
            P = self._P[level]
            X += P._apply(self._cycle(P._apply(R, adjoint=True), level + 1, adjoint))
        return _smooth(A, X, B)

    def _solve(self, X: Array, adjoint: bool) -> Array:
        Y = self._cycle(X.astype(double(X.dtype)), 0, adjoint)
        return np.asarray(Y / self._scale, X.dtype)

    def _matmat(self, X: Array) -> Array:
        return self._solve(X, adjoint=False)

    def _rmatmat(self, X: Array) -> Array:
        return self._solve(X, adjoint=True)


def amg(M: Any) -> Multigrid:
    """A V-cycle of algebraic multigrid, for a sparse matrix such as that of a diffusion problem.

    PyAMG coarsens it: classically if it is an M-matrix, and by smoothed aggregation if not. The
    result is positive definite if the matrix is, is the same every time, and takes any dtype and
    index type. NumPy's global generator is not touched.

    Returns
    -------
    An operator with `.sizes` (the rows of each level) and `.nbytes`.

    Examples
    --------
    >>> L = ops.laplacian((100, 100))
    >>> olr.cg(L, np.ones(10_000), M=olr.preconditioners.amg(L)).iterations < 10
    True
    """
    op, stored = stored_square(M, "preconditioners.amg")
    matrix = sp.csr_array(stored, dtype=double(op.dtype))
    if (zeros := np.flatnonzero(matrix.diagonal() == 0)).size:
        raise ValueError(
            f"preconditioners.amg divides by the diagonal, and entry {zeros[0]} of it is zero: "
            "use preconditioners.direct"
        )
    return Multigrid(op, matrix)
