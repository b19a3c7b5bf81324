"""Singular values and eigenpairs by rank, with default settings, against spectra that are known.

Run i is a function of i alone, so `run(i)` repeats one that failed.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

import oplowrank as olr
from benchmarks.report import Report

RUNS = range(100_000, 102_400)
ACCURACY = 0.01
FAR_OFF = 0.3  # the sine of an eigenvector's angle to the truth
NEIGHBOURS = 1e-3  # eigenvalues that are relatively so close may mix their vectors
SPECTRA = ("fast", "slow", "stepped", "flat")
# What a size decides: the whole matrix is read once the basis nears the order, a dense matrix
# and a function take Krylov steps, and a large sparse matrix shifted ones.
SIZES = ("tiny", "small", "medium", "just not large", "just large")
_LARGE = 2**20  # (m + n) rank, beyond which a very sparse matrix is large


class Outcome(NamedTuple):
    what: str
    spectrum: str
    error: float  # of the worst value, relative to itself, beyond rounding
    angle: float  # the sine, of the worst eigenvector
    warned: bool
    products: int

    @property
    def wrong(self) -> bool:
        return self.error > ACCURACY or self.angle > FAR_OFF


def _pick(rng: np.random.Generator, options: Any, weights: Any = None) -> Any:
    return options[rng.choice(len(options), p=weights)]


def _spectrum(rng: np.random.Generator, name: str, n: int, k: int) -> np.ndarray:
    """n falling values, with their steps and outliers near the rank k."""
    j, near = np.arange(n), rng.integers(1, 3 * k + 20)
    outliers = np.where(j < rng.integers(1, k + 3), 1 + 10 ** rng.uniform(-2, 0), 1)
    kinds = {
        "fast": [rng.uniform(0.3, 0.9) ** j, (j < near) * rng.uniform(0.5, 1, n)],
        "slow": [rng.uniform(0.9, 0.995) ** j, (1.0 + j) ** -rng.uniform(0.2, 2)],
        "stepped": [
            rng.uniform(0.1, 0.97) ** (j // near),
            np.where(j < near, rng.uniform(0.7, 1, n), 10 ** rng.uniform(-4, -0.3) * rng.random(n)),
        ],
        "flat": [
            1 - rng.uniform(0.01, 1) * j / n,
            outliers * (1 - (j / n) ** (2 / 3)),  # as at the edge of a random matrix
            outliers * (1 - 10 ** rng.uniform(-4, -1) * j / n),
            outliers * np.where(j < n // 2, 1, rng.random(n)),
        ],
    }
    return np.sort(_pick(rng, kinds[name]))[::-1]


def _shape(rng: np.random.Generator, size: str, square: bool) -> tuple[int, int, int]:
    """The rows, the columns and the rank."""
    ratio = 1 if square else _pick(rng, [1, 1.5, 4])
    if size.endswith("large"):
        k = 20
        n = int(_LARGE / k / (1 + ratio)) + (2 if size == "just large" else -2)
    else:
        k = _pick(rng, [1, 2, 5, 10, 20] + [40] * (size != "medium"))
        low, high = {"tiny": (k, 2 * k + 20), "small": (60, 300), "medium": (300, 1500)}[size]
        n = int(rng.integers(low, high))
    return (int(ratio * n), n, k) if rng.random() < 0.5 else (n, int(ratio * n), k)


def _unitary(rng: np.random.Generator, n: int, dtype: np.dtype, block: int) -> Any:
    """A sparse unitary matrix: a random block, repeated along the diagonal, with shuffled rows."""
    parts = rng.standard_normal((2, min(block, n), min(block, n)))
    Q = np.linalg.qr(parts[0] + 1j * parts[1] if dtype.kind == "c" else parts[0]).Q
    blocks = [sp.kron(sp.eye_array(n // len(Q)), Q), sp.eye_array(n % len(Q))]
    return sp.csr_array(sp.block_diag(blocks))[rng.permutation(n)]


def _angle(values: np.ndarray, U: Any, F: Any, rounding: float) -> float:
    """The largest part of an eigenvector outside the true ones whose values are next to its own."""
    parts = np.abs(U.conj().T @ F.eigenvectors) ** 2
    # The nearest true value stands in, so that a tie of +λ and -λ may fall either way.
    nearest = values[np.abs(values[:, None] - F.eigenvalues).argmin(axis=0)]
    apart = np.abs(values[:, None] - nearest) > NEIGHBOURS * np.abs(nearest) + rounding
    return float(np.sqrt((parts * apart).sum(axis=0).max()))


def run(seed: int, sizes: tuple[str, ...] = SIZES) -> Outcome:
    rng = np.random.default_rng([seed, 2])  # another stream than that of the factorization
    form = _pick(rng, ["svd", "eigh", "nystrom"], [0.55, 0.35, 0.1])
    weights = np.array([10, 50, 38, 0.7, 1.3][: len(sizes)])
    size, name = _pick(rng, sizes, weights / weights.sum()), _pick(rng, SPECTRA)
    dtype = np.dtype(_pick(rng, "fdFD"))
    hermitian = form != "svd" or rng.random() < 0.15
    m, n, k = _shape(rng, size, hermitian)

    values = s = 10.0 ** rng.integers(-6, 7) * _spectrum(rng, name, min(m, n), k)
    if hermitian and form != "nystrom":
        signs = _pick(rng, ["positive", "negative", "mixed", "paired"])
        s = np.repeat(s, 2)[:n] if signs == "paired" else s
        j = np.arange(n)
        values = s * {"positive": 1, "negative": -1, "paired": (-1) ** j}.get(
            signs, rng.choice([-1, 1], n)
        )
    block = 300 if size in ("tiny", "small") else 2
    U = _unitary(rng, m, dtype, block)[:, : len(s)]
    V = U if hermitian else _unitary(rng, n, dtype, block)[:, : len(s)]
    if block > 2:
        U, V = U.toarray(), V.toarray()
    M = U @ (sp.diags_array(1.0 * values) @ V.conj().T)
    A = M = ((M + M.conj().T) / 2 if hermitian else M).astype(dtype)
    given = "stored" if size.endswith("large") else _pick(rng, ["stored", "function"])
    if given == "function":
        A = olr.from_function(M.shape, matmat=M.dot, rmatmat=M.conj().T.dot, dtype=dtype)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", olr.AccuracyWarning)
        F = getattr(olr, form)(A, k, rng=seed)
    found = F.s if form == "svd" else np.abs(F.eigenvalues)
    rounding = 50 * np.finfo(dtype).eps * s[0]
    error = np.max((np.abs(found - s[:k]) - rounding) / np.maximum(s[:k], rounding))
    angle = 0.0 if form == "svd" else _angle(values, U, F, 10 * rounding)
    what = f"run {seed}: {form}, {name}, {size}, {given}, {dtype}, {M.shape}, rank {k}"
    warned = any(w.category is olr.AccuracyWarning for w in caught)
    return Outcome(what, name, max(float(error), 0), angle, warned, F.products)


def spectra(report: Report) -> None:
    """Each value by rank is within 1%, or there is a warning: 2,400 runs on known spectra."""
    with threadpool_limits(1):
        outcomes = [run(seed) for seed in RUNS]
    for outcome in outcomes:
        if outcome.wrong and not outcome.warned:
            print(" ", outcome)
    quiet, warned = ([o for o in outcomes if o.warned == w] for w in (False, True))

    def percent(chosen: list[bool]) -> float:
        return 100 * sum(chosen) / len(outcomes)

    report.note("runs", len(outcomes))
    off, off_warned = (percent([o.error > ACCURACY for o in some]) for some in (quiet, warned))
    report.at_most("percent with a value over 1% off", off + off_warned, 1)
    report.at_most("  without a warning", off, 0.5)
    report.note("  with a warning", off_warned)
    far = percent([o.angle > FAR_OFF for o in quiet])
    report.at_most("percent with an eigenvector far off, without a warning", far, 0.5)
    report.note("  with a warning", percent([o.angle > FAR_OFF for o in warned]))
    report.note("percent with a warning and neither fault", percent([not o.wrong for o in warned]))
    report.note("percent of error in the worst quiet run", 100 * max(o.error for o in quiet))
    for name in SPECTRA:
        products = [o.products for o in outcomes if o.spectrum == name]
        report.note(f"median products: {name}", np.median(products))


CASES = {"spectra": spectra}
