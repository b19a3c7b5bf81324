"""The rounding floor: no x leaves a residual below the rounding in the terms of b - A x.

An x that is down to the floor is as good as LAPACK's. But so is the x of a singular system with no
solution, which grows along a null vector until b is lost in that rounding. This tells them apart.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from oplowrank.numerics.dense import Array, binary_scale, eps
from oplowrank.preconditioners._direct import ASSEMBLY
from oplowrank.solvers.auto.weighted import SLACK, WeightedSystem
from oplowrank.solvers.columns import column_norms
from oplowrank.solvers.system import PATIENCE, Method, targets_for

# Residuals, over eps times their terms: one that no round will improve, and one that rounding
# explains once the iteration has stalled.
_AT_FLOOR, _NEAR_FLOOR = 2, 32
_OUT_OF_REACH = 0.1  # a goal, over a residual at the floor, that luck will not meet
_STEADY = 1e-3  # a relative correction and residual that an x along a null vector would exceed
_CANCELLING = 0.1  # |b| over the terms of a row, above which the row may be a penalty
_MARGIN = 4  # of the tolerance that a message suggests, over the floor


def _normalized(X: Array) -> Array:
    return np.asarray(X / binary_scale(X, axis=0))


class SystemWithFloor(WeightedSystem):
    """With the default tolerance, a column at the floor has converged. With any, it is finished."""

    exact = False  # whether M is a factorization
    proved_singular = False  # by a factorization

    def __init__(self, A: Any, b: ArrayLike, **options: Any) -> None:
        super().__init__(A, b, **options)
        count = len(self.goal)
        self.at_floor, self.uncertainty = np.zeros(count, bool), np.zeros(count)
        self.moved = np.ones(count)  # the last correction of each column, over its length

    @property
    def unfinished(self) -> Array:
        return np.flatnonzero((self.targets < 1) & ~self.at_floor)

    def forgive(self) -> None:
        super().forgive()
        self.failures[self.at_floor] = PATIENCE

    def settle(self) -> None:
        """Once the iteration has ended: accept the columns that only rounding keeps unfinished."""
        if not (j := self.unfinished).size:
            return
        self._measure(j)
        self.accept_without_precaution(j)
        j = self.unfinished
        noise = _NEAR_FLOOR * self._noise(j) if self.uneven and not self.magnitudes.exact else None
        self._accept_floor(j[self._meets_or_is_within(j, _NEAR_FLOOR, SLACK, noise)])

    def _noise(self, j: Array) -> Array:
        """The part of A x that is not linear in x, such as that of an FFT or an inner solver."""
        X = self.X[:, j].astype(self.R.dtype)
        part = X * self.magnitudes.rng.random(X.shape)
        in_parts = self.A._apply(part) + self.A._apply(X - part)
        return np.asarray(np.abs(self.B[:, j] - self.R[:, j] - in_parts))

    def fall_back_on(self, X: Array, residual: Array) -> None:
        """Take the columns of an earlier X that beat the unfinished ones, unless those are at
        rounding: then they are all that this precision can give.
        """
        j = self.unfinished
        j = j[
            (residual[j] < self.residual[j]) & (self.proved_singular | (self.uncertainty[j] == 0))
        ]
        self.only_rounding = False
        self._accept(j, X[:, j], np.inf)

    def _corrected(self, D: Array) -> Array:
        X, j = super()._corrected(D), self.round.columns
        with np.errstate(all="ignore"):
            self.moved[j] = column_norms(X - self.X[:, j]) / column_norms(X)
        return X

    def _judge(self, columns: Array) -> None:
        if not self.is_examined:
            return super()._judge(columns)
        super()._judge(j := columns[~self.at_floor[columns]])
        plain = targets_for(self.goal[j], self.residual[j])
        out_of_reach = not self.explicit and plain < _OUT_OF_REACH
        j = j[((plain >= 1) | out_of_reach) & (self.targets[j] < 1)]
        if self.only_rounding and j.size:  # the floor may spare the rounds that would show a stall
            j = j[self._meets_or_is_within(j, _AT_FLOOR, self._slack)]
            self.accept_without_precaution(j)
            self._accept_floor(j[self.targets[j] < 1])

    def _meets_or_is_within(
        self, j: Array, floor: float, slack: float, noise: Array | None = None
    ) -> Array:
        """Whether every residual meets its goal or is within `floor` eps times its terms."""
        weighted = self._weighted(j, slack, floor, noise)
        return np.minimum(self._targets(j, 1, 1, floor), weighted) >= 1

    def _accept_floor(self, j: Array) -> None:
        if self.proved_singular:
            return
        if not (self.magnitudes.A.hermitian or self.exact):  # no left null vector would show
            j = j[self.only_rounding & (np.maximum(self.moved, self.scaled_residual)[j] <= _STEADY)]
        self.uncertainty[j] = [self._uncertainty(column) for column in j]
        j = j[self.uncertainty[j] < 1 / ASSEMBLY]
        self.at_floor[j], self.failures[j] = True, PATIENCE
        self.targets[j[(self.residual[j] <= self.goal[j]) | (not self.explicit)]] = np.inf

    def _uncertainty(self, j: int) -> float:
        """How far rounding in the entries of A could move x along itself, relative to its length.

        For a left null vector w, wᴴ A x is lost in rounding. An inverse draws w out of x. If A is
        Hermitian x itself is w, but for rows under a penalty, which would outweigh the others.
        """
        r, b, terms = self.R[:, j], self.B[:, j], self.terms[:, j]
        W = x = self.X[:, [j]].astype(r.dtype)
        if self.exact and self.M is not None and self.M.has_adjoint:
            right = 1 if self.scaling is None else self.scaling.right[:, None]
            in_both_units = np.hstack([x, _normalized(x / right) / right])
            W = self.M._apply(_normalized(in_both_units), adjoint=True)
        elif not self.magnitudes.A.hermitian:
            return float(self.moved[j])
        elif self.uneven and self._targets(np.array([j]), self.weights[:, [j]], SLACK) < 1:
            W = np.hstack([x, x * (np.abs(b) < _CANCELLING * terms)[:, None]])
        W = _normalized(W).conj()
        change = self.unit * (terms @ np.abs(W)) + np.abs(r @ W)
        return float(targets_for(change, np.abs((b - r) @ W)).max())

    def describe_floor(self) -> list[str]:
        """A sentence, if the floor is why the residual is above the goal."""
        if not (floor := self.at_floor & (self.residual > self.goal)).any():
            return []
        return [
            f"Rounding keeps the residual at {self.residual[floor].max():.0e}, and may move x by "
            f"about {self.uncertainty[floor].max():.0e} of its length. The backward error is "
            f"{self.backward_errors()[floor].max():.0e}"
        ]

    def _cause(self, method: Method, column: int) -> str:
        precision = "single" if self.unit > eps(np.dtype(float)) else "double"
        if self.at_floor[column]:
            floor = self.residual[self.at_floor].max()
            return (
                f"That is below the floor of about {floor:.0e} which rounding in {precision} "
                "precision sets for this system, and x is as good as a direct solver's: pass "
                f"rtol={_MARGIN * floor:.0e}, or leave rtol out to accept the floor"
            )
        if precision == "single" and self.uncertainty[column] >= 1 / ASSEMBLY:
            return (
                "It has stalled on rounding in single precision (float32), which leaves x "
                "undetermined: work in double precision or, if A is singular, use olr.lstsq"
            )
        return super()._cause(method, column)
