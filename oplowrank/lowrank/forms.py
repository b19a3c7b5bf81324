"""The last step: cut an approximation to rank k, and write it in the form that was asked for.

The cut is by the SVD of the small core, where the papers use a rank-revealing QR or LU. That costs
about as much, and gives QR and LU the error of the SVD.
"""

import bisect
import functools
import math

import numpy as np

from oplowrank.core.operator.base import LinearOperator
from oplowrank.lowrank import results
from oplowrank.lowrank.algorithms import pan_luan, shabat, woolfe
from oplowrank.lowrank.algorithms.pivoting import Pivoting
from oplowrank.lowrank.algorithms.records import Approximation
from oplowrank.numerics.dense import Array, DType, ct, eps, norm2
from oplowrank.numerics.products import matrix_product


class Form:
    """An approximation of A, with the singular values `s`, that gives results of any rank."""

    cost = 0  # products for each unit of rank
    returns_values = False  # singular values or eigenvalues, which users read one by one

    def __init__(self, found: Approximation, A: LinearOperator, dtype: DType) -> None:
        self._found, self._A, self.dtype = found, A, dtype
        self.s = np.abs(found.values)

    def value(self, k: int) -> float:
        """s[k], which is zero beyond the last."""
        return float(self.s[k]) if k < len(self.s) else 0.0

    def error(self, k: int) -> float:
        """About how far the result of rank k is from the approximation."""
        return self.value(k)

    def rank_for(self, error: float) -> int:
        """The least rank that is that close."""
        return bisect.bisect_left(range(len(self.s)), True, key=lambda k: self.error(k) <= error)

    def result(self, k: int) -> results.LowRank:
        raise NotImplementedError

    def _cast(self, *factors: Array) -> list[Array]:
        return [_cast(X, self.dtype) for X in factors]


def _cast(X: Array, dtype: DType) -> Array:
    with np.errstate(over="ignore"):
        X = X.astype(dtype, copy=False)
    if not np.isfinite(X).all():
        raise ValueError(f"the factors are outside the range of {dtype}: rescale A")
    return X if X.flags.forc else X.copy()


def _left(found: Approximation, k: int) -> Array:
    """The first k columns of U."""
    return matrix_product(found.Q, found.W[:, :k])


def _right(found: Approximation, k: int, weighted: bool = True) -> Array:
    """The first k rows of Σ Vᴴ, or of Vᴴ."""
    return ct(matrix_product(found.V, found.X[:, :k] * (found.values[:k] if weighted else 1)))


def svd_result(found: Approximation, k: int, dtype: DType) -> results.SVD:
    U, Vh = _cast(_left(found, k), dtype), _cast(_right(found, k, weighted=False), dtype)
    return results.SVD(U, _cast(found.values[:k], np.finfo(dtype).dtype), Vh)


def lu_result(factors: shabat.Factors, dtype: DType) -> results.LU:
    return results.LU(_cast(factors.L, dtype), _cast(factors.U, dtype), factors.P, factors.Q)


class SVD(Form):
    returns_values = True

    def result(self, k: int) -> results.LowRank:
        return svd_result(self._found, k, self.dtype)


class Eigen(Form):
    returns_values = True

    def result(self, k: int) -> results.LowRank:
        eigenvalues = _cast(self._found.values[:k], np.finfo(self.dtype).dtype)
        return results.Eigen(eigenvalues, _cast(_left(self._found, k), self.dtype))


class Range(Form):
    def result(self, k: int) -> results.LowRank:
        return results.Range(*self._cast(_left(self._found, k), _right(self._found, k)))


class QR(Form):
    def result(self, k: int) -> results.LowRank:
        small = Pivoting(_right(self._found, k))
        Q, R = self._cast(_left(self._found, k) @ small.Q, small.scale * small.R)
        return results.QR(Q, R, small.order)


class LU(Form):
    def result(self, k: int) -> results.LowRank:
        return lu_result(shabat.lu_of_truncated_svd(self._found, k), self.dtype)


class Skeleton(Form):
    """A form that keeps true columns or rows of A. The approximation serves to choose them."""

    @functools.cached_property
    def _columns(self) -> Pivoting:
        return Pivoting(self._found.M @ ct(self._found.V))

    @functools.cached_property
    def _rows(self) -> Pivoting:
        return Pivoting(ct(self._found.Q @ self._found.M))

    def _column_error(self, k: int) -> float:
        return norm2(ct(self._columns.Q[:, k:]) @ self._found.M)

    def _row_error(self, k: int) -> float:
        return norm2(self._found.M @ self._rows.Q[:, k:])


class ColumnID(Skeleton):
    cost = 1

    def error(self, k: int) -> float:
        return self._column_error(k)

    def result(self, k: int) -> results.LowRank:
        J, B, P = woolfe.interpolative_decomposition(self._A, self._columns, k)
        P, B = self._cast(P, B)
        return results.Interpolative(J, P, B, axis=1)


class RowID(Skeleton):
    cost = 1

    def error(self, k: int) -> float:
        return self._row_error(k)

    def result(self, k: int) -> results.LowRank:
        J, B, P = woolfe.interpolative_decomposition(self._A.H, self._rows, k)
        P, B = self._cast(ct(P), ct(B))
        return results.Interpolative(J, P, B, axis=0)


class CUR(Skeleton):
    cost = 2

    def error(self, k: int) -> float:
        return math.hypot(self._column_error(k), self._row_error(k))

    def result(self, k: int) -> results.LowRank:
        I, J = self._rows.choose(k), self._columns.choose(k)
        factors = pan_luan.cur(self._A, I, J, self._found, eps(self.dtype))
        return results.CUR(I, J, *self._cast(*factors))
