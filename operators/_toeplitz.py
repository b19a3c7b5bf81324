"""Toeplitz, circulant and Hankel matrices, applied by FFT."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

import oplowrank as olr
from operators._common import Array, as_numbers, by_panels

_PANEL = 2**20  # entries that are transformed at once


def _vector(values: ArrayLike, name: str) -> Array:
    vector = as_numbers(values, name)
    if vector.ndim != 1 or not vector.size:
        raise ValueError(
            f"{name} must be a vector with at least one entry, not shape {vector.shape}"
        )
    return vector


class _Convolution(olr.LinearOperator):
    """The Toeplitz matrix with first column `c` and first row `r`, as the corner of a circulant."""

    _trusted = True

    def __init__(self, c: Array, r: Array, *, periodic: bool = False) -> None:
        m, n, dtype = len(c), len(r), np.promote_types(c.dtype, r.dtype)
        real = dtype.kind != "c"
        if periodic and fft.next_fast_len(n, real) == n:
            self._length = n
        else:
            self._length = fft.next_fast_len(m + n - 1, real)
        self._column = np.zeros(self._length, np.promote_types(dtype, np.float64))
        self._column[self._length - n + 1 :] = r[:0:-1]
        self._column[:m] = c
        self._symbol = (fft.rfft if real else fft.fft)(self._column)
        hermitian = not c[0].imag and np.array_equal(c[1:], r[1:].conj())
        psd = hermitian and bool(np.all(self._symbol.real >= 0))  # a corner of a semidefinite one
        super().__init__(dtype, (m, n), hermitian=hermitian, psd=psd)

    def _convolve(self, X: Array, symbol: Array, rows: int) -> Array:
        forward, back = (fft.fft, fft.ifft) if self.dtype.kind == "c" else (fft.rfft, fft.irfft)

        def panel(columns: Array) -> Array:
            padded = np.zeros((columns.shape[1], self._length), X.dtype)  # a vector in each row
            padded[:, : len(X)] = columns.T
            spectrum = forward(padded, overwrite_x=True)
            spectrum *= symbol
            result: Array = back(spectrum, self._length, overwrite_x=True)
            return result[:, :rows].T

        large = self._length * X.shape[1] > 2**16
        return by_panels(panel, X, rows, max(4, _PANEL // self._length), threaded=large)

    def _matmat(self, X: Array) -> Array:
        return self._convolve(X, self._symbol, self.shape[0])

    def _rmatmat(self, X: Array) -> Array:
        return self._convolve(X, self._symbol.conj(), self.shape[1])

    def _entries(self, rows: Array, cols: Array) -> Array:
        return self._column.take(np.subtract.outer(rows, cols))


class Toeplitz(_Convolution):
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


class Circulant(_Convolution):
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

    _trusted = True

    def __init__(self, c: ArrayLike, r: ArrayLike | None = None) -> None:
        column = _vector(c, "c")
        row = np.zeros_like(column) if r is None else _vector(r, "r")
        m, n = len(column), len(row)
        values = np.concatenate([column, row[1:]])
        super().__init__(values.dtype, (m, n), hermitian=m == n and not values.imag.any())
        self._flipped = _Convolution(values[n - 1 :], values[n - 1 :: -1])  # columns reversed

    def _matmat(self, X: Array) -> Array:
        return self._flipped.matmat(X[::-1])

    def _rmatmat(self, X: Array) -> Array:
        return self._flipped.rmatmat(X)[::-1].copy()

    def _entries(self, rows: Array, cols: Array) -> Array:
        return self._flipped.entries(rows, self.shape[1] - 1 - cols)
