"""Dense sketches that store O(n) numbers, and are applied by a recurrence or a convolution."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy  # which loads the slow scipy.fft on first use
from numpy.typing import DTypeLike

from oplowrank.numerics.dense import Array, Seed, gaussian
from oplowrank.numerics.parallel import spread
from oplowrank.numerics.products import transposed
from oplowrank.sketches._base import Sketch, phases, signs


class Transform(Sketch):
    """Applied to a few vectors at a time, which stay in cache, on every thread."""

    def _forward(self, x: Array) -> Array:
        """S times each row of x, which may be overwritten."""
        raise NotImplementedError

    def _backward(self, x: Array) -> Array:
        """The same for Sᴴ."""
        raise NotImplementedError

    def _by_panels(self, transform: Callable[[Array], Array], X: Array, rows: int) -> Array:
        Y = np.empty((X.shape[1], rows), X.dtype)

        def task(j: slice) -> None:
            Y[j] = transform(transposed(X[:, j]))

        spread(task, X.shape[1], self.shape[0])
        return Y.T

    def _matmat(self, X: Array) -> Array:
        return self._by_panels(self._forward, X, self.shape[0])

    def _rmatmat(self, X: Array) -> Array:
        return self._by_panels(self._backward, X, self.shape[1])

    def _scatter(self, x: Array) -> Array:
        """R times each row of x, where R is the chosen columns of the identity."""
        full = np.zeros((len(x), self.shape[0]), x.dtype)
        full[:, self._columns] = x
        return full


class InverseBidiagonal(Transform):
    """l random columns of (I + D Z)⁻¹, where Z shifts down and D has random signs or phases.

    This is family (iv) of Pan (2016), section 3.7. With ``upper=True`` it is (I + Zᵀ D)⁻¹, and with
    ``permute=False`` the columns are the leftmost. The other arguments are those of `Sketch`.
    """

    def __init__(
        self,
        n: int,
        l: int,
        *,
        upper: bool = False,
        permute: bool = True,
        dtype: DTypeLike = float,
        rng: Seed = None,
    ) -> None:
        super().__init__(n, l, dtype, upper=upper, permute=permute)
        generator = np.random.default_rng(rng)
        self._columns = self._choose_columns(generator if permute else None)
        # With g the running products of -D, which are as random as D, I + D Z = G (I - Z) Gᴴ for
        # G = diag(g). So g is drawn in place of D, and the inverse of I - Z is a running sum.
        self._g, self._upper = phases(generator, self.shape[0], self.dtype), upper

    def _solve(self, x: Array, upper: bool) -> Array:
        """G (I - Z)⁻¹ Gᴴ times each row of x, with Zᵀ for Z if `upper`."""
        x *= self._g.conj()
        terms = x[:, ::-1] if upper else x
        np.cumsum(terms, axis=1, out=terms)
        x *= self._g
        return x

    def _forward(self, x: Array) -> Array:
        return self._solve(self._scatter(x), self._upper)

    def _backward(self, x: Array) -> Array:
        return self._solve(x, not self._upper)[:, self._columns]


class RandomToeplitz(Transform):
    """A Toeplitz matrix whose n + l - 1 diagonals are Gaussian, or ±1 with ``gaussian=False``.

    This is the Toeplitz multiplier of Pan (2016), section 5.2. The other arguments are `Sketch`'s.
    """

    def __init__(
        self, n: int, l: int, *, gaussian: bool = True, dtype: DTypeLike = float, rng: Seed = None
    ) -> None:
        super().__init__(n, l, dtype, gaussian=gaussian)
        self._diagonals = self._draw(np.random.default_rng(rng), gaussian)

    def _count(self) -> int:
        return sum(self.shape) - 1

    def _draw(self, rng: np.random.Generator, normal: bool) -> Array:
        count = self._count()
        return gaussian(rng, count, 1, self.dtype)[:, 0] if normal else signs(rng, count)

    def _convolve(self, X: Array, adjoint: bool) -> Array:
        (n, l), real, fft = self.shape, X.dtype.kind == "f", scipy.fft
        length = fft.next_fast_len(n + l - 1, real)
        there, back = (fft.rfft, fft.irfft) if real else (fft.fft, fft.ifft)
        column, offsets = np.zeros(length, X.dtype), np.arange(1 - l, n)
        column[offsets] = self._diagonals[offsets]
        symbol, rows = there(column).conj() if adjoint else there(column), self.shape[adjoint]
        return self._by_panels(lambda x: back(symbol * there(x, length), length)[:, :rows], X, rows)

    def _matmat(self, X: Array) -> Array:
        return self._convolve(X, False)

    def _rmatmat(self, X: Array) -> Array:
        return self._convolve(X, True)


class RandomCirculant(RandomToeplitz):
    """The leftmost l columns of a circulant matrix with a random first column.

    This is the subcirculant multiplier of Pan (2016), section 5.1. The arguments are those of
    `RandomToeplitz`.
    """

    def _count(self) -> int:
        self._require_columns()
        return self.shape[0]
