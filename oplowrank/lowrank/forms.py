"""The last step: cut an approximation to rank k, and write it in the form that was asked for.

The cut is by the SVD of the core, where the papers use a rank-revealing QR or LU. That costs about
as much, and gives QR and LU the error of the SVD.
"""

import bisect
import functools
import math

import numpy as np
import scipy.linalg

from oplowrank.lowrank import results
from oplowrank.lowrank.cores import Approximation
from oplowrank.lowrank.select import Pivoting
from oplowrank.lowrank.source import Source
from oplowrank.numerics.dense import Array, DType, binary_scale, ct, eps, norm2
from oplowrank.numerics.parallel import if_small, one_thread
from oplowrank.numerics.products import matrix_product


class Form:
    """An approximation, with the SVD of its core: M = W diag(s) Xᴴ."""

    cost = 0  # products for each unit of rank
    returns_values = False  # singular values or eigenvalues, which users read one by one

    def __init__(self, approximation: Approximation, dtype: DType, source: Source | None) -> None:
        self.Q, self.M, self.V = approximation
        self.dtype, self.source = dtype, source
        with if_small(self.M):
            self.W, self.s, self.X = self._decompose()

    def _decompose(self) -> tuple[Array, Array, Array]:
        W, s, Xh = np.linalg.svd(self.M)
        return W, s, ct(Xh)

    def error(self, k: int) -> float:
        """About how far the result of rank k is from the approximation."""
        return float(self.s[k]) if k < len(self.s) else 0.0

    def rank_for(self, error: float) -> int:
        """The least rank that is that close."""
        return bisect.bisect_left(range(len(self.s)), True, key=lambda k: self.error(k) <= error)

    def result(self, k: int) -> results.LowRank:
        raise NotImplementedError

    def _cast(self, X: Array, real: bool = False) -> Array:
        with np.errstate(over="ignore"):
            X = X.astype(np.finfo(self.dtype).dtype if real else self.dtype, copy=False)
        if not np.isfinite(X).all():
            raise ValueError(f"the factors are outside the range of {self.dtype}: rescale A")
        return X if X.flags.forc else X.copy()

    def _left(self, k: int) -> Array:
        return matrix_product(self.Q, self.W[:, :k])

    def _right(self, k: int, weighted: bool = True) -> Array:
        return ct(matrix_product(self.V, self.X[:, :k] * (self.s[:k] if weighted else 1)))


class SVD(Form):
    returns_values = True

    def result(self, k: int) -> results.LowRank:
        U, Vh = self._cast(self._left(k)), self._cast(self._right(k, weighted=False))
        return results.SVD(U, self._cast(self.s[:k], real=True), Vh)


class Eigen(Form):
    returns_values = True

    def _decompose(self) -> tuple[Array, Array, Array]:
        values, W = np.linalg.eigh(self.M)
        order = np.argsort(-np.abs(values), kind="stable")
        self.values, W = values[order], W[:, order]
        return W, np.abs(self.values), W * np.sign(self.values)

    def result(self, k: int) -> results.LowRank:
        return results.Eigen(self._cast(self.values[:k], real=True), self._cast(self._left(k)))


class Range(Form):
    def result(self, k: int) -> results.LowRank:
        return results.Range(self._cast(self._left(k)), self._cast(self._right(k)))


class QR(Form):
    def result(self, k: int) -> results.LowRank:
        small = Pivoting(self._right(k))
        Q, R = self._left(k) @ small.Q, small.scale * small.R
        return results.QR(self._cast(Q), self._cast(R), small.order)


class LU(Form):
    """Steps 3 to 8 of Algorithm 4.1 of Shabat, Shmueli, Aizenbud and Averbuch."""

    def result(self, k: int) -> results.LowRank:
        # Both thin blocks are formed by columns, so that LAPACK can factor them where they are.
        rows, Ly, Uy = _lu(matrix_product(self.W[:, :k].T, self.Q.T).T)
        scale = float(binary_scale(self.s[:k]))
        small = Uy @ ct(self.X[:, :k] * (self.s[:k] / scale))
        cols, UbT, LbT = _lu(matrix_product(small, ct(self.V)).T)  # pivoting by columns
        L = matrix_product(Ly, scale * LbT.T)
        return results.LU(self._cast(L), self._cast(UbT.T), rows, cols)


def _lu(X: Array) -> tuple[Array, Array, Array]:
    """X[order] = L U, for a tall X, which is overwritten."""
    order, k = np.arange(len(X)), X.shape[1]
    if not k:
        return order, X, X[:0]
    with one_thread():
        L, pivots, _ = scipy.linalg.get_lapack_funcs("getrf", [X])(X, overwrite_a=True)
    for i, j in enumerate(pivots):
        order[i], order[j] = order[j], order[i]
    U = np.triu(L[:k])
    L[:k] = np.tril(L[:k], -1) + np.eye(k)
    return order, L, U


class Skeleton(Form):
    """A form that keeps true columns or rows of A. The approximation serves to choose them."""

    source: Source

    @functools.cached_property
    def _columns(self) -> Pivoting:
        return Pivoting(self.M @ ct(self.V))

    @functools.cached_property
    def _rows(self) -> Pivoting:
        return Pivoting(ct(self.Q @ self.M))

    def _column_error(self, k: int) -> float:
        return norm2(ct(self._columns.Q[:, k:]) @ self.M)

    def _row_error(self, k: int) -> float:
        return norm2(self.M @ self._rows.Q[:, k:])


class ColumnID(Skeleton):
    cost = 1

    def error(self, k: int) -> float:
        return self._column_error(k)

    def result(self, k: int) -> results.LowRank:
        J, P = self._columns.interpolate(k)
        return results.Interpolative(J, self._cast(P), self._cast(self.source.columns(J)), axis=1)


class RowID(Skeleton):
    cost = 1

    def error(self, k: int) -> float:
        return self._row_error(k)

    def result(self, k: int) -> results.LowRank:
        J, P = self._rows.interpolate(k)
        return results.Interpolative(J, self._cast(ct(P)), self._cast(self.source.rows(J)), axis=0)


class CUR(Skeleton):
    """U = C⁺ Â R⁺, for the approximation Â. It is more accurate than the inverse of A[I, J]."""

    cost = 2

    def error(self, k: int) -> float:
        return math.hypot(self._column_error(k), self._row_error(k))

    def result(self, k: int) -> results.LowRank:
        rows, cols = self._rows.interpolate(k)[0], self._columns.interpolate(k)[0]
        C, R = self.source.columns(cols), self.source.rows(rows)
        (Qc, Tc), (Qr, Tr) = self._span(C), self._span(ct(R))
        core = (ct(Qc) @ self.Q) @ self.M @ (ct(self.V) @ Qr)
        return results.CUR(rows, cols, *map(self._cast, (C, R, Tc @ core, ct(Tr))))

    def _span(self, C: Array) -> tuple[Array, Array]:
        """An orthonormal basis C T for what of C stands above rounding, and T."""
        U, s, Vh = np.linalg.svd(C, full_matrices=False)
        r = np.count_nonzero(s > eps(self.dtype) * s.max(initial=0))
        with np.errstate(over="ignore", invalid="ignore"):
            return U[:, :r], ct(Vh[:r]) / s[:r]
