"""Toeplitz, circulant and Hankel matrices, applied by FFT."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

import oplowrank as olr
from operators._common import Array, as_numbers
from operators._convolution import Convolution, Corner, spectrum
from operators._toeplitz_inverse import ToeplitzInverse

_ROUNDING = 4  # in eps times the largest eigenvalue, below which an eigenvalue may be zero


def _vector(values: ArrayLike, name: str) -> Array:
    vector = as_numbers(values, name)
    if vector.ndim != 1 or not vector.size:
        raise ValueError(
            f"{name} must be a vector with at least one entry, not shape {vector.shape}"
        )
    return vector


class _Shiftable(Convolution):
    """What `Toeplitz` and `Circulant` share: a shift keeps the structure, which preconditions."""

    def __init__(self, c: Array, r: Array, *, periodic: bool = False) -> None:
        super().__init__(c, r, periodic=periodic)
        self._periodic = periodic

    def _edges(self) -> tuple[Array, Array]:
        """The first column and the first row, in double precision."""
        return self._column[: self.shape[0]], self._column[-np.arange(self.shape[1])]

    def shift(self, mu: complex) -> Any:
        """The operator A + mu I, which has the same structure and so keeps its preconditioner."""
        general = super().shift(mu)  # it checks mu, and settles the dtype and flags
        c, r = self._edges()
        c = c.astype(np.promote_types(c.dtype, general.dtype))
        c[0] += mu
        shifted = Circulant(c) if self._periodic else Toeplitz(c, r)
        shifted.dtype = general.dtype
        shifted.hermitian |= general.hermitian
        shifted.psd |= general.psd
        return shifted

    def preconditioner(self) -> olr.LinearOperator | None:
        """The inverse of a circulant near the matrix, or None if the matrix is not square.

        The circulant's eigenvalues are the matrix's Rayleigh quotients at Fourier vectors, so it is
        positive definite if the matrix is. T. Chan's circulant takes those vectors as they are.
        Here they are tapered, as in the kernel preconditioners of R. Chan, Ng and Yip, so that
        large eigenvalues do not leak into small ones. A `Circulant` gets its own inverse.

        Examples
        --------
        >>> T = ops.Toeplitz(0.99 ** np.arange(1000)).shift(1e-3)
        >>> olr.cg(T, np.ones(1000), M=T.preconditioner()).iterations < 12
        True
        """
        (c, r), n = self._edges(), self.shape[0]
        if len(c) != len(r):
            return None
        column = c if self._periodic else _tapered_circulant(c, r)
        symbol = spectrum(column).real if self.hermitian else spectrum(column)
        sizes = np.abs(symbol)
        resolved = sizes > _ROUNDING * np.finfo(self.dtype).eps * sizes.max()
        if not resolved.any():
            return None
        # The circulant can be singular where the matrix is not, as for the first column (0, 1).
        symbol = np.where(resolved, symbol, sizes[resolved].min())
        return Corner(1 / symbol, len(column), self.dtype, (n, n), self.hermitian)


def _tapered_circulant(c: Array, r: Array) -> Array:
    """The diagonals, weighted by the autocorrelation of a Hann window and wrapped around."""
    n = len(c)
    window, padded = np.sin(np.pi * np.arange(1, n + 1) / (n + 1)) ** 2, fft.next_fast_len(2 * n)
    weights = fft.irfft(np.abs(fft.rfft(window, padded)) ** 2, padded)[:n]
    weights /= weights[0]
    column = np.zeros(fft.next_fast_len(n, c.dtype.kind != "c"), c.dtype)
    column[:n] = weights * c
    column[len(column) - n + 1 :] += (weights * r)[:0:-1]
    return column


class Toeplitz(_Shiftable):
    """The matrix of `scipy.linalg.toeplitz`, which may be rectangular.

    Parameters
    ----------
    c : array_like
        The first column.
    r : array_like, optional
        The first row, whose first entry is ignored. The default is the conjugate of `c`.

    Examples
    --------
    >>> ops.Toeplitz([1, 2], [1, 3, 4]).to_dense().round(12)
    array([[1., 3., 4.],
           [2., 1., 3.]])
    """

    def __init__(self, c: ArrayLike, r: ArrayLike | None = None) -> None:
        column = _vector(c, "c")
        super().__init__(column, column.conj() if r is None else _vector(r, "r"))

    def factor(self) -> Any:
        """Factor a square matrix in O(n log² n) time. It need not be definite, nor Hermitian.

        Returns
        -------
        The inverse as an operator, with `solve` and `slogdet`. Its solutions are refined against
        this matrix until they are backward stable.

        Raises
        ------
        SingularError
            If the matrix is singular in double precision, in which the work is done.

        Examples
        --------
        >>> F = ops.Toeplitz([0, 1]).factor()
        >>> F.solve([3, 4]).round(12), float(F.slogdet().sign)
        (array([4., 3.]), -1.0)
        """
        if self.shape[0] != self.shape[1]:
            raise ValueError(f"factor() needs a square matrix, not one of shape {self.shape}")
        return ToeplitzInverse(self, *self._edges())


class Circulant(_Shiftable):
    """The matrix of `scipy.linalg.circulant`, with first column `c`."""

    def __init__(self, c: ArrayLike) -> None:
        column = _vector(c, "c")
        super().__init__(column, np.roll(column[::-1], 1), periodic=True)
        self.psd = self.hermitian and bool(np.all(fft.fft(column).real >= 0))


class Hankel(olr.LinearOperator):
    """The matrix of `scipy.linalg.hankel`, which may be rectangular.

    Parameters
    ----------
    c : array_like
        The first column.
    r : array_like, optional
        The last row, whose first entry is ignored. The default is zeros.
    """

    trusted_products = True

    def __init__(self, c: ArrayLike, r: ArrayLike | None = None) -> None:
        column = _vector(c, "c")
        row = np.zeros_like(column) if r is None else _vector(r, "r")
        m, n = len(column), len(row)
        values = np.concatenate([column, row[1:]])
        super().__init__(values.dtype, (m, n), hermitian=m == n and not values.imag.any())
        self._flipped = Convolution(values[n - 1 :], values[n - 1 :: -1])  # columns reversed

    def _matmat(self, X: Array) -> Array:
        return self._flipped.matmat(X[::-1])

    def _rmatmat(self, X: Array) -> Array:
        return self._flipped.rmatmat(X)[::-1].copy()

    def _entries(self, rows: Array, cols: Array) -> Array:
        return self._flipped.entries(rows, self.shape[1] - 1 - cols)
