"""H² matrices from products alone, on grids. Errors are measured by ARPACK, against the operator.

Each case takes its sizes as arguments. The targets are meant for the default ones.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

import operators as ops
import oplowrank as olr
from benchmarks.crossover import Figures, overtaking
from benchmarks.measures import alone, peak, symmetric_norm
from benchmarks.report import Report, interleaved, product_against_dense, timed

_COLUMNS = 32  # that a problem takes at a time, so that its own temporaries add little to the peak
_DIGITS = 1e-2  # the accuracy of a measured norm
_RESIDUAL = 1e-8


class Problem:
    """A positive definite operator on a grid, which keeps count of its products and their time."""

    def __init__(self, product: Callable[[np.ndarray], np.ndarray], grid: tuple[int, ...]) -> None:
        self.product, self.n = product, math.prod(grid)
        self.points = np.indices(grid).reshape(len(grid), -1).T / grid[0]
        self.products, self.seconds = 0, 0.0

    def bare(self) -> olr.LinearOperator:
        """As a function and its points, and nothing else."""
        return olr.from_function((self.n, self.n), matmat=self._count, psd=True, points=self.points)

    def _count(self, X: np.ndarray) -> np.ndarray:
        Y = np.empty(X.shape)
        for start in range(0, X.shape[1], _COLUMNS):
            some = np.s_[:, start : start + _COLUMNS]
            self.seconds += timed(lambda i=some: np.copyto(Y[i], self.product(X[i])))[1]
        self.products += X.shape[1]
        return Y

    def norm(self) -> float:
        return symmetric_norm(self.product, self.n, _DIGITS)

    def distance(self, H: olr.LinearOperator) -> float:
        return symmetric_norm(lambda x: self.product(x) - H @ x, self.n, _DIGITS)


def logarithm(N: int) -> Problem:
    """-log(r) / (2π N²) on an N x N grid, with the mean over a cell on the diagonal."""
    r = np.hypot(*np.ogrid[1 - N : N, 1 - N : N]) / N
    r[N - 1, N - 1] = np.exp(np.pi / 4 - 3 / 2) / (np.sqrt(2) * N)
    return Problem(ops.Convolution(-np.log(r) / (2 * np.pi * N**2), (N, N)).dot, (N, N))


def laplacian_power(N: int, power: float, d: int = 2) -> Problem:
    """A power of the Dirichlet Laplacian, by a sine transform along each of the d axes."""
    j = np.arange(1, N + 1)
    S = np.sqrt(2 / (N + 1)) * np.sin(np.pi * np.outer(j, j) / (N + 1))
    spectrum = sum(np.ix_(*[4 * np.sin(np.pi * j / (2 * N + 2)) ** 2] * d)).ravel() ** power

    def product(X: np.ndarray) -> np.ndarray:
        Y = X
        for _ in range(d):  # each pass moves the first axis to the end
            Y = Y.reshape(N, -1).T @ S
        Y = Y.reshape(-1, N**d) * spectrum
        for _ in range(d):
            Y = S @ Y.reshape(-1, N).T
        return Y.reshape(X.shape)

    return Problem(product, (N,) * d)


def green_function(N: int, d: int = 2) -> Problem:
    return laplacian_power(N, -1, d)


def rough_slab(N: int, depth: int) -> Problem:
    """Diffusion on an N x N x depth grid, condensed onto its middle plane.

    The boundary is Dirichlet, and the edges' coefficients are log-uniform from 1e-3 to 1e3.
    """
    grid, uniform = (N, N, depth), np.random.default_rng(0).uniform
    edges = tuple(10 ** uniform(-3, 3, grid + axis) for axis in np.eye(3, dtype=int))
    middle = np.arange(depth // 2, N * N * depth, depth)
    return Problem(ops.SchurComplement(ops.laplacian(grid, coefficients=edges), middle).dot, (N, N))


class Run(NamedTuple):
    """One compression. The error and its bound are over the norm."""

    n: int
    products: int
    seconds: float
    outside: float  # the seconds that were not spent in the operator
    kb_a_row: float
    ranks: tuple[int, ...]
    before: float  # the peak bytes of the process before the compression, and after it
    peak: float
    error: float
    bound: float


def _compress(problem: Problem, compress: Callable[..., Any], **options: Any) -> tuple[Any, Run]:
    before, n = peak(), problem.n
    H, seconds = timed(lambda: compress(problem.bare(), rng=0, **options))
    cost = problem.products, seconds, seconds - problem.seconds, H.nbytes / n / 1e3, H.ranks
    memory, norm = (before, peak()), problem.norm()
    return H, Run(n, *cost, *memory, problem.distance(H) / norm, H.error / norm)


def _h2(make: Callable[..., Problem], sizes: tuple[int, ...], rtol: float) -> Run:
    return _compress(make(*sizes), olr.h2, rtol=rtol)[1]


def _describe(report: Report, run: Run, rtol: float) -> None:
    report.line(f"n = {run.n:,}, ranks {run.ranks}")
    report.note("seconds", run.seconds)
    report.note("of those, outside the operator", run.outside)
    report.at_most("true error / .error", run.error / run.bound, 1)
    report.at_most(".error / norm", run.bound, rtol)


def _cg(problem: Problem, M: olr.LinearOperator, columns: int) -> tuple[int, float]:
    """The iterations and the residual, of the worst column."""
    B = np.random.default_rng(1).standard_normal((problem.n, columns))
    solution = olr.cg(problem.bare(), B, M=M, rtol=_RESIDUAL)
    residuals = np.linalg.norm(B - problem.product(solution.x), axis=0) / np.linalg.norm(B, axis=0)
    return solution.iterations, residuals.max()


def _log_with_factor(N: int, rtol: float) -> tuple[Run, float, int, float]:
    problem = logarithm(N)
    H, run = _compress(problem, olr.h2, rtol=rtol)
    F, seconds = timed(lambda: H.factor(rng=0))
    return run, seconds, *_cg(problem, F, 1)


def log(report: Report, N: int = 284, larger: int = 567, rtol: float = 5e-7) -> None:
    """The logarithmic kernel by FFT at rtol 5e-7, on grids of 284² and 567², in fresh processes."""
    small, factoring, iterations, residual = alone(_log_with_factor, N, rtol)
    _describe(report, small, rtol)
    report.at_most("products", small.products, 650)
    report.note("kB a row", small.kb_a_row)
    report.note("GB at the peak", small.peak / 1e9)
    report.note("seconds to factor", factoring)
    report.at_most("CG iterations with the factor", iterations, 10)
    report.at_most("residual", residual, _RESIDUAL)

    large = alone(_h2, logarithm, (larger,), rtol)
    _describe(report, large, rtol)
    report.note("products", large.products)
    report.note("GB at the peak", large.peak / 1e9)
    report.at_most("growth of products", large.products / small.products, 1.15)
    report.at_most("growth of time", large.seconds / small.seconds, 5)
    report.note("growth of the time outside the operator", large.outside / small.outside)
    growth = (large.peak - large.before) / (small.peak - small.before)
    report.at_most("growth of peak memory, imports aside", growth, 5)


def _h2_with_times(make: Callable[[int], Problem], N: int, rtol: float) -> tuple[Run, int]:
    """It prints the times itself, in the process that has the matrix. Returns their misses too."""
    report, (H, run) = Report(), _compress(make(N), olr.h2, rtol=rtol)
    _describe(report, run, rtol)
    tall, W = (np.random.default_rng(0).random((m, 480)) for m in (run.n, 480))
    [(_, unit)] = interleaved(3, lambda _: (tall @ W).shape)
    report.note(f"seconds for a {run.n:,} x 480 x 480 product", unit)
    report.at_most("time outside the operator, over that", run.outside / unit, 12)
    product_against_dense(report, "a product", H, tall[:, 0].copy(), 3)
    return run, report.misses


def green(report: Report, N: int = 512, rtol: float = 1e-6) -> None:
    """The inverse of the Laplacian on a grid of 512², at rtol 1e-6, in a fresh process."""
    run, misses = alone(_h2_with_times, green_function, N, rtol)
    report.misses += misses
    report.at_most("products", run.products, 700)
    report.at_most("kB a row", run.kb_a_row, 3)
    report.at_most("GB at the peak", run.peak / 1e9, 4)


def log_times(report: Report, N: int = 400, rtol: float = 1e-6) -> None:
    """The times of `green` for the logarithmic kernel, on a grid of 400²."""
    report.misses += alone(_h2_with_times, logarithm, N, rtol)[1]


def _precondition(report: Report, problem: Problem, columns: int, rtol: float) -> None:
    M, seconds = timed(lambda: olr.preconditioners.h2(problem.bare(), rtol=rtol, rng=0))
    report.line(f"n = {problem.n:,}, rtol {rtol:g}, ranks {M.ranks}")
    report.at_most("products for the preconditioner", problem.products, 650)
    report.note("seconds for it", seconds)
    report.note("of those, outside the operator", seconds - problem.seconds)
    report.note("kB a row", M.nbytes / problem.n / 1e3)
    (iterations, residual), seconds = timed(lambda: _cg(problem, M, columns))
    report.at_most(f"CG iterations, for {columns} right-hand sides", iterations, 8)
    report.at_most("residual", residual, _RESIDUAL)
    report.note("seconds for them", seconds)


def interface(report: Report, N: int = 256, columns: int = 100, rtol: float = 1e-3) -> None:
    """A preconditioner for the square root of the Laplacian on a grid of 256²."""
    _precondition(report, laplacian_power(N, 1 / 2), columns, rtol)


def slab(
    report: Report, N: int = 128, depth: int = 17, columns: int = 100, rtol: float = 1e-3
) -> None:
    """The same for a true Schur complement, of a 128 x 128 x 17 grid with a rough coefficient."""
    problem, seconds = timed(lambda: rough_slab(N, depth))
    report.note("seconds for the sparse LU", seconds)
    _precondition(report, problem, columns, rtol)


def cube_products(report: Report, sides: Sequence[int] = (12, 16, 24), rtol: float = 1e-4) -> None:
    """The inverse of the Laplacian on grids that fill a cube, at rtol 1e-4, in fresh processes."""
    report.line("       n  products  seconds   outside  kB a row  peak GB     error  ranks")
    for N in sides:
        try:
            run = alone(_h2, green_function, (N, 3), rtol)
        except (olr.ToleranceError, MemoryError) as error:
            report.line(f"{N**3:>8}  refused: {error}")
            break
        report.line(
            f"{run.n:>8}{run.products:>10}{run.seconds:>9.1f}{run.outside:>10.1f}"
            f"{run.kb_a_row:>10.2f}{run.peak / 1e9:>9.2f}{run.error:>10.1e}  {run.ranks}"
        )


def plane_crossover(
    report: Report, sides: Sequence[int] = (32, 48, 64, 96, 128), rtol: float = 1e-6
) -> None:
    """Where `h2` overtakes `hss` from products, on grids in the plane, at rtol 1e-6."""

    def figures(problem: Problem, compress: Callable[..., Any]) -> Figures:
        _, run = _compress(problem, compress, rtol=rtol, max_products=2 * problem.n)
        cost = {"products": run.products, "seconds": run.outside, "kB a row": run.kb_a_row}
        return cost | {"error": run.error}

    for name, make in (("logarithmic kernel", logarithm), ("inverse Laplacian", green_function)):
        report.line(f"The {name}, with the seconds outside the operator:")
        rows = {N * N: (figures(make(N), olr.h2), figures(make(N), olr.hss)) for N in sides}
        overtaking(report, rows)


CASES = {
    case.__name__: case
    for case in (log, green, log_times, interface, slab, cube_products, plane_crossover)
}
