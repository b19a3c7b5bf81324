"""Dense sketches that are applied by an FFT or a recurrence. Vectors are rows here."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import scipy  # which loads the slow scipy.fft on first use
from numpy.typing import DTypeLike
from scipy.linalg import get_lapack_funcs

from oplowrank.numerics.dense import Array, Seed, gaussian
from oplowrank.numerics.parallel import spread
from oplowrank.numerics.products import transposed
from oplowrank.sketches._base import Sketch, as_complex, phases, signs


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
        full = np.zeros((len(x), self.shape[0]), x.dtype)
        full[:, self._columns] = x
        return full


class SRFT(Transform):
    """The subsampled randomized Fourier transform √(n/l) D F R (Halko et al., equation 4.6).

    D has random phases, F is the unitary DFT, and R takes l random columns. It is complex: a real
    operator is sampled by its real and imaginary parts. The arguments are those of `Sketch`.

    Examples
    --------
    >>> S = olr.sketches.SRFT(101, 3, rng=0)
    >>> bool(np.allclose((S.H @ S).to_dense(), 101 / 3 * np.eye(3)))
    True
    """

    _cosine = False

    def __init__(self, n: int, l: int, *, dtype: DTypeLike = float, rng: Seed = None) -> None:
        super().__init__(n, l, dtype if self._cosine else as_complex(dtype))
        generator = np.random.default_rng(rng)
        self._columns = self._choose_columns(generator)
        self._phases = phases(generator, self.shape[0], self.dtype)
        self._scale = math.sqrt(n / l)
        self._draw(generator)

    def _draw(self, rng: np.random.Generator) -> None:
        pass

    def _forward(self, x: Array) -> Array:
        transform = scipy.fft.idct if self._cosine else scipy.fft.fft
        x = transform(self._scatter(self._scale * x), norm="ortho", overwrite_x=True)
        x *= self._phases
        return x

    def _backward(self, x: Array) -> Array:
        x *= self._phases.conj()
        inverse = scipy.fft.dct if self._cosine else scipy.fft.ifft
        x = inverse(x, norm="ortho", overwrite_x=True)
        return self._scale * x[:, self._columns]


class SRCT(SRFT):
    """As `SRFT` with signs and the cosine transform, so that real stays real."""

    _cosine = True


class GivensSRFT(SRFT):
    """D'' Θ' D' Θ times an `SRFT` (Halko et al., equation 4.8). The arguments are `Sketch`'s.

    Each Θ is a random permutation times a chain of n - 1 random rotations of neighbouring rows.
    That mixes well enough for the operators that are hard for an `SRFT`.
    """

    def _draw(self, rng: np.random.Generator) -> None:
        n = self.shape[0]
        self._rotations = np.exp(2j * np.pi * rng.random((2, n - 1)))  # cos + i sin
        self._orders = np.array([rng.permutation(n) for _ in range(2)])
        self._outer = np.array([phases(rng, n, self.dtype) for _ in range(2)])

    def _forward(self, x: Array) -> Array:
        x = super()._forward(x)
        for rotations, order, D in zip(self._rotations, self._orders, self._outer, strict=True):
            x = D * _rotate(x, rotations)[:, order]
        return x

    def _backward(self, x: Array) -> Array:
        for k in (1, 0):
            x[:, self._orders[k]] = self._outer[k].conj() * x
            x = _rotate(x[:, ::-1], self._rotations[k, ::-1])[:, ::-1]  # the chain's transpose
        return super()._backward(x)


def _rotate(x: Array, rotations: Array) -> Array:
    """G(1, 2) G(2, 3) ... G(n-1, n) times each row of x, where G = [[c, s], [-s, c]].

    What one rotation hands to the next is t[i] = c[i] x[i] + s[i] t[i + 1]: a bidiagonal system.
    """
    c, s = (part.astype(x.real.dtype) for part in (rotations.real, rotations.imag))
    band = np.ones((2, x.shape[1]), x.dtype, order="F")
    band[0, 1:] = -s
    t: Array = x.copy()
    t[:, :-1] *= c
    t = get_lapack_funcs("tbtrs", (t,))(band, t.T, diag="U", overwrite_b=True)[0].T
    t[:, 1:] = c * t[:, 1:] - s * x[:, :-1]
    return t


class InverseBidiagonal(Transform):
    """l random columns of (I + D Z)⁻¹, where Z shifts down and D has random signs or phases.

    Pan's family (iv). With ``upper=True`` it is (I + Zᵀ D)⁻¹, and with ``permute=False`` the
    columns are the leftmost. The other arguments are those of `Sketch`.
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
        # With g the running products of -D, the inverse is diag(g) (a triangle of ones) diag(g)ᴴ.
        self._g, self._upper = phases(generator, self.shape[0], self.dtype), upper

    def _solve(self, x: Array, upper: bool) -> Array:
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

    The other arguments are those of `Sketch`.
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
    """The leftmost l columns of a circulant matrix. The arguments are `RandomToeplitz`'s."""

    def _count(self) -> int:
        self._require_columns()
        return self.shape[0]
