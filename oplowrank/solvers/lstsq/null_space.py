"""The null space of a large A, and the minimizer that is nearest to X0.

LSQR on A D⁻¹ finds the minimizer with the shortest D x. That with the shortest x differs from it
by a null vector of A.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse.linalg as spla

from oplowrank.core.operator.base import LinearOperator
from oplowrank.numerics.dense import Array, ct, eps, frobenius, gaussian
from oplowrank.preconditioners._magnitudes import nonzero
from oplowrank.solvers.columns import column_norms
from oplowrank.solvers.lstsq.graded import graded_qr, spoils_fit
from oplowrank.solvers.lstsq.lsqr import Lsqr
from oplowrank.solvers.lstsq.problem import Fit, Problem, tolerable_growth, tolerable_loss
from oplowrank.solvers.lstsq.scaling import spread
from oplowrank.solvers.lstsq.sparse_factor import small_gram

_MOST_VECTORS = 8  # that are sought one by one, at the price of a solve each
_PASSES = 5  # for each: two reach rounding, unless A is ill-conditioned
_PASS_TOLERANCE = 1e-8  # half of the digits
_GRAM_STEPS = 300  # of CG on TᴴT: if it needs more, T is too ill-conditioned to be squared
_VANISHED = 1e-4  # a Gaussian vector has less in a null space once in 10,000 times
# Entries of a unit null vector count as zero below the lesser of these two.
_NOISE = 100  # over the tolerable loss
_GREATEST_NOISE = 1e-5  # which binds in single precision


class NullSpace(NamedTuple):
    """That of A D⁻¹, apart from the empty columns of A."""

    basis: Array  # orthonormal
    complete: bool
    D: Array
    weak: list[Array]  # further directions, among those that A D⁻¹ shrinks the most

    def condition(self, A: LinearOperator) -> float:
        """From below, for an A D⁻¹ of norm about one."""
        W = np.hstack(self.weak)
        return float(np.max(column_norms(W) / nonzero(column_norms(A._apply(W / self.D[:, None])))))


def find_null_space(solver: Lsqr, used: Array, budget: float) -> NullSpace:
    """From the solver's factor, or else by iteration. `used` marks the nonzero columns."""
    (m, n), P, D = solver.T.shape, solver.factor, solver.D
    if P is not None and P.null is not None and m >= n:
        basis = P.null
        if not used.all():
            U, cosines, _ = np.linalg.svd(used[:, None] * basis, full_matrices=False)
            basis = used[:, None] * U[:, cosines > 1 / 2]
        return NullSpace(basis, True, D, [P @ solver.problem.rng.standard_normal((n, 2))])
    basis, G = np.zeros((n, 0), solver.dtype), small_gram(solver.T)
    for _ in range(_MOST_VECTORS + 1 if m >= n else 1):
        iterates, is_null = _null_vector(solver, G, basis, used, budget)
        if not is_null:
            return NullSpace(basis, is_null is not None, D, iterates)
        basis = np.column_stack([basis, iterates[-1]])
    return NullSpace(basis, False, D, [])


def _null_vector(
    solver: Lsqr, G: Any, known: Array, used: Array, limit: float
) -> tuple[list[Array], bool | None]:
    """Project a random z by z - T⁺ T z, and away from the `known` null vectors. G is TᴴT or None.

    Each pass leaves a unit vector that T shrinks more than the one before. The last is a null
    vector (True), unless there is none (False) or the steps ran out (None).
    """
    T, tolerance = solver.T, max(_PASS_TOLERANCE, eps(solver.problem.A.dtype))
    z = used * gaussian(solver.problem.rng, len(used), 1, solver.dtype)[:, 0]
    iterates: list[Array] = []
    for _ in range(_PASSES):
        z = z - known @ (ct(known) @ z)
        length, image = frobenius(z), T.matvec(z)
        iterates.append(z[:, None] / (length or 1.0))
        if length < _VANISHED or frobenius(image) <= solver.rounding * length:
            return iterates, length >= _VANISHED
        failed = True
        if G is not None:
            y, failed = spla.cg(G, T.rmatvec(image), rtol=tolerance, maxiter=_GRAM_STEPS)
        if failed:
            y, steps, _ = solver.minimize(image, tolerance, eps(solver.dtype) * length, limit)
            G, limit = None, limit - steps
        z = z - y
    return iterates, None


def nearest(solver: Lsqr, fit: Fit, null: NullSpace, budget: float) -> Fit:
    """Move a minimizer to the one that is nearest to X0, if that leaves the fit as good."""
    problem = solver.problem
    if not null.complete:
        return _solved_unscaled(solver, fit, null, budget)
    if not null.basis.size:
        return fit
    if (X := shortened(problem, fit.X, null)) is not None:
        R = problem.residual(X)
        error = solver.backward_error(X, R, solver.D, fit.backward_error)
        if error.max() <= max(problem.goal, tolerable_loss(problem.A.dtype)):
            return fit._replace(X=X, history=np.vstack([fit.history[:-1], column_norms(R)]))
    return fit._replace(shortest=False)


def _solved_unscaled(solver: Lsqr, fit: Fit, null: NullSpace, budget: float) -> Fit:
    """Solve again, with one scale for all the columns that take part in the null space.

    Any random null vector shows which they are.
    """
    problem, D = solver.problem, solver.D
    dependent = np.abs(null.basis).max(axis=1, initial=0) > tolerable_loss(problem.A.dtype)
    if not dependent.any():  # no null vector was found, so any column may be
        dependent[:] = True
    if spread(D[dependent]) <= tolerable_growth(problem.A.dtype):
        again = Lsqr(problem, np.where(dependent, D[dependent].max(), D))
        second = again.fit(problem.X0, min(budget, problem.maxiter - fit.iterations), D)
        if not second.fault:
            return second.after(fit)
    return fit._replace(shortest=False)


def shortened(problem: Problem, X: Array, null: NullSpace) -> Array | None:
    """The minimizer nearest to X0, from any minimizer and the whole null space.

    None if it needs terms so large that their rounding would spoil the fit.
    """
    if not null.basis.size:
        return X
    D = null.D[:, None]
    noise = min(_NOISE * tolerable_loss(problem.A.dtype), _GREATEST_NOISE)
    Q, R, G = graded_qr(null.basis, 1 / null.D, noise)

    def along_null(X: Array) -> Array:
        return np.asarray(null.basis @ (G @ la.solve_triangular(R, ct(Q) @ (X - problem.X0))))

    step = along_null(X)
    size = column_norms(D * X) + column_norms(D * problem.X0)
    if spoils_fit((column_norms(step) / nonzero(size)).max(), problem.A.dtype):
        return None
    X = X - step / D
    return np.asarray(X - along_null(X) / D)  # the first step can cancel every digit
