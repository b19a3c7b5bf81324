"""Units do not change a fit: seeded least-squares problems, scaled and unscaled, against LAPACK.

Trial i is a function of i alone, so `trial(i)` repeats one that failed.
"""

import csv
import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp
import skfem
from skfem.models.poisson import laplace
from threadpoolctl import threadpool_limits

import oplowrank as olr
from benchmarks.report import Report, data_file
from oplowrank.solvers.lstsq.methods import LARGE_FUNCTION, LARGE_SPARSE

TRIALS = 600
FACTOR = 100  # by which scaling may raise the error
Data = tuple[Any, np.ndarray]  # A and b


def _dummies(labels: np.ndarray) -> sp.csr_array:
    codes = np.unique(labels, return_inverse=True)[1]
    return sp.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))


def regression(m: int, levels: tuple[int, ...], redundant: bool = True) -> Data:
    """Fixed effects and three regressors. With `redundant`, every dummy, a copy and a zero."""
    rng = np.random.default_rng(m)
    Z = rng.standard_normal((m, 3))
    blocks = [np.c_[np.ones(m), Z[:, :2], np.exp(Z[:, 2])]]
    for count in levels:
        labels = np.r_[np.arange(count), rng.integers(count, size=m - count)]
        blocks.append(_dummies(rng.permutation(labels))[:, 1 - redundant :])
    if redundant:
        blocks.append(np.c_[Z[:, 0], np.zeros(m)])
    A = sp.hstack([sp.csr_array(block) for block in blocks], format="csr")
    return A, A @ rng.standard_normal(A.shape[1]) + 0.1 * rng.standard_normal(m)


def housing() -> Data | None:
    """House values on the standardized columns, an intercept, and every dummy of the location."""
    if (path := data_file("housing.csv")) is None:
        return None
    with path.open(newline="") as file:
        rows = np.array([row for row in list(csv.reader(file))[1::4] if all(row)])
    Z = rows[:, :-1].astype(float)
    Z = (Z - Z.mean(axis=0)) / Z.std(axis=0)
    return np.c_[np.ones(len(Z)), Z[:, :-1], _dummies(rows[:, -1]).toarray()], Z[:, -1]


def well1033() -> Data | None:
    if not ((path := data_file("well1033.mtx")) and (rhs := data_file("well1033_b.mtx"))):
        return None
    return scipy.io.mmread(path, spmatrix=False), scipy.io.mmread(rhs).ravel()


def surface(side: int, points: int, smoothing: float) -> Data:
    """Linear elements on side² nodes, fitted to scattered values, with a penalty on curvature."""
    rng, ticks = np.random.default_rng(side), np.linspace(0, 1, side)
    basis = skfem.Basis(skfem.MeshTri.init_tensor(ticks, ticks), skfem.ElementTriP1())
    x = rng.random((2, points))
    A = sp.csr_array(basis.probes(x))
    b = np.sin(5 * x[0]) * x[1] + 0.01 * rng.standard_normal(points)
    if not smoothing:
        return A, b
    return sp.vstack([A, smoothing * laplace.assemble(basis)]), np.r_[b, np.zeros(side**2)]


def gaussian(m: int, n: int, rank: int) -> Data:
    rng = np.random.default_rng(m)
    return rng.standard_normal((m, rank)) @ rng.standard_normal((rank, n)), rng.standard_normal(m)


QUICK: dict[str, Callable[[], Data | None]] = {
    "one-way effects": lambda: regression(1000, (40,)),
    "two-way effects, unique": lambda: regression(1000, (30, 8), redundant=False),
    "effects, factored whole": lambda: regression(150, (30, 8)),
    "effects, just small": lambda: regression(2000, (LARGE_SPARSE - 26, 20)),
    "effects, just large": lambda: regression(2000, (LARGE_SPARSE - 25, 20)),
    "small surface": lambda: surface(8, 600, 0),
    "smoothed surface": lambda: surface(15, 60, 1),
    "small wide surface": lambda: surface(12, 50, 0),
    "tall, low rank": lambda: gaussian(400, 30, 12),
    "wide": lambda: gaussian(20, 300, 20),
    "wide, low rank": lambda: gaussian(30, 300, 12),
    "square": lambda: gaussian(40, 40, 60),
}
PROBLEMS = QUICK | {
    "housing": housing,
    "well1033": well1033,
    "large effects, unique": lambda: regression(3000, (300, 30), redundant=False),
    "surface": lambda: surface(18, 3000, 0),
    "surface with gaps": lambda: surface(18, 450, 0),
    "wide surface": lambda: surface(24, 230, 0),
}
LARGE = {  # on both sides of the size at which a function is first given to LSQR
    "function, just small": lambda: regression(5000, (LARGE_FUNCTION - 6,)),
    "function, just large": lambda: regression(5000, (LARGE_FUNCTION - 5,)),
}
_LARGE_EVERY = 150  # trials: factoring a sketch of that size takes many seconds


class Truth(NamedTuple):
    A: np.ndarray
    b: np.ndarray
    x: np.ndarray  # the shortest minimizer
    rank: int
    condition: float


class Outcome(NamedTuple):
    """Errors are relative and in the unscaled units. They are NaN after a refusal."""

    what: str
    error: float
    unscaled: float
    floor: float
    rank_is_right: bool
    warned: bool  # that x is not the shortest minimizer


@functools.cache
def _truth(name: str) -> Truth | None:
    if (data := (PROBLEMS | LARGE)[name]()) is None:
        return None
    A, b = data[0].toarray() if sp.issparse(data[0]) else data[0], data[1]
    x, _, rank, s = la.lstsq(A, b, cond=1e-12)
    return Truth(A, b, x, rank, s[0] / s[rank - 1])


def _solve(A: np.ndarray, b: np.ndarray, form: str, seed: int) -> tuple[Any, bool]:
    given: Any = A if form == "dense" else sp.csr_array(A)
    if form == "function":
        given = olr.from_function(A.shape, matmat=given.dot, rmatmat=given.T.dot, dtype=A.dtype)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", olr.AccuracyWarning)
        try:
            return olr.lstsq(given, b, rng=seed), bool(caught)
        except olr.OplowrankError:
            return None, False


def trial(seed: int, quick: bool = False) -> Outcome | None:
    """None if the problem's data are missing."""
    rng = np.random.default_rng([seed, 1])
    names, form = list(QUICK if quick else PROBLEMS), rng.choice(["dense", "sparse", "function"])
    name = names[seed % len(names)]
    if not quick and seed % _LARGE_EVERY == _LARGE_EVERY - 1:
        name, form = list(LARGE)[seed // _LARGE_EVERY % 2], "function"
    if (truth := _truth(name)) is None:
        return None
    (m, n), A = truth.A.shape, truth.A
    single = rng.random() < 0.25 and truth.condition < 1e3
    dtype, decades = np.float32 if single else np.float64, rng.choice([2, 6, 12, 12])
    sides = rng.choice(["columns", "columns", "rows", "both"] if name not in LARGE else ["columns"])
    pattern = rng.choice(["all", "few"])

    def units(count: int, scaled: bool) -> np.ndarray:
        exponents = rng.uniform(-decades, decades, count)
        if pattern == "few":
            exponents = rng.choice([-decades, decades]) * (rng.random(count) < 0.1)
        return 10.0 ** (scaled * exponents)

    rows, columns = units(m, sides != "columns"), units(n, sides != "rows")
    b = truth.b if sides == "columns" else A @ truth.x  # only then do the rows' units not matter
    # Other units make another minimizer the shortest, so that only the fits can be compared.
    by_fit = truth.rank < n and sides != "rows"

    def error(solution: Any, columns: Any) -> float:
        if solution is None:
            return np.nan
        difference = solution.x * columns - truth.x
        if by_fit:
            return float(la.norm(A @ difference) / la.norm(A @ truth.x))
        return float(la.norm(difference) / la.norm(truth.x))

    plain, _ = _solve(A.astype(dtype), b.astype(dtype), form, seed)
    scaled = (rows[:, None] * A * columns).astype(dtype)
    found, warned = _solve(scaled, (rows * b).astype(dtype), form, seed)
    # An unscaled error can be small by luck. Rounding the scaled entries moves x by up to eps
    # times the condition number, and the shortest minimizer may need terms that cancel.
    floor = float(np.finfo(dtype).eps) * (100 if by_fit else truth.condition)
    right = found is None or found.rank in (None, truth.rank)
    what = f"trial {seed}: {name}, {form}, {dtype.__name__}, {pattern} {sides} by 1e{decades}"
    return Outcome(what, error(found, columns), error(plain, 1), floor, right, warned)


def faults(outcomes: list[Outcome]) -> list[Outcome]:
    """Those that converged to too large an error, or to a wrong rank."""
    return [
        o
        for o in outcomes
        if o.error > FACTOR * np.fmax(o.unscaled, o.floor) or not o.rank_is_right
    ]


def fits(report: Report) -> None:
    """600 least-squares problems in units from 1e-12 to 1e12, against the same ones unscaled."""
    with threadpool_limits(1):
        outcomes = [outcome for seed in range(TRIALS) if (outcome := trial(seed))]
    refused = [o for o in outcomes if np.isnan(o.error) or np.isnan(o.unscaled)]
    for outcome in faults(outcomes) + refused:
        print(" ", outcome)
    ratios = np.array([o.error / np.fmax(o.unscaled, o.floor) for o in outcomes])
    report.note("problems", len(outcomes))
    report.at_most("converged, but 100 times worse or of a wrong rank", len(faults(outcomes)), 0)
    report.at_most("refused, scaled or not", len(refused), 0)
    report.note("warned that x is not the shortest minimizer", sum(o.warned for o in outcomes))
    report.note("the greatest error over the unscaled one or the floor", np.nanmax(ratios))
    report.note(
        "over 100 times, without the floor", sum(o.error > FACTOR * o.unscaled for o in outcomes)
    )


CASES = {"fits": fits}
