"""Products with a Toeplitz matrix by FFT, as the corner of a larger circulant."""

from typing import Any

import numpy as np
from scipy import fft

import oplowrank as olr
from operators._common import Array, by_panels

_PANEL = 2**20  # entries that are transformed at once
_THREADED = 2**16  # entries, above which threads gain more than it costs to start them
_SIDE_BY_SIDE = 4  # vectors that the FFT takes at once, in the lanes of a register


def spectrum(column: Array) -> Array:
    """The eigenvalues of a circulant. Those of a real one come in pairs, and half are given."""
    return np.asarray((fft.fft if column.dtype.kind == "c" else fft.rfft)(column))


class Corner(olr.LinearOperator):
    """The leading block of the circulant of order `length` whose `spectrum` is `symbol`."""

    trusted_products = True

    def __init__(
        self, symbol: Array, length: int, dtype: Any, shape: tuple[int, int], hermitian: bool
    ) -> None:
        psd = hermitian and bool(np.all(symbol.real >= 0))  # a corner of a semidefinite one
        super().__init__(dtype, shape, hermitian=hermitian, psd=psd)
        self._symbol, self._length = symbol, length

    def _convolve(self, X: Array, symbol: Array, rows: int) -> Array:
        forward, back = (fft.fft, fft.ifft) if self.dtype.kind == "c" else (fft.rfft, fft.irfft)

        def panel(columns: Array) -> Array:
            padded = np.zeros((columns.shape[1], self._length), X.dtype)  # a vector in each row
            padded[:, : len(X)] = columns.T
            transform = forward(padded, overwrite_x=True)
            transform *= symbol
            result: Array = back(transform, self._length, overwrite_x=True)
            return result[:, :rows].T

        large = self._length * X.shape[1] > _THREADED
        # The FFT takes several vectors side by side, which pays only while they stay in cache.
        width = max(_SIDE_BY_SIDE, _PANEL // self._length) if 2 * self._length <= _PANEL else 1
        return by_panels(panel, X, rows, width, threaded=large)

    def _matmat(self, X: Array) -> Array:
        return self._convolve(X, self._symbol, self.shape[0])

    def _rmatmat(self, X: Array) -> Array:
        return self._convolve(X, self._symbol.conj(), self.shape[1])


class Convolution(Corner):
    """The Toeplitz matrix with first column `c` and first row `r`."""

    def __init__(self, c: Array, r: Array, *, periodic: bool = False) -> None:
        m, n, dtype = len(c), len(r), np.promote_types(c.dtype, r.dtype)
        real = dtype.kind != "c"
        tight = periodic and fft.next_fast_len(n, real) == n
        length = n if tight else fft.next_fast_len(m + n - 1, real)
        self._column = np.zeros(length, np.promote_types(dtype, np.float64))
        self._column[length - n + 1 :] = r[:0:-1]
        self._column[:m] = c
        hermitian = not c[0].imag and np.array_equal(c[1:], r[1:].conj())
        super().__init__(spectrum(self._column), length, dtype, (m, n), hermitian)

    def _entries(self, rows: Array, cols: Array) -> Array:
        return self._column.take(np.subtract.outer(rows, cols))
