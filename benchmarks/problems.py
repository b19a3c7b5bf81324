"""The Toeplitz reference problems, each written from its definition. The others are examples."""

import numpy as np
from scipy import fft
from scipy.special import binom

import oplowrank as olr


def fgn(n: int) -> np.ndarray:
    """The first column of the covariance of fractional Gaussian noise, with Hurst index 0.9."""
    k = np.arange(n, dtype=float)
    c = (np.abs(k + 1) ** 1.8 - 2 * k**1.8 + np.abs(k - 1) ** 1.8) / 2
    # That second difference cancels at large k, where its binomial series does not.
    c[4:] = sum(binom(1.8, 2 * j) * k[4:] ** (1.8 - 2 * j) for j in range(14, 0, -1))
    return c


def rq(n: int) -> np.ndarray:
    """The first column of a rational quadratic covariance, with a little noise."""
    c = 1 / (1 + (np.arange(n) / 200) ** 2)
    c[0] += 1e-4
    return c


def bare_toeplitz(c: np.ndarray) -> olr.LinearOperator:
    """A symmetric Toeplitz matrix as a user would write it: a function and nothing else."""
    n, length = len(c), fft.next_fast_len(2 * len(c) - 1, real=True)
    symbol = fft.rfft(np.concatenate([c, np.zeros(length - 2 * n + 1), c[:0:-1]]))

    def matmat(X: np.ndarray) -> np.ndarray:
        spectrum = fft.rfft(X.T, length, workers=-1)
        spectrum *= symbol
        return fft.irfft(spectrum, length, workers=-1)[:, :n].T

    return olr.from_function((n, n), matmat=matmat, psd=True)
