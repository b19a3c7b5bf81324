"""Integral equations of the first kind, discretized as in Hansen's Regularization Tools."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from operators._common import Array
from operators.gallery._arguments import as_size


def _midpoints(n: int) -> tuple[Array, Array]:
    """Of n equal parts of [0, 1], as a column and as a row."""
    t = (np.arange(as_size(n)) + 0.5) / n
    return t[:, None], t


def baart(n: int = 1000) -> Array:
    """The kernel ``exp(s cos t)`` on [0, π/2] x [0, π], by Galerkin's method with box functions.

    Examples
    --------
    >>> int(np.linalg.matrix_rank(ops.gallery.baart(100), tol=1e-6))
    6
    """
    (s, t), A = _midpoints(n), np.zeros((n, n))
    for node, weight in zip(*np.polynomial.legendre.leggauss(4 + 16 // n), strict=True):
        slope = np.pi / 2 * np.cos(np.pi * (t + node / (2 * n)))
        # The mean of exp(slope s) over a box has the factor sinh(x) / x, which is sinc(i x / π).
        A += weight / 2 * np.exp(slope * s) * np.sinc(0.5j * slope / (n * np.pi)).real
    return np.asarray(A * np.pi / (np.sqrt(2) * n))


def shaw(n: int = 1000) -> Array:
    """The blur of a slit: ``(cos s + cos t)**2 sinc(sin s + sin t)**2`` on [-π/2, π/2]².

    The array is that of the midpoint rule, and is symmetric.

    Examples
    --------
    >>> np.linalg.svd(ops.gallery.shaw(200)).S[:3].round(4)
    array([2.9933, 1.8567, 1.034 ])
    """
    s, t = (np.pi * (x - 0.5) for x in _midpoints(n))
    return np.asarray(np.pi / n * ((np.cos(s) + np.cos(t)) * np.sinc(np.sin(s) + np.sin(t))) ** 2)


def gravity(n: int = 1000) -> Array:
    """The pull of a line of mass at depth d = 1/4: ``d / (d**2 + (s - t)**2)**1.5`` on [0, 1]².

    The array is that of the midpoint rule, and is symmetric.

    Examples
    --------
    >>> ops.gallery.gravity(1)
    array([[16.]])
    """
    s, t = _midpoints(n)
    return np.asarray(0.25 / n / (0.25**2 + (s - t) ** 2) ** 1.5)


def wing(n: int = 1000) -> Array:
    """The kernel ``t exp(-s t**2)`` on [0, 1]², by the midpoint rule.

    Examples
    --------
    >>> int(np.linalg.matrix_rank(ops.gallery.wing(100), tol=1e-6))
    4
    """
    s, t = _midpoints(n)
    return np.asarray(t * np.exp(-s * t**2) / n)


def foxgood(n: int = 1000) -> Array:
    """The kernel ``sqrt(s**2 + t**2)`` on [0, 1]², by the midpoint rule.

    Examples
    --------
    >>> ops.gallery.foxgood(2).round(4)
    array([[0.1768, 0.3953],
           [0.3953, 0.5303]])
    """
    return np.asarray(np.hypot(*_midpoints(n)) / n)


def inverse_laplace(n: int = 1000) -> Array:
    """The Laplace transform at s = 10/n, 20/n, ..., 10, of values at the Gauss-Laguerre nodes.

    The columns fade fast, so the first few carry most of the range.

    Examples
    --------
    >>> t = np.polynomial.laguerre.laggauss(50)[0]
    >>> (ops.gallery.inverse_laplace(50) @ np.exp(-t))[[4, 14]].round(10)  # 1 / (s + 1)
    array([0.5 , 0.25])
    """
    k = np.arange(1, as_size(n) + 1)
    t = scipy.linalg.eigvalsh_tridiagonal(2.0 * k - 1, 1.0 * k[:-1])
    # A weight is 1 / sum(L_k(t)²), and underflows from n = 190. So keep the logarithm of that sum,
    # and the last two Laguerre polynomials over its square root.
    previous, current, log_sum = np.zeros(n), np.ones(n), np.zeros(n)
    for j in k[:-1]:
        following = ((2 * j - 1 - t) * current - (j - 1) * previous) / j
        growth = np.hypot(1, following)
        previous, current = current / growth, following / growth
        log_sum += 2 * np.log(growth)
    return np.asarray(np.exp(np.outer(1 - 10 * k / n, t) - log_sum))
