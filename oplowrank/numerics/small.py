"""Factorizations of stacks of small matrices: by NumPy, or for a large job by compiled kernels."""

import numpy as np

from oplowrank.numerics.compiled import definite, jit
from oplowrank.numerics.compiled import factorizations as kernels
from oplowrank.numerics.dense import Array, ct, eps

_SMALL = 64  # the order up to which a kernel is clearly quicker than LAPACK
_TINY = 8  # and up to which an inverse is quicker as a whole than by halves


class Factorizations:
    def qr(self, A: Array, columns: int) -> tuple[Array, Array]:
        """For a tall A: so many `columns` of Q, as many as A has or all, and a square R."""
        Q, R = np.linalg.qr(A, mode="complete" if columns > A.shape[2] else "reduced")
        return Q, R[:, : A.shape[2]]

    def eigh(self, A: Array) -> tuple[Array, Array]:
        values, vectors = np.linalg.eigh(A)
        return values, vectors

    def definite_inverse(self, G: Array) -> Array:
        """For well conditioned, positive definite matrices, which may be overwritten."""
        W = _lower_inverse(np.linalg.cholesky(G))
        return np.asarray(ct(W) @ W)


def _lower_inverse(L: Array) -> Array:
    """NumPy has no substitution for stacks, so by halves."""
    if (m := L.shape[1]) <= _TINY:
        return np.asarray(np.linalg.inv(L))
    X, h = np.zeros_like(L), m // 2
    X[:, :h, :h] = first = _lower_inverse(L[:, :h, :h])
    X[:, h:, h:] = second = _lower_inverse(L[:, h:, h:])
    X[:, h:, :h] = -second @ L[:, h:, :h] @ first
    return X


class _Compiled(Factorizations):
    def qr(self, A: Array, columns: int) -> tuple[Array, Array]:
        count, m, k = A.shape
        if not k <= m <= 2 * _SMALL:
            return super().qr(A, columns)
        Q, R = np.empty((count, m, columns), A.dtype), np.empty((count, k, k), A.dtype)
        kernels.householder_qr(np.ascontiguousarray(A), Q, R)
        return Q, R

    def eigh(self, A: Array) -> tuple[Array, Array]:
        count, m, _ = A.shape
        if m <= _SMALL:
            values, vectors = np.empty((count, m), A.real.dtype), np.empty(A.shape, A.dtype)
            if kernels.hermitian_eigen(np.ascontiguousarray(A), values, vectors, eps(A.dtype)):
                return values, vectors
        return super().eigh(A)

    def definite_inverse(self, G: Array) -> Array:
        if G.shape[1] > _SMALL:
            return super().definite_inverse(G)
        if not definite.invert(G := np.ascontiguousarray(G)):
            raise np.linalg.LinAlgError("a matrix is not positive definite")
        return G


def factorizations(entries: int) -> Factorizations:
    """Those for a job on so many array entries."""
    return _Compiled() if jit.pays(entries) else Factorizations()
