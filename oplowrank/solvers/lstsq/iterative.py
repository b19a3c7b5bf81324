"""How `lstsq` treats an A that it keeps sparse, or as a function."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from oplowrank.numerics.dense import Array, double, eps
from oplowrank.preconditioners._magnitudes import nonzero
from oplowrank.solvers.columns import column_norms
from oplowrank.solvers.lstsq.damping import undamped
from oplowrank.solvers.lstsq.lsqr import Lsqr
from oplowrank.solvers.lstsq.null_space import NullSpace, find_null_space, nearest, shortened
from oplowrank.solvers.lstsq.problem import Fit, Problem, tolerable_growth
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
from oplowrank.solvers.lstsq.sparse_factor import factoring_cost, solve_augmented

_EQUAL = 8  # scaling columns within this factor saves less than the search for a null space costs
_FIRST_STEPS = 100  # of LSQR, before the cost of a factorization is even estimated
_STEP_COST = 50  # operations of a factorization's bound that take as long as one entry in a step


class Attempt(NamedTuple):
    """A fit, and what was learned of A on the way."""

    fit: Fit
    stiffness: float = 1.0  # the share of the condition number that is due to the rows' weights
    null: NullSpace | None = None

    def is_final(self, problem: Problem) -> bool:
        """Whether the fit is accurate in every row, or has used up the user's iterations."""
        loss = self.stiffness**2  # as with the condition number, where a residual is left
        accurate = not self.fit.fault and loss <= max(tolerable_growth(problem.A.dtype), UNEVEN**2)
        return accurate or self.fit.iterations >= problem.maxiter


def solve_iteratively(problem: Problem, budget: float, may_factor: bool) -> Attempt:
    """LSQR gets `budget` iterations for each solve, unless a sparse factorization comes sooner.

    Where the rows differ much in size, it tries them at one size, and then the augmented system.
    """
    A, rng = problem.A, problem.rng
    lengths = column_lengths(A, rng)
    row_spread, plain = _row_spread(problem, as_units(lengths)), None
    if row_spread <= tolerable_growth(A.dtype):
        thorough = row_spread > UNEVEN and problem.rtol is None
        plain = _solve(problem, lengths, budget, may_factor, thorough=thorough)
        plain = _with_hidden_weights(problem, plain, as_units(lengths))
        if plain.is_final(problem) or (plain.fit.fault and row_spread <= UNEVEN):
            return plain
        problem = problem.after(plain.fit)

    # Equations that can all be met have the same solution under any weights.
    rows, D = equilibrate(problem)
    scaled, B = Scaled(A, rows, np.ones(len(D)), A.dtype), problem.B / rows[:, None]
    even = dataclasses.replace(problem, A=scaled, B=B, rtol=None, damp=0.0)
    unweighted = _solve(
        even, column_lengths(scaled, rng), budget, may_factor, thorough=True, needs_null=True
    )
    fit = unweighted.fit
    if not fit.fault and is_consistent(even, fit.X, D).all():
        history = np.tile(column_norms(problem.B), (len(fit.history), 1))
        history[-1] = column_norms(problem.residual(fit.X))
        fit = fit._replace(history=history)
        return Attempt(fit.after(plain.fit) if plain else fit)

    if (attempt := plain) is None:
        attempt = _solve(problem, lengths, budget, may_factor, weighted=True)
        attempt = _with_hidden_weights(problem, attempt, as_units(lengths))
    if may_factor and not attempt.is_final(problem):
        direct = _by_augmented_system(problem, rows, unweighted.null, lengths)
        return Attempt(direct) if direct else attempt
    return attempt


def _scales_columns(problem: Problem, D: Array) -> bool:
    """Without scaling, LSQR finds the nearest minimizer by itself, which a wide A always needs."""
    m, n = problem.A.shape
    damped_wide = problem.damp and m < 2 * n
    return m >= n and spread(D) > (tolerable_growth(problem.A.dtype) if damped_wide else _EQUAL)


def _row_spread(problem: Problem, D: Array) -> float:
    """That of the rows' lengths, with columns of one length and as LSQR will see them."""
    A = undamped(problem).A  # the rows of the damping are no weights: see `_is_unique`
    scaled = spread(row_lengths(A, 1 / D, problem.rng))
    if _scales_columns(problem, D) or spread(D) <= _EQUAL:
        return scaled
    return max(scaled, spread(row_lengths(A, np.ones(len(D)), problem.rng)))


def _with_hidden_weights(problem: Problem, attempt: Attempt, D: Array) -> Attempt:
    """Light rows can look like the rest once the columns that only they meet are scaled up.

    A D⁻¹ is then ill-conditioned, or has null vectors so uneven that their small entries are lost.
    """
    fit, null = attempt.fit, attempt.null
    if fit.fault or null is None or (fit.shortest and not hides_entries(fit.X, D)):
        return attempt
    if problem.damp:
        problem, D = undamped(problem), null.D
    m, n = problem.A.shape
    if m < n or (not null.basis.size and null.condition(problem.A) <= UNEVEN):
        return attempt
    return attempt._replace(stiffness=max(attempt.stiffness, spread(equilibrate(problem)[1] / D)))


def _by_augmented_system(
    problem: Problem, rows: Array, null: NullSpace | None, lengths: Array
) -> Fit | None:
    M = problem.A.stored()
    if null is None or not null.complete or not sp.issparse(M) or factoring_cost(M) == math.inf:
        return None
    used = np.flatnonzero(lengths)
    X, part = problem.X0.astype(double(problem.B.dtype)), problem.A[:, used]
    reduced = dataclasses.replace(problem, A=part, X0=problem.X0[used])
    if (found := solve_augmented(reduced, rows, null.D[used], null.basis[used])) is None:
        return None
    X[used] = found
    short = shortened(problem, X, null)
    words = "Sparse LU of the augmented system, as the rows of A differ widely in size"
    rank = len(used) - null.basis.shape[1]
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
    scaled = _scales_columns(problem, D)
    units = D if scaled else np.full(n, D.max())
    solver, fit = _converge(problem, units, D, budget, may_factor, thorough)
    if not scaled and spread(D) > UNEVEN:
        if fit.fault and fit.iterations < problem.maxiter:
            solver, second = _converge(problem.after(fit), D, D, budget, may_factor, thorough)
            fit, scaled = second.after(fit)._replace(shortest=m >= n), m >= n
        elif _rests_on_short_columns(problem, fit.X, D):
            fit = fit._replace(shortest=False)
    if fit.fault:
        return Attempt(fit)

    # Scaled columns give X a part in the null space of A, and so does a factor of the damping.
    drifted = (scaled or (problem.damp and solver.factor)) and not _is_unique(problem, fit, D)
    if not (drifted or weighted or needs_null or (solver.factor and not problem.damp)):
        return Attempt(fit)
    finder = solver
    if problem.damp and drifted:
        lengths = column_lengths(undamped(problem).A, problem.rng)
        finder = Lsqr(undamped(problem), as_units(lengths))
        finder = (solver.factor and finder.factored()) or finder
    null, stiff = find_null_space(finder, lengths > 0, budget), 1.0
    if weighted:
        # A function's products can hide its weights, so its damping counts among the light rows.
        A = problem.A if problem.A.stored() is None else finder.problem.A
        stiff = stiffness(A, null.D, [*null.weak, null.basis], problem.rng)
    if null.complete:
        fit = fit._replace(rank=int(np.count_nonzero(lengths)) - null.basis.shape[1])
    return Attempt(nearest(solver, fit, null, budget) if drifted else fit, stiff, null)


def _is_unique(problem: Problem, fit: Fit, D: Array) -> bool:
    """Whether the damping fixes the part of X in the null space of A to half of the digits."""
    growth = fit.error_growth(float(D.max()) / problem.damp, D) if problem.damp else math.inf
    return growth <= 1 / math.sqrt(eps(problem.A.dtype))


def _rests_on_short_columns(problem: Problem, X: Array, D: Array) -> bool:
    """Whether short columns make X so long that its rounding spoils the entries for long ones."""
    bound = tolerable_growth(problem.A.dtype)
    if spread(D) <= bound:
        return False
    start = nonzero(column_norms(problem.residual(problem.X0)))
    return bool(np.any(D.max() * column_norms(X - problem.X0) / bound > start))


def _converge(
    problem: Problem, D: Array, lengths: Array, budget: float, may_factor: bool, thorough: bool
) -> tuple[Lsqr, Fit]:
    """LSQR alone for about as long as a factorization would take, and then with that."""
    solver, limit = Lsqr(problem, D), min(budget, problem.maxiter)
    if not (may_factor and sp.issparse(M := problem.A.stored())):
        return solver, solver.fit(problem.X0, limit, lengths, thorough)
    fit = solver.fit(problem.X0, min(_FIRST_STEPS, limit), lengths, thorough)
    if fit.fault is None or fit.iterations >= problem.maxiter:
        return solver, fit
    cost = factoring_cost(M if M.shape[0] >= M.shape[1] else M.T)
    steps = min(cost / (_STEP_COST * (M.nnz + sum(M.shape)) * problem.B.shape[1]), limit)
    if steps > 2 * fit.iterations:
        fit = solver.fit(fit.X, min(steps, limit - fit.iterations), lengths, thorough).after(fit)
    if fit.fault is None or fit.iterations >= problem.maxiter or cost == math.inf:
        return solver, fit
    if (factored := solver.factored()) is None:
        return solver, fit
    fit = factored.fit(fit.X, min(budget, problem.maxiter - fit.iterations), lengths).after(fit)
    return factored, problem.judged(fit, "A is too ill-conditioned: raise rtol, or set damp")
