"""Shabat, Shmueli, Aizenbud and Averbuch (2016), section 5: the orderings that its text states."""

import functools
from collections.abc import Callable

import numpy as np

import oplowrank as olr
from experiments.measure import lazy_error, seconds
from experiments.table import Claim, Rows, experiment
from operators import gallery

PLAIN = {"method": "subspace", "oversample": 3, "certify": False}
LU = functools.partial(olr.lu, **PLAIN | {"method": "pivoted"})
LU_BY_SVD = functools.partial(olr.lu, **PLAIN)
SVD = functools.partial(olr.svd, **PLAIN)
ID = functools.partial(olr.interpolative, **PLAIN | {"method": "extraction"})
FAST_LU = functools.partial(LU, method="fast_pivoted")

RANKS = (50, 100, 200, 400)
SPECTRA = {
    "exponential": np.exp(-np.arange(1500) / 50),
    "slow": 100 / (10 + np.arange(1500)) ** 2,
}


@functools.cache
def _matrix(spectrum: str, n: int) -> np.ndarray:
    return gallery.with_spectrum(n, SPECTRA[spectrum][:n])


def _error(factorize: Callable[..., olr.LowRank], A: np.ndarray, k: int, trials: int, **options):
    return np.mean([lazy_error(A, factorize(A, k, rng=i, **options)) for i in range(trials)])


@experiment("shabat-5.1", "k", "σ_k+1", "LU", "LU over SVD", "ID over LU", trials=2)
def forms(trials: int, n: int = 3000) -> Rows:
    """Figure 5.1, in single precision. The errors of LU and SVD are alike, and the ID's is more."""
    A = _matrix("exponential", n).astype(np.float32)
    for k in RANKS:
        lu, svd, id_ = (_error(form, A, k, trials) for form in (LU, SVD, ID))
        yield k, SPECTRA["exponential"][k], lu, Claim(lu / svd, 0.9, 1.1), Claim(id_ / lu, low=1)


@experiment("shabat-5.2", "Spectrum", "k", "σ_k+1", "q = 0", "q = 1", "q = 2", "Fast LU", trials=1)
def power_steps(trials: int, n: int = 3000) -> Rows:
    """Figures 5.4, 5.6, 5.12 and 5.13. Power steps lower the error of LU, and fast LU raises it."""
    for spectrum, s in SPECTRA.items():
        A = _matrix(spectrum, n)
        for k in RANKS:
            plain, *powered = (_error(LU, A, k, trials, power_iters=q) for q in range(3))
            lower = (Claim(ours, 0.99 * s[k], plain) for ours in powered)
            yield spectrum, k, s[k], plain, *lower, Claim(_error(FAST_LU, A, k, trials), low=plain)


@experiment(
    "shabat-5.3", "k", "Best", "Textbook SVD", "LU", "LU by SVD", "ID", "LU, q = 1", trials=1
)
def image(trials: int, shape: tuple[int, int] = (2124, 7225)) -> Rows:
    """Figure 5.9, the PSNR of an image in dB. LU equals the randomized SVD, and beats the ID."""
    A = np.round(255 * gallery.dead_leaves(shape))
    squares = np.linalg.eigvalsh(A @ A.T)[::-1]

    def psnr(frobenius: float) -> float:
        return 20 * np.log10(A.max() * np.sqrt(A.size) / frobenius)

    for k in RANKS:
        svd = np.mean([psnr(_textbook_error(A, k, seed)) for seed in range(trials)])
        lu, by_svd, id_, powered = (
            np.mean([psnr(np.linalg.norm(A - form(A, k, rng=i).to_dense())) for i in range(trials)])
            for form in (LU, LU_BY_SVD, ID, functools.partial(LU, power_iters=1))
        )
        best = psnr(np.sqrt(squares[k:].sum()))
        # Their LU keeps the span of k of the k + 3 columns, so it is allowed to fall further short.
        alike = Claim(lu, svd - 0.5, svd + 0.3), Claim(by_svd, svd - 0.3, svd + 0.3)
        yield k, best, svd, *alike, Claim(id_, high=lu), powered


def _textbook_error(A: np.ndarray, k: int, seed: int) -> float:
    """The Frobenius norm that the randomized SVD leaves, by NumPy alone."""
    Q = np.linalg.qr(A @ np.random.default_rng(seed).standard_normal((A.shape[1], k + 3))).Q
    B = Q.T @ A
    return np.sqrt(np.linalg.norm(A) ** 2 - np.linalg.eigvalsh(B @ B.T)[-k:].sum())


@experiment(
    "shabat-times", "n", "l", "SVD", "ID", "LU", "Fast LU", "The same by SRHT", trials=2, timed=True
)
def times(trials: int) -> Rows:
    """Figures 5.2 and 5.11, in seconds, with l = 3 (log₂ n)². They are not judged."""
    methods = SVD, ID, LU, FAST_LU, functools.partial(FAST_LU, sketch="srht")
    for n in (2048, 4096, 8192):
        A, l = np.random.default_rng(1).standard_normal((n, n)), 3 * int(np.log2(n)) ** 2
        yield n, l, *(seconds(trials, method, A, l - 3, rng=0) for method in methods)
