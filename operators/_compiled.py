"""The compiled kernels of the extra `fast`, for covariances that are a polynomial times exp.

NumPy takes a pass over a tile for each operation, and without AVX-512 its exp is not vectorized.
"""

import functools
import math
import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from operators._common import Array

LARGE_MATRIX = 2**27  # the entries of one whose products soon repay loading Numba

_UNDERFLOW = 1022.0  # the z beyond which 2^-z is no longer a normal number
# 2^r for |r| <= 1/2, to a fifth of eps: its Taylor series, economized by Chebyshev polynomials.
_SERIES = (
    1.0, 0.6931471805599453, 0.24022650695910158, 0.0555041086648217,
    0.009618129107587253, 0.001333355814639035, 0.00015403530463727982, 1.5252733856295574e-05,
    1.3215432534254118e-06, 1.0178051192117847e-07, 7.074194562613105e-09, 4.456675463639861e-10,
)  # fmt: skip
_MANTISSA, _BIAS = 52, 1023
_ROUNDER = 1.5 * 2**_MANTISSA + _BIAS  # adding it leaves an exponent's bits as the last ones
_ROWS, _COLUMNS = 32, 512  # of the tiles of a product, which stay in cache

Polynomial = tuple[float, ...]  # with the highest power first. Each degree is compiled by itself.

_OPTIONS = {"fastmath": {"contract"}, "error_model": "numpy"}  # the rounding above needs its order


def _exponential_tile(
    X: Array, Y: Array, weights: Array, root: bool, q: Polynomial, K: Array
) -> None:
    """K = q(z) 2^-z.

    z is the weighted sum of the squares of X[:, i] - Y[:, j], or its `root`.
    """
    columns = range(Y.shape[1])
    squares = np.zeros(len(columns))
    for i in range(X.shape[1]):
        for axis in range(len(X)):
            x, weight = X[axis, i], weights[axis]
            for j in columns:
                squares[j] = (squares[j] if axis else 0.0) + weight * (x - Y[axis, j]) ** 2
        for j in columns:  # 2^-z = 2^k 2^r, for an integer k
            z = math.sqrt(squares[j]) if root else squares[j]
            rounded = np.float64(_ROUNDER - z)
            r, even, odd = _ROUNDER - rounded - z, _SERIES[-2], _SERIES[-1]
            for degree in range(len(_SERIES) - 4, -1, -2):  # two chains, which run side by side
                even, odd = even * (r * r) + _SERIES[degree], odd * (r * r) + _SERIES[degree + 1]
            power = np.int64(rounded.view(np.int64) << _MANTISSA).view(np.float64)
            factor = q[0]
            for place in range(1, len(q)):
                factor = factor * z + q[place]
            K[i, j] = factor * ((even + r * odd) * power) if z < _UNDERFLOW else 0


def _strip_product(
    X: Array, rows: int, weights: Array, root: bool, q: Polynomial, v: Array, terms: Array
) -> None:
    """Add to the `terms` of K v those from a strip of the upper triangle and its mirror image.

    `terms` stands for the last rows of K, and the strip is the first `rows` of these.
    """
    first = len(v) - len(terms)
    X, v = X[:, first:], v[first:]
    left = 0
    while left < len(v):
        right = min(left + _COLUMNS, len(v)) if left else rows  # the diagonal block comes alone
        Y, u, mirrored = X[:, left:right].copy(), v[left:right], terms[left:right]
        K = np.empty((_ROWS, len(u)))
        for top in range(0, rows, _ROWS):
            bottom = min(top + _ROWS, rows)
            _exponential_tile(X[:, top:bottom].copy(), Y, weights, root, q, K)
            for i in range(top, bottom):
                row, total, factor = K[i - top], 0.0, v[i] if left else 0.0
                for j in range(len(u)):
                    total += row[j] * u[j]
                    mirrored[j] += row[j] * factor
                terms[i] += total
        left = right


@functools.cache
def has_numba() -> bool:
    try:
        import numba
    except (ImportError, OSError):
        return False
    return not numba.config.DISABLE_JIT


@functools.cache
def tile(length: int) -> Callable[..., None]:
    signature = f"void(f8[:, ::1], f8[:, ::1], f8[::1], b1, UniTuple(f8, {length}), f8[:, ::1])"
    return _compile(_exponential_tile, signature, _OPTIONS)


@functools.cache
def strip_product(length: int) -> Callable[..., None]:
    _register_tile()
    signature = f"void(f8[:, ::1], i8, f8[::1], b1, UniTuple(f8, {length}), f8[::1], f8[::1])"
    return _compile(_strip_product, signature, _OPTIONS | {"fastmath": {"contract", "reassoc"}})


@functools.cache
def _register_tile() -> None:
    from numba.extending import register_jitable

    register_jitable(forceinline=True, **_OPTIONS)(_exponential_tile)


def _compile(function: Callable[..., None], signature: str, options: Any) -> Callable[..., None]:
    import numba

    compiler: Any = functools.partial(numba.njit, signature, nogil=True, **options)
    # No folder may be writable, the disk may be full, or a file of the cache damaged.
    with suppress(RuntimeError, OSError, EOFError, pickle.UnpicklingError):
        compiled: Callable[..., None] = compiler(cache=True)(function)
        return compiled
    compiled = compiler()(function)
    return compiled
