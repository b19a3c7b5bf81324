"""A survey of `solve`: the units of the rows and of the unknowns must not change its answer.

A trial takes a system, in one of five forms, and scales it. Its error is the worse of those in the
new and in the old units, against SuperLU on the unscaled system.
"""

import functools
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import oplowrank as olr
from benchmarks import elements
from benchmarks.report import Report

TRIALS = 1000
_PATIENCE = 1000  # iterations for a large function, which saves time and adds to the refusals
TOLERANCE = 1e-8  # the default
# The cells along a side: two small meshes, and then one for each kind of form that is past the size
# at which its method changes. An array is factored at once up to n = 1,062, a sparse matrix while
# that is cheap, and a function is read whole up to n = 4,096.
CELLS = {
    "poisson": (8, 18, 33, 205, 64),
    "poisson_3d": (5, 7, 10, 20, 16),
    "convection": (8, 18, 33, 205, 64),
    "elasticity": (6, 12, 23, 100, 45),
    "stokes": (4, 6, 11, 44, 22),
    "plate": (5, 9, 17, 66, 33),
}
SIZES = (0.55, 0.33, 0.12)  # the share of the trials that each takes
PUBLIC = ("bcsstk03", "bcsstk14", "nos2", "494_bus", "mhd1280b", "Journals")
PUBLIC += ("west0479", "young1c", "plskz362")
FORMS = ("sparse", "dense", "function", "function without flags", "function without an adjoint")


class Problem(NamedTuple):
    A: Any
    b: np.ndarray
    fields: np.ndarray
    x: np.ndarray


class Outcome(NamedTuple):
    what: str
    error: float  # infinite if it raised
    unscaled: float  # the error on the same problem, in the same form
    rounding: float  # how far x moves when the entries are rounded as scaling rounds them
    stored: bool
    products: int

    @property
    def is_worse(self) -> bool:
        """Whether it converged with over 100 times the unscaled error, and not just by rounding."""
        return 100 * max(self.unscaled, self.rounding) < self.error < np.inf

    @property
    def wrong(self) -> bool:
        """The same, where an unscaled error counts as no less than the tolerance. A smaller one is
        luck, or comes from a direct method. An unscaled refusal counts as the tolerance too.
        """
        unscaled = max(self.unscaled, TOLERANCE) if self.unscaled < np.inf else TOLERANCE
        return 100 * max(unscaled, self.rounding) < self.error < np.inf


def _error(x: np.ndarray, truth: np.ndarray) -> float:
    return float(np.linalg.norm(x - truth) / np.linalg.norm(truth))


def _truth(A: Any, b: np.ndarray) -> np.ndarray:
    """SuperLU on rows of one size, refined with residuals in extended precision."""
    rows = 1 / abs(A).sum(axis=1)
    lu, x = splu(sp.csc_array(A * rows[:, None])), np.zeros_like(b)
    wide = np.promote_types(b.dtype, np.longdouble)
    for _ in range(3):
        x = x + lu.solve(rows * (b - A.astype(wide) @ x.astype(wide)).astype(b.dtype))
    return x


def _public(name: str) -> Path:
    return Path(os.environ.get("OPLOWRANK_DATA", ""), f"{name}.mtx")


@functools.cache
def problem(name: str, cells: int, boundary: str) -> Problem:
    if name in CELLS:
        A, b, fields = getattr(elements, name)(cells).system(boundary)
    else:
        A = sp.csr_array(1.0 * scipy.io.mmread(_public(name), spmatrix=False))
        n = A.shape[0]
        b, fields = A @ np.random.default_rng(0).standard_normal(n), np.arange(n) > n / 3
    return Problem(A, b, fields.astype(int), _truth(A, b))


@functools.cache
def _rounding(*key: Any) -> float:
    A, b, _, x = problem(*key)
    B = A.copy()
    B.data *= 1 + np.finfo(float).eps * np.random.default_rng(0).integers(-1, 2, A.nnz)
    return _error(_truth(B, b), x)


def _in_form(A: Any, form: str) -> Any:
    if form in ("sparse", "dense"):
        return A.toarray() if form == "dense" else A
    hermitian = form == "function" and olr.aslinearoperator(A).hermitian
    adjoint = None if hermitian or "adjoint" in form else sp.csr_array(A.conj().T).dot
    return olr.from_function(
        A.shape, matmat=A.dot, rmatmat=adjoint, dtype=A.dtype, hermitian=hermitian
    )


def _solved(A: Any, b: np.ndarray, form: str, seed: int) -> tuple[np.ndarray | None, int]:
    limit = None if form in ("sparse", "dense") or len(b) < 3000 else _PATIENCE
    try:
        solution = olr.solve(_in_form(A, form), b, maxiter=limit, rng=seed)
    except olr.ConvergenceError as error:
        return None, error.solution.products
    return solution.x, solution.products


@functools.cache
def _unscaled(form: str, *key: Any) -> float:
    A, b, _, truth = problem(*key)
    x, _ = _solved(A, b, form, 0)
    return np.inf if x is None else _error(x, truth)


def _units(rng: np.random.Generator, fields: np.ndarray, pattern: str, decades: int) -> np.ndarray:
    n = len(fields)
    if pattern == "by field":
        return 10.0 ** (rng.choice([-1, 1]) * decades * (2 * fields - 1))
    exponents = rng.uniform(-decades, decades, n)
    return 10.0 ** (exponents if pattern == "at random" else exponents * (rng.random(n) < 0.05))


def trial(seed: int, largest: int = 2, public: bool = True) -> Outcome:
    """`largest` is the last of the sizes that it may take, and `public` allows those matrices."""
    rng = np.random.default_rng([seed, 13])
    name, cells, boundary, form = str(rng.choice(PUBLIC)), 0, "", str(rng.choice(FORMS))
    if rng.random() < 0.85 or not (public and _public(name).exists()):
        name, size = str(rng.choice(list(CELLS))), min(rng.choice(3, p=SIZES), largest)
        cells = CELLS[name][size if size < 2 else {"dense": 2, "sparse": 3}.get(form, 4)]
        boundary = str(rng.choice(["elimination", "identity", "penalty"]))
    A, b, fields, truth = problem(name, cells, boundary)
    side = rng.choice(["rows", "unknowns", "both alike", "both apart"], p=[0.3, 0.3, 0.3, 0.1])
    pattern, decades = rng.choice(["at random", "by field", "a few"]), rng.choice([1, 3, 6, 12, 12])
    left, right = (_units(rng, fields, pattern, decades) for _ in range(2))
    left = np.ones(len(b)) if side == "unknowns" else left
    right = {"rows": np.ones(len(b)), "both alike": left}.get(side, right)

    x, products = _solved(sp.csr_array(A * left[:, None] * right), left * b, form, seed)
    return Outcome(
        f"{seed}: {name} {boundary}, n = {len(b)}, {form}, {side} {pattern} by 1e±{decades}",
        np.inf if x is None else max(_error(x, truth / right), _error(x * right, truth)),
        _unscaled(form, name, cells, boundary),
        _rounding(name, cells, boundary),
        form in ("sparse", "dense"),
        products,
    )


def faults(outcomes: list[Outcome]) -> tuple[list[Outcome], list[Outcome]]:
    """The wrong answers, and the refusals of stored matrices, which SuperLU solves all of."""
    refused = [o for o in outcomes if o.stored and np.inf in (o.error, o.unscaled)]
    return [o for o in outcomes if o.wrong], refused


def systems(report: Report) -> None:
    """`solve` on finite element and public systems, whose rows or unknowns are scaled."""
    outcomes = [trial(seed) for seed in range(TRIALS)]
    wrong, refused = faults(outcomes)
    for outcome in wrong + refused:
        report.line(f"{outcome.what}: {outcome.error:.0e}, and unscaled {outcome.unscaled:.0e}")
    report.note("systems", len(outcomes))
    report.at_most("converged with over 100 times the unscaled error", len(wrong), 0)
    worse = [o.error for o in outcomes if o.is_worse]
    report.note("the same, if errors below the tolerance count too", len(worse))
    report.note("the largest error among those", max(worse, default=0))
    report.at_most("stored matrices refused", len(refused), 0)
    report.note("functions", sum(not o.stored for o in outcomes))
    report.note("functions refused", sum(not o.stored and o.error == np.inf for o in outcomes))


CASES = {"systems": systems}
