"""Sketch-and-precondition with iterative refinement (Epperly, Meier and Nakatsukasa's SPIR).

Each round solves the preconditioned normal equations for the true residual, by CG. The first round
makes the forward error as small as that of QR, and the second the backward error.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from oplowrank.core.operator.base import LinearOperator
from oplowrank.core.progress import show_status
from oplowrank.numerics.dense import Array, DType, binary_scale, ct, double, eps
from oplowrank.solvers.cg.iteration import ConjugateGradients
from oplowrank.solvers.columns import column_norms
from oplowrank.solvers.lstsq.embedding import Embedding
from oplowrank.solvers.lstsq.problem import Fit, Problem
from oplowrank.solvers.lstsq.scaling import hides_entries
from oplowrank.solvers.system import PATIENCE

_STEPS = 200  # of CG in a round
_DEEP_ROUNDS = 2  # each uncovers entries of D x that are up to 1 / eps times smaller
_NOISE = 2  # over eps: a backward error that may be only the rounding of the residual
_LEAST_REDUCTION = 0.1  # of the residual of CG, for a round to be worth its fresh products
_LEAST_PIECE = 64  # rows in a partial sum, so that the loop over them takes no time
_AIM = 0.02  # over eps: QR's errors are spread over all directions, and what CG leaves is not


class _Normal(LinearOperator):
    """Pᴴ Tᴴ T P, which is near the identity. Only T works in the precision of the problem."""

    trusted_products = True

    def __init__(self, embedding: Embedding, dtype: DType) -> None:
        super().__init__(double(dtype), (embedding.rank,) * 2, psd=True)
        self.tall, self.P, self.precision = embedding.T, embedding.P, dtype

    def forward(self, Y: Array) -> Array:
        return self.tall._apply((self.P @ Y).astype(self.precision, copy=False))

    def _matmat(self, X: Array) -> Array:
        return np.asarray(ct(self.P) @ self.tall._apply(self.forward(X), adjoint=True))


def _gradient(A: LinearOperator, R: Array, dtype: DType) -> Array:
    """Aᴴ R. Its long sums cancel, and cond(A)² magnifies their rounding: so cut them in pieces."""
    stored, R = A.stored(), R.astype(dtype, copy=False)
    if not isinstance(stored, np.ndarray):
        return A._apply(R, adjoint=True)
    step, total = (
        _LEAST_PIECE + math.isqrt(len(R)),
        np.zeros((R.shape[1], A.shape[1]), double(dtype)),
    )
    for i in range(0, len(R), step):
        total += ct(R[i : i + step]) @ stored[i : i + step]
    return ct(total)


class Refinement:
    """min ‖A X - B‖, for an embedding of A if that is tall, and of Aᴴ if it is wide."""

    def __init__(self, problem: Problem, embedding: Embedding) -> None:
        A, B, self.remaining = problem.A, problem.B, problem.maxiter
        self.A, self.B, self.embedding = A, B, embedding
        self.tall, self.normal = A.shape[0] >= A.shape[1], _Normal(embedding, B.dtype)
        self.unit = eps(B.dtype)
        self.X = problem.X0.copy()
        if self.tall:
            self.X += embedding.start
        self.C = np.zeros((embedding.rank, B.shape[1]), self.normal.dtype)
        self.parts = np.zeros(self.C.shape)  # of the backward error, along each singular vector
        self.residual, self.error = np.zeros((2, B.shape[1]))
        self._measure(np.arange(B.shape[1]))
        self.history = [self.residual[None].copy()]

    def _measure(self, j: Array) -> None:
        """The true residuals, the right-hand sides C that they give, and the backward errors."""
        found, X = self.embedding, self.X[:, j]
        R = self.B[:, j] - self.A._apply(X.astype(double(X.dtype), copy=False))
        self.residual[j] = residual = column_norms(R)
        sigma, norm = found.sigma[:, None], found.sigma.max(initial=0)
        if self.tall:  # the estimate of Karlson and Waldén
            self.C[:, j] = C = ct(found.P) @ _gradient(self.A, R, X.dtype)
            lengths = norm * np.hypot(sigma * column_norms(found.D[:, None] * X), residual)
        else:
            self.C[:, j] = C = ct(found.P) @ R
            lengths = norm * column_norms(X) + column_norms(self.B[:, j] / found.D[:, None])
        self.parts[:, j] = np.abs(sigma * C / np.where(lengths > 0, lengths, 1))
        self.error[j] = column_norms(self.parts[:, j])
        show_status("backward error %.1e", self.error.max())

    def run(self, deep: bool) -> None:
        """Two rounds, and more only if the backward error is not then at rounding.

        `deep` adds rounds for entries of x that are too small in D x for that error to show.
        """
        j = np.flatnonzero(self.error > 0)
        if j.size and self.remaining:
            aimed_at_rounding = self._round(j)
            j = j[(self.error[j] > self.unit / 2) | (~aimed_at_rounding & (self.error[j] > 0))]
        if j.size and self.remaining:
            self._round(j)
        if deep and self.tall and hides_entries(self.X, self.embedding.D):
            for _ in range(_DEEP_ROUNDS):
                if (j := np.flatnonzero(self.error > 0)).size and self.remaining:
                    self._round(j, deep=True)
        self._polish()

    def _polish(self) -> None:
        """Further rounds, along only those singular vectors that carry most of the backward error.

        Along the others the gradient is rounding. To correct it would take a step up to cond(A)²
        times as long, whose own rounding would be as large as the error that was to be removed.
        """
        best, least, failures = self.X.copy(), self.error.copy(), np.zeros(len(self.error))
        noise = _NOISE * self.unit
        while (
            self.remaining and (j := np.flatnonzero((least > noise) & (failures < PATIENCE))).size
        ):
            largest = self.parts[:, j].max(axis=0)
            self.C[:, j] *= self.parts[:, j] >= np.minimum(np.sqrt(noise * largest), largest)
            self._round(j)
            failures[j] = np.where(self.error[j] < least[j] / 2, 0, failures[j] + 1)
            better = self.error < least
            best[:, better], least[better] = self.X[:, better], self.error[better]
        if (j := np.flatnonzero(self.error > least)).size:
            self.X[:, j] = best[:, j]
            self._measure(j)
            self.history[-1][-1] = self.residual

    def _round(self, j: Array, deep: bool = False) -> Array:
        """Correct the columns j. Returns whether one round was enough to aim at rounding."""
        sigma, wanted = self.embedding.sigma, _AIM * self.unit / self.error[j]
        attainable = min(self.unit * sigma[0] / sigma[-1], _LEAST_REDUCTION)
        targets = np.clip(0 * wanted if deep else wanted, attainable, _LEAST_REDUCTION)
        reports: list[ArrayLike] = []

        def report(ratios: ArrayLike) -> bool:
            reports.append(ratios)
            self.remaining -= 1
            return len(reports) < _STEPS and self.remaining > 0

        scale, before = binary_scale(self.C[:, j], axis=0), self.residual[j]
        method = ConjugateGradients(self.normal, inspect=False)
        Y = method.run(self.C[:, j] / scale, targets, report, _STEPS)
        self.X[:, j] += scale * (self.embedding.P @ Y if self.tall else self.normal.forward(Y))
        self._measure(j)

        rows, after = np.tile(self.residual, (len(reports), 1)), self.residual[j]
        removed = np.sqrt(np.maximum(before**2 - after**2, 0))
        rows[:-1, j] = np.hypot(after, removed * np.array(reports)[:-1])
        self.history.append(rows)
        return np.asarray(targets <= wanted)

    def fit(self, method: str) -> Fit:
        history, found = np.concatenate(self.history), self.embedding
        shortest = found.shortest or not self.tall
        return Fit(self.X, history, self.error, method, found.rank, shortest=shortest)
