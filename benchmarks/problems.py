"""The gallery's Toeplitz problems, in the forms that other libraries and a user's code take."""

import numpy as np
from scipy import fft

import oplowrank as olr
from operators import gallery


def fgn(n: int) -> np.ndarray:
    """The first column of the covariance of fractional Gaussian noise."""
    return gallery.fgn(n).entries(slice(None), [0]).ravel()


def fractional_noise(n: int, exponent: float) -> np.ndarray:
    """As `fgn`, whose exponent is 1.8. The second difference comes from its binomial series."""
    k, j = np.arange(n, dtype=float), np.arange(28)
    c = ((k + 1) ** exponent - 2 * k**exponent + np.abs(k - 1) ** exponent) / 2
    even_binomials = np.cumprod((exponent - j) / (j + 1))[1::2]
    c[4:] = k[4:] ** (exponent - 2) * np.polyval(even_binomials[::-1], k[4:] ** -2)
    return c


def rq(n: int) -> np.ndarray:
    """The first column of the rational quadratic covariance."""
    return gallery.rq(n).entries(slice(None), [0]).ravel()


def bare_toeplitz(c: np.ndarray) -> olr.LinearOperator:
    """A symmetric Toeplitz matrix as a user would write it: a function and nothing else."""
    n, length = len(c), fft.next_fast_len(2 * len(c) - 1, real=True)
    symbol = fft.rfft(np.concatenate([c, np.zeros(length - 2 * n + 1), c[:0:-1]]))

    def matmat(X: np.ndarray) -> np.ndarray:
        spectrum = fft.rfft(X.T, length, workers=-1)
        spectrum *= symbol
        return fft.irfft(spectrum, length, workers=-1)[:, :n].T

    return olr.from_function((n, n), matmat=matmat, psd=True)
