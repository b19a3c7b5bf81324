"""How `lstsq` treats an A that it keeps sparse, or as a function."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from oplowrank.numerics.dense import Array, double, eps
from oplowrank.solvers.columns import column_norms
from oplowrank.solvers.lstsq.lsqr import Lsqr, shortened
from oplowrank.solvers.lstsq.problem import Fit, Problem, tolerable_growth, tolerable_loss
from oplowrank.solvers.lstsq.scaling import (
    UNEVEN,
    Scaled,
    as_units,
    column_lengths,
    equilibrate,
    hides_entries,
    is_consistent,
    row_lengths,
    spread,
    stiffness,
)
from oplowrank.solvers.lstsq.sparse_factor import NormalFactor, factoring_cost, solve_augmented

_EQUAL = 8  # scaling columns that are within this factor saves too little to pay for a probe
_NULL_VECTORS = 8  # that are sought by LSQR, at the price of a solve each
_FIRST_STEPS = 100  # of LSQR, before the cost of a factorization is even estimated
_STEP_COST = 50  # operations of a factorization's bound that take as long as one entry in a step


class Attempt(NamedTuple):
    """A fit, and what was learned of A on the way."""

    fit: Fit
    stiffness: float = 1.0
    null: Array | None = None  # for A D⁻¹, apart from its empty columns; None if it is not known
    D: Array | None = None

    def settles(self, problem: Problem) -> bool:
        """Whether the fit is accurate in every row, or has used up the user's iterations."""
        loss = self.stiffness**2  # as with the condition number, where a residual is left
        accurate = not self.fit.fault and loss <= max(tolerable_growth(problem.A.dtype), UNEVEN**2)
        return accurate or self.fit.iterations >= problem.maxiter


def solve_iteratively(problem: Problem, budget: float, may_factor: bool) -> Attempt:
    """LSQR gets `budget` iterations for each solve, unless a sparse factorization comes sooner."""
    A, rng = problem.A, problem.rng
    lengths = column_lengths(A, rng)
    unevenness, plain = _unevenness(problem, as_units(lengths)), None
    if unevenness <= tolerable_growth(A.dtype):
        thorough = unevenness > UNEVEN and problem.rtol is None
        plain = _solve(problem, lengths, budget, may_factor, thorough=thorough)
        plain = _with_hidden_weights(problem, plain, as_units(lengths))
        if plain.settles(problem) or (plain.fit.fault and unevenness <= UNEVEN):
            return plain
        problem = problem.after(plain.fit)

    # Equations that can all be met have the same solution under any weights.
    rows, D = equilibrate(problem)
    scaled, B = Scaled(A, rows, np.ones(len(D)), A.dtype), problem.B / rows[:, None]
    even = dataclasses.replace(problem, A=scaled, B=B, rtol=None, damp=0.0)
    first = _solve(
        even, column_lengths(scaled, rng), budget, may_factor, thorough=True, needs_null=True
    )
    if not first.fit.fault and is_consistent(even, first.fit.X, D).all():
        history = np.tile(column_norms(problem.B), (len(first.fit.history), 1))
        history[-1] = column_norms(problem.residual(first.fit.X))
        fit = first.fit._replace(history=history)
        return Attempt(fit.after(plain.fit) if plain else fit)
    attempt = plain or _solve(problem, lengths, budget, may_factor, weighted=True)
    if may_factor and not attempt.settles(problem):
        direct = _by_augmented_system(problem, rows, first, lengths)
        return Attempt(direct) if direct else attempt
    return attempt


def _scales_columns(problem: Problem, D: Array) -> bool:
    """Without scaling, LSQR finds the nearest minimizer by itself, which a wide A always needs."""
    m, n = problem.A.shape
    damped_wide = problem.damp and m < 2 * n
    return m >= n and spread(D) > (tolerable_growth(problem.A.dtype) if damped_wide else _EQUAL)


def _unevenness(problem: Problem, D: Array) -> float:
    """The spread of the rows' lengths, with columns of one length and as LSQR will see them."""
    A, (m, n) = problem.A, problem.A.shape
    rows = row_lengths(A, 1 / D, problem.rng)
    if _scales_columns(problem, D):
        return spread(rows)
    own = slice(m - n if problem.damp else m)  # unscaled, LSQR treats weak damping correctly
    unscaled = row_lengths(A, np.ones(n), problem.rng) if spread(D) > _EQUAL else rows
    return max(spread(rows[own]), spread(unscaled[own]))


def _with_hidden_weights(problem: Problem, attempt: Attempt, D: Array) -> Attempt:
    """Light rows can look like the rest once the columns that only they meet are scaled up.

    The null vectors are then so uneven that their small entries are lost.
    """
    fit, null = attempt.fit, attempt.null
    if fit.fault or null is None or not null.size or (fit.shortest and not hides_entries(fit.X, D)):
        return attempt
    return attempt._replace(stiffness=spread(equilibrate(problem)[1] / D))


def _by_augmented_system(
    problem: Problem, rows: Array, even: Attempt, lengths: Array
) -> Fit | None:
    M, D, null = problem.A.stored(), even.D, even.null
    if D is None or null is None or not sp.issparse(M) or factoring_cost(M) == math.inf:
        return None
    used = np.flatnonzero(lengths)
    X, part = problem.X0.astype(double(problem.B.dtype)), problem.A[:, used]
    reduced = dataclasses.replace(problem, A=part, X0=problem.X0[used])
    if (found := solve_augmented(reduced, rows, D[used], null[used])) is None:
        return None
    X[used] = found
    short = shortened(problem, X, D, null)
    words = "Sparse LU of the augmented system, as the rows of A differ widely in size"
    rank = len(used) - null.shape[1]
    fit = problem.direct_fit(X if short is None else short, as_units(lengths), words, rank)
    return fit._replace(shortest=short is not None)


def _solve(
    problem: Problem,
    lengths: Array,
    budget: float,
    may_factor: bool,
    *,
    thorough: bool = False,
    needs_null: bool = False,
    weighted: bool = False,
) -> Attempt:
    """The minimizer nearest to X0.

    `thorough` asks for a second round of LSQR, `needs_null` for the null space even if X does not
    need it, and `weighted` for the stiffness, as the rows differ in size.
    """
    (m, n), D = problem.A.shape, as_units(lengths)
    uniform = np.full(n, D.max())
    scaled = _scales_columns(problem, D)
    solver, fit = _converge(problem, D if scaled else uniform, D, budget, may_factor, thorough)
    if fit.fault and not scaled and spread(D) > UNEVEN and fit.iterations < problem.maxiter:
        solver, second = _converge(problem.after(fit), D, D, budget, may_factor, thorough)
        fit, scaled = second.after(fit)._replace(shortest=m >= n), m >= n
    unique = problem.damp > math.sqrt(eps(problem.A.dtype)) * D.max()
    if fit.fault or not (weighted or needs_null or solver.factor or (scaled and not unique)):
        return Attempt(fit)

    null, weak = _null_space(solver, lengths > 0, budget)
    stiff = stiffness(problem.A, solver.D, weak, problem.rng) if weighted else 1.0
    if null is not None:
        fit = fit._replace(rank=int(np.count_nonzero(lengths)) - null.shape[1])
    if scaled and (null is None or null.size):
        fit = (
            _nearest(solver, fit, null)
            if null is not None
            else _unscaled(solver, fit, weak[-1], budget)
        )
    return Attempt(fit, stiff, null, solver.D)


def _converge(
    problem: Problem, D: Array, lengths: Array, budget: float, may_factor: bool, thorough: bool
) -> tuple[Lsqr, Fit]:
    """LSQR alone for about as long as a factorization would take, and then with that."""
    solver, limit = Lsqr(problem, D), min(budget, problem.maxiter)
    if not (may_factor and sp.issparse(problem.A.stored())):
        return solver, solver.fit(problem.X0, limit, lengths, thorough)
    fit = solver.fit(problem.X0, min(_FIRST_STEPS, limit), lengths, thorough)
    if fit.fault is None or fit.iterations >= problem.maxiter:
        return solver, fit
    T = solver.T.stored()
    T = T if T.shape[0] >= T.shape[1] else T.conj().T
    cost = factoring_cost(T)
    steps = min(cost / (_STEP_COST * (T.nnz + sum(T.shape)) * problem.B.shape[1]), limit)
    if steps > 2 * fit.iterations:
        fit = solver.fit(fit.X, min(steps, limit - fit.iterations), lengths, thorough).after(fit)
    if fit.fault is None or fit.iterations >= problem.maxiter or cost == math.inf:
        return solver, fit
    factor = NormalFactor(T, solver.rounding, problem.rng)
    if factor.null is None:
        return solver, fit
    solver, limit = Lsqr(problem, D, factor), min(budget, problem.maxiter - fit.iterations)
    second = solver.fit(fit.X, limit, lengths).after(fit)
    return solver, problem.judged(second, "A is too ill-conditioned: raise rtol, or set damp")


def _null_space(solver: Lsqr, used: Array, budget: float) -> tuple[Array | None, list[Array]]:
    """That of A D⁻¹ in the `used` columns, if all of it is found, and blocks of directions that
    A D⁻¹ shrinks the most. The last block holds the null vectors that were found.
    """
    (m, n), P, rng = solver.T.shape, solver.factor, solver.problem.rng
    if P is not None and P.null is not None and m >= n:
        null = P.null
        if not used.all():
            U, s, _ = np.linalg.svd(used[:, None] * null, full_matrices=False)
            null = used[:, None] * U[:, s > 0.5]
        return null, [P @ rng.standard_normal((n, 2)), null]
    null = np.zeros((n, 0), solver.dtype)
    for _ in range(_NULL_VECTORS + 1 if m >= n else 1):
        left, is_null = solver.probe(null, used, budget)
        if not is_null:
            return None if is_null is None else null, [*left, null]
        null = np.column_stack([null, left[-1]])
    return None, [null]


def _unscaled(solver: Lsqr, fit: Fit, found: Array, budget: float) -> Fit:
    """Solve again, with one scale for all the columns that take part in the null space.

    Any random null vector, such as those `found`, shows which they are.
    """
    problem, D = solver.problem, solver.D
    free = np.abs(found).max(axis=1, initial=0) > tolerable_loss(problem.A.dtype)
    free = free if free.any() else ~free
    if spread(D[free]) <= tolerable_growth(problem.A.dtype):
        again = Lsqr(problem, np.where(free, D[free].max(), D))
        second = again.fit(problem.X0, min(budget, problem.maxiter - fit.iterations), D)
        if not second.fault:
            return second.after(fit)
    return fit._replace(shortest=False)


def _nearest(solver: Lsqr, fit: Fit, null: Array) -> Fit:
    """Move a minimizer to the one that is nearest to X0, if that leaves the fit as good."""
    problem, D = solver.problem, solver.D
    if (X := shortened(problem, fit.X, D, null)) is not None:
        R = problem.residual(X)
        error = solver.backward_error(X, R, D, fit.backward_error)
        if error.max() <= max(problem.goal, tolerable_loss(problem.A.dtype)):
            return fit._replace(X=X, history=np.vstack([fit.history[:-1], column_norms(R)]))
    return fit._replace(shortest=False)
