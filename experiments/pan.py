"""Pan (2016), on structured multipliers, section 5. Our figures are a mean and a median."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

import oplowrank as olr
from experiments.measure import basis, lazy_error, singular_values
from experiments.multipliers import (
    AH,
    APF,
    APH,
    Multiplier,
    P,
    dominant_bidiagonal,
    inverse_bidiagonal,
    plus,
    scaled,
    times,
)
from experiments.table import Figure, Rows, experiment, typed
from operators import gallery
from oplowrank import sketches


@functools.cache
def stepped(n: int, r: int) -> np.ndarray:
    """Their SVD-generated input: σ_j = 1 / j up to j = r, and then 1e-10."""
    j = np.arange(1, n + 1)
    return gallery.with_spectrum(n, np.where(j <= r, 1 / j, 1e-10))


@functools.cache
def finite_difference(m: int, n: int) -> np.ndarray:
    return gallery.resistor_lattice(n // 4 + 1, m // 4 + 1).to_dense().T


def errors(M: Any, widths: Iterable[int], B: Multiplier, **options: Any) -> np.ndarray:
    """Of Algorithm 1.1, with a new multiplier for each of `widths`. Q is complex if that is."""
    rng, found = np.random.default_rng(M.shape), []
    as_type = functools.cache(lambda dtype: olr.aslinearoperator(M * dtype.type(1)))
    for l in widths:
        S = B(M.shape[1], l, rng=rng).to_dense()
        A = as_type(S.dtype)
        found.append(lazy_error(A, basis(A, l, S, rng, **options)))
    return np.array(found)


def figure(published: float, found: np.ndarray, least: float) -> Figure:
    return Figure(published, found.mean(), least, np.median(found))


def svd_generated(published: str, multipliers: Sequence[Multiplier], trials: int) -> Rows:
    """Shuffling the rows of a multiplier stands for a new matrix, whose V would be as likely."""
    for n, r, *figures in typed(published):
        M = stepped(int(n), int(r))
        found = (errors(M, [int(r)] * trials, times(P, B)) for B in multipliers)
        yield int(n), int(r), *(figure(*pair, 1e-10) for pair in zip(figures, found, strict=True))


@experiment("pan-5.1", "n", "r", "3-AH", "3-ASPH", "±1 and 0", trials=40)
def table_1(trials: int) -> Rows:
    """Table 5.1, which is also Table 6.1 of Pan et al."""
    published = """
         256   8  2.25e-08  2.70e-08  2.52e-08
         256  32  5.95e-08  1.47e-07  3.19e-08
         512   8  4.80e-08  2.22e-07  4.76e-08
         512  32  6.22e-08  8.91e-08  6.39e-08
        1024   8  5.65e-08  2.86e-08  1.25e-08
        1024  32  1.94e-07  5.33e-08  4.72e-08
    """
    return svd_generated(published, (AH, sketches.AbridgedHadamard, sketches.Ternary), trials)


@experiment("pan-5.2", "n", "r", "Gaussian", "Gaussian circulant", "±1 circulant", trials=40)
def tables_2_to_4(trials: int) -> Rows:
    """Tables 5.2, 5.3 and 5.4."""
    published = """
         256   8  7.54e-8  3.24e-8  7.70e-9
         256  32  5.41e-8  1.12e-7  1.51e-8
         512   8  4.57e-8  5.58e-8  1.10e-8
         512  32  1.75e-7  1.38e-7  2.11e-8
        1024   8  1.03e-7  1.03e-7  1.69e-8
        1024  32  1.79e-7  1.18e-7  3.21e-8
    """
    signs = functools.partial(sketches.RandomCirculant, gaussian=False)
    return svd_generated(published, (sketches.Gaussian, sketches.RandomCirculant, signs), trials)


@experiment("pan-5.5", "n", "r", *(f"Class {c}" for c in range(1, 9)), trials=20)
def table_5(trials: int) -> Rows:
    """Table 5.5, sums and products of sparse multipliers."""
    published = """
         256   8  5.94e-9  4.35e-8  2.64e-8  2.20e-8  7.73e-7  5.15e-9  4.08e-9  2.10e-9
         256  32  2.40e-8  2.55e-9  8.23e-8  1.58e-8  4.58e-9  1.36e-8  2.26e-9  8.83e-9
         512   8  1.11e-8  8.01e-9  2.36e-9  7.48e-9  1.53e-8  8.15e-9  1.39e-8  3.86e-9
         512  32  1.61e-8  4.81e-9  1.61e-8  2.83e-9  2.35e-8  3.48e-8  2.25e-8  1.67e-8
        1024   8  5.40e-9  3.44e-9  6.82e-8  4.39e-8  1.20e-8  4.44e-9  2.68e-9  4.30e-9
        1024  32  2.18e-8  2.03e-8  8.72e-8  2.77e-8  3.15e-8  7.99e-9  9.64e-9  1.49e-8
    """
    inverses = scaled(plus(dominant_bidiagonal, dominant_bidiagonal), (1, 2, 4, 8, -1, -2, -4, -8))
    sets = one, two, three = APF, sketches.SparseCirculant, inverses
    classes = (*sets, *(times(B, B) for B in sets), plus(one, three), plus(two, three))
    return svd_generated(published, classes, trials)


FIVE = {
    "Gaussian": sketches.Gaussian,
    "Toeplitz": sketches.RandomToeplitz,
    "Circulant": sketches.RandomCirculant,
    "3-APF": APF,
    "3-APH": times(P, AH),
}


def _powered(M: Any, r: int, least: float, figures: Sequence[float], trials: int) -> list[Any]:
    found = (errors(M, [r] * trials, B, power_iters=3) for B in FIVE.values())
    return [r, least, *(figure(*pair, least) for pair in zip(figures, found, strict=True))]


@experiment("pan-5.6", "n", "r", "σ_r+1", *FIVE, trials=10)
def table_6(trials: int) -> Rows:
    """Table 5.6, and so Table 6.3 of Pan et al.: `single_layer`, with three power steps."""
    published = """
         200  1.58e-5  1.83e-5  3.14e-5  8.50e-6  2.18e-5
         400  1.53e-5  1.82e-5  4.37e-5  8.33e-6  2.18e-5
        2000  2.10e-5  2.02e-5  6.23e-5  1.31e-5  2.11e-5
        4000  2.18e-5  2.52e-5  8.98e-5  5.69e-5  3.17e-5
    """
    for n, *figures in typed(published):
        M = gallery.single_layer(int(n))
        s = np.sort(np.abs(np.fft.fft(M.entries([0], slice(None))[0])))[::-1]
        for r in (3, int(np.count_nonzero(s > 1e-5))):
            yield int(n), *_powered(M, r, s[r], figures, trials)


@experiment("pan-5.7", "m x n", "r", "σ_r+1", *FIVE, trials=10)
def table_7(trials: int) -> Rows:
    """Table 5.7, and so Table 6.4 of Pan et al.: `resistor_lattice`, with three power steps."""
    published = """
         88  160   5  1.53e-5  1.37e-5  2.79e-5  4.84e-4  4.84e-4
         88  160  52  1.53e-5  1.37e-5  2.79e-5  4.84e-4  4.84e-4
        208  400  43  4.02e-5  8.19e-5  8.72e-5  1.24e-4  1.29e-4
        408  800  64  6.09e-5  1.07e-4  1.04e-4  1.84e-4  1.38e-4
    """
    for row in typed(published):
        m, n, r = map(int, row[:3])
        M = finite_difference(m, n)
        yield f"{m} x {n}", *_powered(M, r, singular_values(M)[r], row[3:], trials)


def _classes() -> list[Multiplier]:
    """Classes 0 to 17 of section 5.3."""
    ASPH, B = scaled(APH, (1 / 4, 1 / 2, 1, 2, 4)), inverse_bidiagonal
    upper = B(1, 1, -1)
    first, second = (B(-1, -2, -1), B(1, 1, 1)), (B(1, -2, -1), upper)
    third, fourth = (B(1, -1, -1), upper), (B(1, -1, 1), upper)
    sums = (
        *((ASPH, *pair) for pair in (first, second, third, fourth)),
        (ASPH, B(1, -1, 1, permute=False), B(1, 1, -1, permute=False)),
        (ASPH, *first, B(1, -9, 1)),
        (ASPH, *second, B(1, 8, 1)),
        (ASPH, *third, B(1, -4, 1)),
        (ASPH, *fourth, B(-1, 3, 1)),
        (*fourth, B(-1, 3, 1)),
        (APH, *second, B(1, 8, 1)),
        (APH, *third),
        *((ASPH, P), (ASPH, P, P), (ASPH, P, P, P), (APH, P, P, P), (APH, P, P)),
    )
    return [sketches.Gaussian, *(plus(*terms) for terms in sums)]


@experiment(
    "pan-5.8",
    *("Class", "SVD-generated, r = 32", "Single layer, r = 3", "Lattice, r = 64"),
    trials=20,
)
def table_8(trials: int) -> Rows:
    """Table 5.8, relative errors with 17 sums of sparse multipliers. Class 0 is Gaussian."""
    published = """
        3.54e-9  4.10e-14  1.61e-6
        1.16e-8  6.07e-13  4.67e-6
        1.23e-8  1.69e-13  4.52e-6
        1.25e-8  2.46e-13  4.72e-6
        1.13e-8  1.93e-13  4.38e-6
        1.12e-8  9.25e-13  5.12e-6
        1.16e-8  5.51e-13  4.79e-6
        1.33e-8  1.98e-13  4.60e-6
        1.08e-8  2.09e-13  4.47e-6
        1.18e-8  1.87e-13  4.63e-6
        1.18e-8  1.78e-13  4.55e-6
        1.28e-8  2.33e-13  4.49e-6
        1.43e-8  1.78e-13  4.74e-6
        1.22e-8  2.21e-13  4.75e-6
        1.51e-8  3.57e-13  4.61e-6
        1.19e-8  2.24e-13  4.74e-6
        1.26e-8  2.15e-13  4.59e-6
        1.31e-8  1.25e-14  1.83e-6
    """
    inputs = (
        (stepped(1024, 32), 32),
        (gallery.single_layer(400), 3),
        (finite_difference(408, 800), 64),
    )
    return relative(published, _classes(), inputs, np.zeros(trials, int))


def relative(
    published: str,
    multipliers: Sequence[Multiplier],
    inputs: Sequence[tuple[Any, int]],
    extra: np.ndarray,
) -> Rows:
    """A row a multiplier, and a column a matrix and rank. `extra` is each trial's oversampling."""
    spectra = [singular_values(M) for M, _ in inputs]
    for label, (B, figures) in enumerate(zip(multipliers, typed(published), strict=True)):
        cells = []
        for value, (M, r), s in zip(figures, inputs, spectra, strict=True):
            found = errors(M, (r + extra).tolist(), B) / s[0]
            median = None if extra.any() else np.median(found)
            cells.append(Figure(value, found.mean(), s[r + extra].mean() / s[0], median))
        yield label, *cells
