"""Toeplitz matrices."""

from __future__ import annotations

import numpy as np

from operators._toeplitz import Toeplitz
from operators.gallery._arguments import Seed, apart, as_size


def fgn(n: int = 131_072) -> Toeplitz:
    """The covariance of fractional Gaussian noise with Hurst index 0.9, which is positive definite.

    Its first column is ``(|k + 1|**1.8 - 2 |k|**1.8 + |k - 1|**1.8) / 2``, to full precision.

    Examples
    --------
    >>> ops.gallery.fgn(3).entries([0], [0, 1, 2]).round(4)
    array([[1.    , 0.7411, 0.6301]])
    """
    k, j = np.arange(as_size(n), dtype=float), np.arange(28)
    c = (np.abs(k + 1) ** 1.8 - 2 * k**1.8 + np.abs(k - 1) ** 1.8) / 2
    # That second difference cancels at large k, where its binomial series does not.
    even_binomials = np.cumprod((1.8 - j) / (j + 1))[1::2]
    c[4:] = k[4:] ** -0.2 * np.polyval(even_binomials[::-1], k[4:] ** -2)
    return _definite(Toeplitz(c))


def rq(n: int = 65_536) -> Toeplitz:
    """The rational quadratic covariance ``1 / (1 + (k / 200)**2)``, plus 1e-4 on the diagonal.

    It is positive definite, with a condition number of up to 6e6.

    Examples
    --------
    >>> ops.gallery.rq(1000).entries([0], [0, 200])
    array([[1.0001, 0.5   ]])
    """
    c = 1 / (1 + (np.arange(as_size(n)) / 200) ** 2)
    c[0] += 1e-4
    return _definite(Toeplitz(c))


def random_toeplitz(n: int = 131_072, *, rng: Seed = 0) -> Toeplitz:
    """A Toeplitz matrix with a Gaussian first row and column. It has no low-rank blocks.

    Examples
    --------
    >>> ops.gallery.random_toeplitz(1000)
    <1000x1000 Toeplitz, float64>
    """
    return Toeplitz(*apart(rng).standard_normal((2, as_size(n))))


def _definite(T: Toeplitz) -> Toeplitz:
    T.psd = True
    return T
