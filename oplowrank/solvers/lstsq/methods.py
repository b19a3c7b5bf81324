"""The methods of `lstsq`, and the order in which "auto" tries them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from oplowrank.checks.norms import norm
from oplowrank.core.operator.base import LinearOperator
from oplowrank.core.validation import as_rtol
from oplowrank.lowrank.algorithms import shabat
from oplowrank.lowrank.factorizations import lu
from oplowrank.numerics.dense import Array, eps
from oplowrank.numerics.memory import fits
from oplowrank.solvers.columns import column_norms
from oplowrank.solvers.lstsq.damping import as_tall, as_wide
from oplowrank.solvers.lstsq.embedding import default_size, embed, needed_bytes
from oplowrank.solvers.lstsq.graded import graded_bytes, solve_graded
from oplowrank.solvers.lstsq.iterative import solve_iteratively
from oplowrank.solvers.lstsq.problem import ROUNDING, Fit, Problem, tolerable_growth
from oplowrank.solvers.lstsq.refinement import Refinement
from oplowrank.solvers.lstsq.scaling import (
    UNEVEN,
    column_lengths,
    equilibrate,
    hides_entries,
    row_lengths,
    spread,
)

# The lesser dimension beyond which factoring a sketch is slow enough to try LSQR first.
LARGE_SPARSE = 200
LARGE_FUNCTION = 2000
_QUICK = 1e9  # m n² up to which a dense factorization is worth its time for even one more digit
_STEPS_PER_UNKNOWN, _EXTRA_STEPS = 10, 100  # LSQR would need only n steps without rounding
_NOISY = "If the products are noisy, raise rtol and rcond"


def by_default(problem: Problem) -> Fit:
    """A sketch for an array or a small A. Otherwise LSQR, and a sketch only if that falls short."""
    stored, (n, m) = problem.A.stored(), sorted(problem.A.shape)
    large = LARGE_SPARSE if sp.issparse(stored) else LARGE_FUNCTION
    if isinstance(stored, np.ndarray) or n <= large:
        return by_sketch(problem)
    can_sketch = fits(needed_bytes(default_size(m, n), n, problem.B.dtype))
    budget = _step_limit(problem)
    if can_sketch and not sp.issparse(stored):  # as many products as the sketch would take
        budget = n // (2 * problem.B.shape[1])
    attempt = solve_iteratively(tall := as_tall(problem), budget, may_factor=True)
    fit = attempt.fit
    if not can_sketch or (attempt.is_final(problem) and (fit.shortest or n > LARGE_FUNCTION)):
        return _unless_stiff(tall, fit, attempt.stiffness)
    return by_sketch(problem.after(fit)).after(fit)


def by_lsqr(problem: Problem) -> Fit:
    attempt = solve_iteratively(tall := as_tall(problem), _step_limit(problem), may_factor=False)
    return _unless_stiff(tall, attempt.fit, attempt.stiffness)


def _step_limit(problem: Problem) -> float:
    """The most iterations for one solve by LSQR."""
    default = _STEPS_PER_UNKNOWN * min(problem.A.shape) + _EXTRA_STEPS
    return default if problem.maxiter == math.inf else problem.maxiter


def _unless_stiff(problem: Problem, fit: Fit, stiffness: float) -> Fit:
    """Refuse a fit that holds the light rows to less than half of the digits that were asked."""
    if fit.fault or stiffness <= UNEVEN:
        return fit
    growth = fit.error_growth(stiffness, column_lengths(problem.A, problem.rng))
    if growth * max(fit.backward_error.max(), eps(problem.A.dtype)) <= math.sqrt(problem.goal):
        return fit
    return fit._replace(
        fault=f"lstsq did not converge: some rows of A outweigh others by {stiffness:.0e} "
        "or more, and x depends on the light ones, which this method cannot resolve. Bring the "
        "weights closer, or pass A as a stored matrix, with the default method and rtol"
    )


def by_sketch(
    problem: Problem,
    refine: bool = True,
    sketch: Any = None,
    size: int | None = None,
    rcond: float | None = None,
) -> Fit:
    """Sketch-and-precondition or sketch-and-solve, unless a sketch would lose the light rows."""
    options = refine, sketch, size, rcond
    if problem.damp and problem.A.shape[0] < problem.A.shape[1]:
        fit = _by_embedding(as_wide(problem), *options)
        if fit.shortest:  # no other solution of that system is the minimizer
            return fit
    return _by_embedding(as_tall(problem), *options)


def _by_embedding(
    problem: Problem, refine: bool, sketch: Any, size: int | None, rcond: float | None
) -> Fit:
    tall = problem.A.shape[0] >= problem.A.shape[1]
    A, (n, m) = problem.A, sorted(problem.A.shape)
    T, B = (A, problem.B) if tall else (A.H, np.empty((m, 0), problem.B.dtype))
    if tall and problem.X0.any():
        B = problem.residual(problem.X0).astype(B.dtype)
    embedding, words = embed(
        T, B, "sparse_sign" if sketch is None else sketch, size, rcond, problem.rng
    )

    stiff, D = 1.0, embedding.D
    if rcond is None and (refine or embedding.rank < n):
        stiff = embedding.stiffness(problem.rng)
        if not tall and embedding.rank < n:  # then the rows of A are weights too
            stiff = max(stiff, spread(D))
    can_grade = rcond is None and fits(graded_bytes(A.shape, A.dtype))
    if can_grade and stiff > _allowed_loss(A):
        return problem.judged(solve_graded(problem), _NOISY)

    refinement = Refinement(problem, embedding)
    if not refine:
        return _sketched(problem, refinement, words)
    refinement.run(deep=not can_grade)
    fit = refinement.fit(f"Sketch-and-precondition with refinement, from {words}")
    if can_grade and tall and fit.iterations < problem.maxiter and _wrong_units(problem, fit, D):
        return problem.judged(solve_graded(problem), _NOISY).after(fit)
    return _unless_stiff(problem, problem.judged(fit, _NOISY), stiff)


def _allowed_loss(A: LinearOperator) -> float:
    """The factor in accuracy that may be lost before all of A is factored."""
    return UNEVEN if max(A.shape) * min(A.shape) ** 2 <= _QUICK else tolerable_growth(A.dtype)


def _sketched(problem: Problem, refinement: Refinement, words: str) -> Fit:
    fit = refinement.fit(f"Sketch-and-solve, with {words}")
    distorted = column_norms(refinement.C) > 2 * refinement.residual  # so ‖A P‖ > 2
    if np.any(distorted & (refinement.error > problem.goal)):
        return fit._replace(
            fault="the sketch distorts A too much for a residual near the least: raise "
            "sketch_size, or use the default sketch or method"
        )
    return fit


def _wrong_units(problem: Problem, fit: Fit, D: Array) -> bool:
    """Whether the columns owe their lengths D to heavy rows, in a way that may have harmed x."""
    A, allowed = problem.A, _allowed_loss(problem.A)
    if spread(D) <= allowed:
        return False
    suspect = not fit.shortest or hides_entries(fit.X, D)
    if not suspect and spread(row_lengths(A, 1 / D, problem.rng)) <= allowed:
        return False
    # Products alone show too little of A to tell.
    return A.stored() is None or spread(equilibrate(problem)[1] / D) > allowed


def by_lu(problem: Problem, rank: int | None, sketch: Any, rcond: float | None) -> Fit:
    """Shabat et al., Algorithm 4.3. Step 1 takes our default LU, and not their Algorithm 4.1."""
    A, B = problem.A, problem.B
    options: dict[str, Any] = {} if sketch is None else {"sketch": sketch}
    if rank is None or rcond is not None:
        options["rtol"] = as_rtol(rcond, A.dtype)
    F = lu(A, rank, rng=problem.rng, **options)
    k, X = F.rank, np.zeros((A.shape[1], B.shape[1]), B.dtype)
    if k:  # the columns of L beyond the true rank are rounding
        factors = shabat.Factors(F.row_perm, F.col_perm, F.L, F.U)
        X = shabat.least_squares(factors, B, ROUNDING * eps(F.dtype))
    error = F.error / max(norm(F, rng=problem.rng), F.error) if F.error else 0.0
    history = column_norms(problem.residual(X))[None]
    return Fit(X, history, np.full(B.shape[1], error), f"Randomized LU of rank {k}", k)
