"""Algebraic multigrid: PyAMG's hierarchy and smoother, in a cycle with blocks and an adjoint."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.linalg import orth

from oplowrank.core.adapters.matrix import Matrix
from oplowrank.core.operator.base import LinearOperator
from oplowrank.core.validation import as_finite
from oplowrank.numerics.dense import Array, binary_scale, double
from oplowrank.numerics.products import absolute
from oplowrank.preconditioners._direct import direct, stored_square
from oplowrank.preconditioners._sparse_lu import with_int32

_COARSE = 100  # the rows at which coarsening stops
_COARSE_RCOND = 1e-13  # singular values of the coarsest matrix that are rounding from the setup
# The most by which the off-diagonal sum may exceed the diagonal entry, for classical coarsening:
_ROW_EXCESS = 1.2  # in a row: beyond it, constant vectors are no longer smooth
_COLUMN_EXCESS = 1e6  # in a column: beyond it, the coarse levels lose the small rows


def _suits_classical(M: Any) -> bool:
    """Whether M is an M-matrix whose rows sum to about zero or more.

    Classical interpolation divides by such sums on every level, and PyAMG prints where it cannot.
    """
    if M.dtype.kind == "c" or np.count_nonzero(M.data > 0) != M.shape[0]:
        return False
    magnitudes, diagonal, ones = absolute(M), M.diagonal(), np.ones(M.shape[0])
    dominant = np.all(magnitudes @ ones - diagonal <= _ROW_EXCESS * diagonal)
    return bool(dominant and np.all(ones @ magnitudes - diagonal <= _COLUMN_EXCESS * diagonal))


def _hierarchy(M: Any, B: Array | None) -> list[Any]:
    """PyAMG's levels, set up in the ways that draw no random numbers."""
    import pyamg

    if B is None and _suits_classical(M):  # classical coarsening follows jumps in the coefficients
        solver = pyamg.ruge_stuben_solver(M, CF=("RS", {"second_pass": True}), max_coarse=_COARSE)
    else:
        nodes = _COARSE if B is None else max(_COARSE // B.shape[1], 1)
        with np.errstate(all="ignore"):
            solver = pyamg.smoothed_aggregation_solver(
                M, B=B, smooth=("jacobi", {"weighting": "local"}), max_coarse=nodes
            )
    if not all(np.isfinite(level.A.data).all() for level in solver.levels):
        raise ValueError(
            "preconditioners.amg broke down on this matrix, as it may on one that is far from "
            "positive definite: use preconditioners.direct, or olr.solve"
        )
    return list(solver.levels)


def _as_modes(vectors: ArrayLike, M: Any) -> Array:
    """An orthonormal basis of the near null space, in the dtype of M."""
    B, n = as_finite(vectors, "near_nullspace"), M.shape[0]
    if B.ndim not in (1, 2) or len(B) != n or not B.any():
        raise ValueError(
            f"near_nullspace must be nonzero, of shape ({n},) or ({n}, k), and has shape {B.shape}"
        )
    B = B.reshape(n, -1).astype(double(B.dtype))
    B = np.hstack([B.real, B.imag]) if B.dtype.kind == "c" != M.dtype.kind else B
    return np.asarray(orth(B / binary_scale(B, axis=0)), M.dtype)


def _coarse_inverse(M: Any) -> LinearOperator:
    if M.shape[0] > _COARSE:  # coarsening has stalled
        return direct(M)
    d = np.sqrt(np.abs(M.diagonal()))
    scaling = 1 / np.where(d > 0, d, 1)
    weights = np.outer(scaling, scaling)
    inverse = np.linalg.pinv(weights * M.toarray(), rcond=_COARSE_RCOND)  # M may be singular
    return Matrix(weights * inverse, hermitian=False)


def _smooth(A: Any, X: Array, B: Array) -> Array:
    """A symmetric Gauss-Seidel sweep from X. The adjoint of the sweep is that with Aᴴ."""
    from pyamg.relaxation.relaxation import gauss_seidel

    X = np.asfortranarray(X)
    for x, b in zip(X.T, np.asfortranarray(B).T, strict=True):
        gauss_seidel(A, x, b, sweep="symmetric")
    return X


class Multigrid(LinearOperator):
    """One V-cycle, in double precision, for the matrix over `_scale`."""

    trusted_products = True

    def __init__(self, A: LinearOperator, M: Any, modes: Array | None) -> None:
        super().__init__(A.dtype, A.shape, hermitian=A.hermitian, psd=A.psd)
        diagonal = M.diagonal()
        self._scale = float(binary_scale(diagonal)) * (-1 if np.all(diagonal.real < 0) else 1)
        scaled = with_int32(M)
        scaled.data /= self._scale
        levels = _hierarchy(scaled, modes)
        forward = [with_int32(sp.csr_array(level.A), copy=False) for level in levels]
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


def amg(M: Any, *, near_nullspace: ArrayLike | None = None) -> Multigrid:
    """A V-cycle of algebraic multigrid, for a sparse matrix such as that of a diffusion problem.

    PyAMG coarsens it: classically if it is an M-matrix, and by smoothed aggregation if not. The
    result is positive definite if the matrix is, is the same every time, and takes any dtype and
    index type. NumPy's global generator is not touched.

    Parameters
    ----------
    M : sparse matrix
    near_nullspace : array_like, shape (n,) or (n, k), optional
        The vectors that M takes nearly to zero, where those are not the constants: for elasticity,
        the rigid motions. Smoothed aggregation then keeps them on every level.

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
    return Multigrid(
        op, matrix, None if near_nullspace is None else _as_modes(near_nullspace, matrix)
    )
