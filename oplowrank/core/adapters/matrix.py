"""Stored matrices as operators: arrays, memory maps and SciPy's sparse formats."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from oplowrank.core.operator.base import LinearOperator
from oplowrank.core.operator.sampling import sample_stored
from oplowrank.core.validation import as_finite, as_floats, float_dtype
from oplowrank.numerics.dense import Array, ct, eps
from oplowrank.numerics.memory import require_memory
from oplowrank.numerics.products import (
    absolute,
    adjoint_product,
    matrix_product,
    symmetric_product,
)

_TILE = 256  # an array is inspected in pieces, because it may be a map of a huge file
ROUNDING = 16  # the asymmetry, in units of eps, that forming B D Bᴴ can leave
_ROW_SUM = 4  # the rounding in the sum of a sparse row, in units of eps
NOT_HERMITIAN = (
    "the matrix is declared Hermitian (hermitian=True or psd=True), "
    "but is not Hermitian: it differs from its conjugate transpose"
)


class Matrix(LinearOperator):
    """A stored matrix. An array is shared with the caller, and a sparse matrix is copied."""

    trusted_products = trusted_adjoint = thread_safe = True

    def __init__(self, A: Any, *, hermitian: bool | None = None, psd: bool | None = None) -> None:
        M = _as_csr(A) if sp.issparse(A) else _as_array(A)
        found = False
        if M.shape[0] == M.shape[1]:
            if hermitian or psd or hermitian is None:
                found = _is_hermitian(M, ROUNDING * eps(M.dtype), np.abs(M.diagonal()))
            if hermitian or psd:
                _check_claims(M, bool(psd), found)
            hermitian = hermitian or found
            if psd is None and hermitian and sp.issparse(M):
                psd = _is_diagonally_dominant(M)
        super().__init__(M.dtype, M.shape, hermitian=bool(hermitian), psd=bool(psd))
        self._M: Any = M
        self._symmetric = found and M.dtype.kind == "f"

    def _matmat(self, X: Array) -> Array:
        return (symmetric_product if self._symmetric else matrix_product)(self._M, X)

    def _rmatmat(self, X: Array) -> Array:
        return adjoint_product(self._M, X)

    def _sample(self, S: LinearOperator, adjoint: bool = False) -> Array:
        return sample_stored(self, S, adjoint and not self.hermitian)

    def _entries(self, rows: Array, cols: Array) -> Array:
        if sp.issparse(self._M):
            return np.asarray(self._M[rows][:, cols].toarray())
        return np.asarray(self._M[np.ix_(rows, cols)])

    def _is_adjoint_of(self, other: LinearOperator) -> bool:
        if other is self or not isinstance(other, Matrix):
            return super()._is_adjoint_of(other)
        M, N = self._M, other._M
        if sp.issparse(M) or sp.issparse(N):
            return sp.issparse(M) and sp.issparse(N) and not (M != N.conj().T).nnz
        return all(np.array_equal(M[i], ct(N[:, i])) for i in _tiles(len(M)))

    def stored(self) -> Any:
        return self._M

    def to_dense(self) -> Array:
        m, n = self.shape
        require_memory(m * n * self.dtype.itemsize, f"a dense {m} x {n} matrix")
        return np.asarray(self._M.toarray() if sp.issparse(self._M) else self._M.copy())


def _tiles(n: int, start: int = 0) -> list[slice]:
    return [slice(i, i + _TILE) for i in range(start, n, _TILE)]


def _require_2d(A: Any) -> None:
    if A.ndim != 2:
        raise ValueError(f"a matrix must be 2-D, not of shape {A.shape}")


def _as_array(A: Any) -> Array:
    M = as_floats(A, "the matrix")
    _require_2d(M)
    if not M.flags.forc:
        M = M.copy()  # once, where BLAS would need a copy for every product
    by_rows = M if M.flags.c_contiguous else M.T
    with np.errstate(all="ignore"):  # NaN and infinity survive a sum, which BLAS reads fastest
        sums = by_rows @ np.ones(by_rows.shape[1], M.dtype)
    for i in np.flatnonzero(~np.isfinite(sums)):
        as_finite(by_rows[i], "the matrix")
    return M


def _as_csr(A: Any) -> Any:
    _require_2d(A)
    dtype = float_dtype(A.dtype, "the matrix")
    if A.format in ("coo", "csr", "csc", "bsr"):  # repeated entries must add up as floats
        A = A.copy()
        A.data = A.data.astype(dtype, copy=False)
    M = sp.csr_array(A, dtype=dtype)
    M.sum_duplicates()
    as_finite(M.data, "the matrix")
    return M


def _is_hermitian(M: Any, rtol: float, scale: Array) -> bool:
    """Whether M[i, j] and its mirror agree, relative to themselves and sqrt(scale[i] scale[j]).

    An entrywise test, so that one huge entry cannot hide the asymmetry of the others.
    """
    root = np.sqrt(scale)
    if sp.issparse(M):
        mirror = M.T.tocsr()
        pairs = (M.indptr, mirror.indptr), (M.indices, mirror.indices), (M.data, mirror.data.conj())
        if all(np.array_equal(*pair) for pair in pairs):
            return True
        excess = (abs(M - mirror.conj()) - rtol * abs(M)).tocoo()
        return bool(np.all(excess.data <= rtol * root[excess.row] * root[excess.col]))
    for i in _tiles(len(M)):
        for j in _tiles(len(M), i.start):
            upper, lower = M[i, j], ct(M[j, i])
            if not np.array_equal(upper, lower):
                allowed = rtol * np.abs(upper) + rtol * np.outer(root[i], root[j])
                if np.any(np.abs(upper - lower) > allowed):
                    return False
    return True


def _check_claims(M: Any, psd: bool, hermitian: bool) -> None:
    """Refuse flags that are plainly false. A computed inverse, say, is given some room."""
    if hermitian and not (psd and np.any(M.diagonal().real < 0)):
        return
    if sp.issparse(M):
        largest = abs(M).max(axis=1).toarray().ravel()
    else:
        largest = np.concatenate([abs(M[i]).max(axis=1) for i in _tiles(len(M))])
    room = math.sqrt(eps(M.dtype))
    if not _is_hermitian(M, room, largest):
        raise ValueError(NOT_HERMITIAN)
    if psd and np.any(M.diagonal().real < -room * largest.max()):
        raise ValueError("the matrix is declared psd=True, but has a negative diagonal entry")


def _is_diagonally_dominant(M: Any) -> bool:
    """Gershgorin's proof that a Hermitian matrix is semidefinite."""
    room = 1 + _ROW_SUM * eps(M.dtype)
    return bool(np.all(absolute(M).sum(axis=1) / 2 <= room * M.diagonal().real))
