"""The subsampled randomized Fourier transforms of Halko, Martinsson and Tropp (2011), section 4.6.

Vectors are the rows of x here, and the factors of a sketch are applied to them from right to left.
"""

from __future__ import annotations

import math

import numpy as np
import scipy  # which loads the slow scipy.fft on first use
from numpy.typing import DTypeLike
from scipy.linalg import get_lapack_funcs

from oplowrank.numerics.dense import Array, Seed
from oplowrank.sketches._base import as_complex, phases
from oplowrank.sketches._transforms import Transform


class SRFT(Transform):
    """The subsampled randomized Fourier transform √(n/l) D F R: Halko et al. (2011), equation 4.6.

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
        self._scale = math.sqrt(self.shape[0] / self.shape[1])
        self._draw(np.random.default_rng(rng))

    def _draw(self, rng: np.random.Generator) -> None:
        self._columns = self._choose_columns(rng)  # R
        self._D = phases(rng, self.shape[0], self.dtype)

    def _forward(self, x: Array) -> Array:
        F = scipy.fft.idct if self._cosine else scipy.fft.fft
        x = self._scatter(self._scale * x)  # √(n/l) R
        x = F(x, norm="ortho", overwrite_x=True)
        x *= self._D
        return x

    def _backward(self, x: Array) -> Array:
        F_adjoint = scipy.fft.dct if self._cosine else scipy.fft.ifft
        x *= self._D.conj()
        x = F_adjoint(x, norm="ortho", overwrite_x=True)
        return self._scale * x[:, self._columns]


class SRCT(SRFT):
    """As `SRFT` with signs and the cosine transform, so that real stays real."""

    _cosine = True


class GivensSRFT(SRFT):
    """D'' Θ' D' Θ times an `SRFT`: Halko et al. (2011), Remark 4.6 and equation 4.8.

    Each Θ = Π G(1, 2; θ₁) ... G(n-1, n; θₙ₋₁) is a random permutation times a chain of random
    rotations. That mixes well enough for the operators that are hard for an `SRFT`. The factor
    √(n/l), which equation 4.8 leaves out, is kept. The arguments are those of `Sketch`.
    """

    def _draw(self, rng: np.random.Generator) -> None:
        """Each of these has two rows: for D' Θ, and for D'' Θ'."""
        super()._draw(rng)
        n = self.shape[0]
        self._rotations = np.exp(2j * np.pi * rng.random((2, n - 1)))  # cos θ + i sin θ
        self._Pi = np.array([rng.permutation(n) for _ in range(2)])
        self._D_primes = np.array([phases(rng, n, self.dtype) for _ in range(2)])

    def _forward(self, x: Array) -> Array:
        x = super()._forward(x)  # D F R
        for rotations, Pi, D in zip(self._rotations, self._Pi, self._D_primes, strict=True):
            x = D * _rotate(x, rotations)[:, Pi]
        return x

    def _backward(self, x: Array) -> Array:
        for k in (1, 0):
            x[:, self._Pi[k]] = self._D_primes[k].conj() * x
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
