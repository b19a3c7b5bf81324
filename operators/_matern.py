"""The Matérn correlation f(z) = 2^(1 - ν) z^ν K_ν(z) / Γ(ν). Each function overwrites its z."""

import functools
import math

import numpy as np
from numpy.polynomial import Polynomial
from scipy import special

from operators._common import Array

_LARGE_ORDER = 20  # above it K_ν overflows where f is not yet 1, and Debye's expansion is exact
_DEBYE_TERMS = 14  # which leave less than eps at that order
_FAR = 1e3  # the z beyond which f underflows at the lower orders


def matern(z: Array, nu: float) -> Array:
    if nu > _LARGE_ORDER:
        return _debye(z, nu)
    if nu not in (0.5, 1.5):  # the others have a power of z, which could overflow
        z.clip(0, _FAR, out=z)
    return _half_integer(z, q) if (q := polynomial(nu)) else _bessel(z, nu)


def polynomial(nu: float) -> list[float] | None:
    """f(z) exp(z), highest power first, which is 1, 1 + z, 1 + z + z²/3 for ν = 1/2, 3/2, 5/2."""
    if nu > _LARGE_ORDER or nu % 1 != 0.5:
        return None
    p = int(nu)
    return [2**k * math.comb(p, k) / math.perm(2 * p, k) for k in range(p, -1, -1)]


def _half_integer(z: Array, coefficients: list[float]) -> Array:
    p = len(coefficients) - 1
    f = np.negative(z, out=None if p else z)
    np.exp(f, out=f)
    if p:
        q = z if p == 1 else z * coefficients[0]
        for coefficient in coefficients[1:-1]:
            q += coefficient
            q *= z
        q += 1
        f *= q
    return f


def _bessel(z: Array, nu: float) -> Array:
    f: Array = special.k1(z) if nu == 1 else special.kv(nu, z)  # k1 is several times faster
    at_zero = np.isinf(f)
    f[at_zero] = 0
    f *= np.power(z, nu, out=z)
    f *= 2 ** (1 - nu) / math.gamma(nu)
    f[at_zero] = 1
    return f


def _debye(z: Array, nu: float) -> Array:
    """By the expansion of K_ν(ν t) for large ν, over its limit at t = 0. DLMF 10.41.4."""
    t = z / nu
    s = np.hypot(1, t)
    excess = t * (t / (1 + s))  # s - 1
    series = _debye_series(nu)
    f = np.exp(nu * (np.log1p(excess / 2) - excess)) / np.sqrt(s)
    return np.asarray(f * (series(1 / s) / series(1.0)))


@functools.lru_cache
def _debye_series(nu: float) -> Polynomial:
    """The sum of U_k(p) / (-ν)^k. DLMF 10.41.9."""
    p = Polynomial([0, 1])
    total = U = Polynomial([1])
    for _ in range(_DEBYE_TERMS):
        U = (p**2 * (1 - p**2) * U.deriv() / 2 + ((1 - 5 * p**2) * U).integ() / 8) / -nu
        total = total + U
    return total
