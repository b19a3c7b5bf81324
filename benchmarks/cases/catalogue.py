"""Products with the catalogue's operators, against what a user would write."""

from collections.abc import Callable

import numpy as np
from scipy import signal
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

import operators as ops
from benchmarks.report import Report, interleaved


def matern_three_halves(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    z = 10 * cdist(X, Y)
    return (1 + z) * np.exp(-z)


def matern_five_halves(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    z = 10 * cdist(X, Y)
    return (1 + z + z * z / 3) * np.exp(-z)


def matern_one_half(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    return np.exp(-10 * cdist(X, Y))


def difference(ours: list[np.ndarray], theirs: list[np.ndarray]) -> float:
    return np.linalg.norm(ours[-1] - theirs[-1]) / np.linalg.norm(theirs[-1])


def kernel_product(report: Report) -> None:
    """Products with Matérn kernels, n = 30,000, against their formulas in NumPy on one thread."""
    _matern(report, 1.5, 2, matern_three_halves)
    _matern(report, 2.5, 3, matern_five_halves)
    _matern(report, 0.5, 2, matern_one_half)


def _matern(report: Report, nu: float, dimension: int, formula: Callable) -> None:
    rng = np.random.default_rng(0)
    x, v = rng.random((30_000, dimension)), rng.standard_normal(30_000)
    K, plain = (
        ops.Kernel(f, x) for f in (ops.kernels.Matern((2 * nu) ** 0.5 / 10, nu=nu), formula)
    )
    plain @ v  # the first product checks the symmetry, and later ones use it

    def by_kernel(_: int) -> np.ndarray:
        with threadpool_limits(1):
            return plain @ v

    def by_rows(_: int) -> np.ndarray:
        with threadpool_limits(1):
            return np.concatenate([formula(X, x) @ v for X in np.split(x, 1000)])

    (ours, seconds), (_, kernel_seconds), (theirs, row_seconds) = interleaved(
        3, lambda _: K @ v, by_kernel, by_rows
    )
    report.note(f"nu = {nu} in {dimension} dimensions: seconds", seconds)
    report.at_least("times faster than the formula as a Kernel", kernel_seconds / seconds, 6)
    report.note("times faster than a loop over 30 rows at a time", row_seconds / seconds)
    report.at_most("relative difference", difference(ours, theirs), 1e-12)


def convolution(report: Report) -> None:
    """Convolution against SciPy's fftconvolve, which transforms h anew in each call."""
    rng = np.random.default_rng(0)
    for grid, taps in [((300, 500), (599, 999)), ((64,) * 3, (127,) * 3), ((1000, 1000), (31, 31))]:
        h, x = rng.standard_normal(taps), rng.standard_normal(grid)
        A = ops.Convolution(h, grid)
        (ours, seconds), (theirs, their_seconds) = interleaved(
            5,
            lambda _, A=A, x=x: A @ x.ravel(),
            lambda _, h=h, x=x: signal.fftconvolve(x, h, "same").ravel(),
        )
        report.note(f"grid {grid}, h {taps}: seconds", seconds)
        report.note("times faster", their_seconds / seconds)
        report.at_most("relative difference", difference(ours, theirs), 1e-12)


CASES = {case.__name__: case for case in (kernel_product, convolution)}
