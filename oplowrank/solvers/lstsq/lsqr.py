"""Rounds of SciPy's LSQR on A with its columns scaled, each from the true residual."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse.linalg as spla

from oplowrank.checks.norms import norm_from_below
from oplowrank.core.operator.base import LinearOperator
from oplowrank.core.progress import show_status
from oplowrank.numerics.dense import Array, ct, double, eps, frobenius, gaussian
from oplowrank.solvers.columns import column_norms
from oplowrank.solvers.lstsq.graded import default_rcond
from oplowrank.solvers.lstsq.problem import ROUNDING, Fit, Problem
from oplowrank.solvers.lstsq.scaling import Scaled, hides_entries, row_lengths, term_sizes
from oplowrank.solvers.lstsq.sparse_factor import NormalFactor

_ROUNDS = 5  # the second mends the drift of the recurrences, and later ones small entries of D x
_NORM_STEPS = 6  # for an estimate of ‖T‖, which only scales tolerances
_MARGIN = 8  # by which LSQR aims below rtol: its tests use a norm of A that grows with each step
_POLISH = 0.2  # the further steps, as a share, that gain the last two digits
_RUNAWAY = 0.01  # of the residual: rounding in T y that only a null vector in y explains


class Lsqr:
    """LSQR for T = A D⁻¹, with a `factor` of T, or of Tᴴ if that is the tall one, or with none."""

    def __init__(self, problem: Problem, D: Array, factor: NormalFactor | None = None) -> None:
        A, self.problem, self.D, self.factor = problem.A, problem, D, factor
        self.dtype = double(A.dtype)
        self.T = Scaled(A, np.ones(A.shape[0]), D, self.dtype)
        start = gaussian(problem.rng, A.shape[1], 1, self.dtype)
        self.norm = norm_from_below(self.T, start, _NORM_STEPS) or 1.0
        self.rounding = default_rcond(A.dtype) * self.norm  # the most that a null vector gives

    def factored(self) -> Lsqr | None:
        """The same with a factor of the sparse T, unless its null space is too large to hold."""
        T = self.T.stored()
        T = T if T.shape[0] >= T.shape[1] else T.conj().T
        factor = NormalFactor(T, self.rounding, self.problem.rng)
        return None if factor.null is None else Lsqr(self.problem, self.D, factor)

    def minimize(
        self, r: Array, atol: float, enough: float, limit: float
    ) -> tuple[Array, int, float]:
        """A minimizer of ‖T y - r‖, its steps, and LSQR's own estimate of its backward error.

        It also stops once the residual is down to `enough`.
        """
        size, (m, n), P = frobenius(r), self.T.shape, self.factor
        if size <= enough or limit < 1:
            return np.zeros(n, r.dtype), 0, 0.0 if size <= enough else math.inf
        K: LinearOperator = self.T
        right, btol = r / size, enough / size
        if P is not None:
            K, btol = _Preconditioned(self.T, P), 0.0
            right = np.r_[right, np.zeros(K.shape[0] - m)] if m >= n else P.rmatvec(right)
        y, _, steps, residual, _, _, _, gradient, length, _ = spla.lsqr(
            K, right, atol=atol, btol=btol, conlim=0, iter_lim=int(limit)
        )
        norm = self.norm if P is None else 1.0
        claimed = min(
            gradient / (norm * residual or 1.0),
            residual / (norm * length + frobenius(right) + enough / size / atol or 1.0),
        )
        if P is not None:
            y = P.matvec(y) if m >= n else y[:n]
        return size * y, steps, claimed

    def _correction(
        self, r: Array, aim: float, enough: float, limit: float
    ) -> tuple[Array, int, float]:
        """`minimize`, kept out of the null space.

        Near a minimizer Tᴴ r is all rounding, and to chase that ends in a huge null vector. So
        LSQR stops above rounding, and goes on to `aim` for too few steps to find such a vector.
        """
        atol, spent = max(aim, default_rcond(self.problem.A.dtype)), 0
        while True:
            y, steps, claimed = self.minimize(r, atol, enough, limit - spent)
            spent += steps
            if self.factor is not None or self.rounding * frobenius(y) <= _RUNAWAY * frobenius(r):
                break
            atol *= ROUNDING
        more = min(int(_POLISH * steps), limit - spent)
        if aim < atol and more and self.factor is None:
            dy, steps, own = self.minimize(r - self.T.matvec(y), aim, enough, more)
            y, spent, claimed = y + dy, spent + steps, min(claimed, own)
        return y, spent, claimed

    def fit(self, X: Array, limit: float, lengths: Array, thorough: bool = False) -> Fit:
        """Improve X by at most `limit` iterations, and judge it for columns of these `lengths`."""
        problem, X = self.problem, X.astype(double(X.dtype))
        aim = max(eps(problem.A.dtype), (problem.rtol or 0) / _MARGIN)
        R, steps, claimed = problem.residual(X), np.zeros(X.shape[1], int), np.zeros(X.shape[1])
        start, active = column_norms(R), np.ones(X.shape[1], bool)
        for number in range(_ROUNDS):
            for j in np.flatnonzero(active):
                size = self.norm * frobenius(self.D * X[:, j]) + frobenius(problem.B[:, j])
                enough = 0.0 if number else aim * size
                y, taken, own = self._correction(R[:, j], aim, enough, limit - steps[j])
                X[:, j] += y / self.D
                steps[j] += taken
                claimed[j] = min(own, claimed[j]) if number else own
            R = problem.residual(X)
            error = self.backward_error(X, R, lengths, claimed)
            show_status("backward error %.1e", error.max())
            unsure = thorough or self.factor is not None or hides_entries(X, lengths)
            active = ((error > problem.goal) | (unsure and not number)) & (steps < limit)
            if not active.any():
                break
            aim = max(eps(problem.A.dtype), aim / _MARGIN)
        history = np.tile(start, (1 + steps.max(), 1))  # SciPy tells nothing of the way
        history[-1] = column_norms(R)
        words = "LSQR" if self.factor is None else "LSQR with a sparse Cholesky preconditioner"
        advice = "A is too ill-conditioned for LSQR: raise maxiter or rtol, or set damp"
        return problem.judged(Fit(X, history, error, words), advice)

    def backward_error(self, X: Array, R: Array, lengths: Array, claimed: Array) -> Array:
        """LSQR's own estimates are not blurred by the rounding of R, but the truth must agree."""
        problem = self.problem
        G, residual = problem.gradient(R, lengths), column_norms(R)
        norm = self.norm if lengths is self.D else max(self.norm, 1.0)
        size = norm * column_norms(lengths[:, None] * X) + column_norms(problem.B)
        size[size == 0] = 1
        error = np.maximum(
            np.minimum(claimed, residual / size), column_norms(G) / norm / (residual + size)
        )
        if hides_entries(X, lengths):  # then each column of A is judged by the rows that it meets
            for j, terms in enumerate(term_sizes(problem, X, lengths).T):
                local = row_lengths(problem.A, terms, problem.rng, adjoint=True) / lengths
                ratios = np.abs(G[:, j]) / np.where(local > 0, local, 1)
                error[j] = max(error[j], frobenius(ratios) / math.sqrt(len(ratios)) / norm)
        return np.asarray(error)


class _Preconditioned(LinearOperator):
    """[T; Nᴴ] P for a tall T, and Pᴴ [T, N] for a wide one, whose N is a null space of Tᴴ."""

    trusted_products = True

    def __init__(self, T: LinearOperator, P: NormalFactor) -> None:
        assert P.null is not None
        self._flipped = T.shape[0] < T.shape[1]
        self._T, self._P, self._N = T.H if self._flipped else T, P, P.null
        shape = (max(T.shape) + P.null.shape[1], min(T.shape))
        super().__init__(P.dtype, shape[::-1] if self._flipped else shape)

    def _product(self, X: Array, adjoint: bool) -> Array:
        if adjoint:
            m = self._T.shape[0]
            return self._P._apply(self._T._apply(X[:m], True) + self._N @ X[m:], True)
        X = self._P._apply(X)
        return np.vstack([self._T._apply(X), ct(self._N) @ X])

    def _matmat(self, X: Array) -> Array:
        return self._product(X, self._flipped)

    def _rmatmat(self, X: Array) -> Array:
        return self._product(X, not self._flipped)
