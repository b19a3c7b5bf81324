"""The verdict of `solve`, which does not depend on the units of the rows or of the unknowns.

The plain residual sees only the largest rows. So the residual r is also judged as ‖W r‖ / ‖W b‖,
for these diagonal weights W:

- one over the size of each row, which puts r in the units of x;
- the left side of the scaling of A, if it has one;
- where the rows are uneven, one over the size of each row as x itself weighs its entries.

No x leaves less than the rounding in the terms of b - A x. One that is down to this floor is as
good as LAPACK's, and is accepted unless that rounding leaves x undetermined.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from oplowrank.core.dense import Array, binary_scale, eps, is_single
from oplowrank.preconditioners._direct import ASSEMBLY
from oplowrank.preconditioners._magnitudes import Magnitudes
from oplowrank.preconditioners._scaling import UNEVEN, Scaling, by_rows, ratio
from oplowrank.solvers.columns import column_norms
from oplowrank.solvers.solution import Solution
from oplowrank.solvers.symmetry import examined
from oplowrank.solvers.system import PATIENCE, Method, System, shortfall

_SLACK = 4  # on a weighted residual, so that the noise in probed weights costs no iterations
_AIM = 0.1  # of the goal, for a round on a scaled system, whose residual is not the one judged
# Residuals in units of eps times their terms: one that no round will improve; one of a single row
# that is not worth correcting; and one that rounding explains, once the iteration has stalled.
_AT_FLOOR, _ROW_FLOOR, _NEAR_FLOOR = 2, 8, 32
_NEGLIGIBLE = 1e-32  # an entry of x, over the largest, that no choice of units explains
_STEADY = 1e-3  # a relative correction and residual that an x along a null vector would exceed
_CANCELLING = 0.1  # |b| over the terms of a row, above which the row may be a penalty
_OUT_OF_REACH = 0.1  # a goal, over a residual at the floor, that luck will not meet


def _unit(x: Array) -> Array:
    return np.asarray(x / binary_scale(x))


class EquilibratedSystem(System):
    """A X = B, whose rounds are posed to a method as L A R Y = L B."""

    magnitudes: Magnitudes
    scaling: Scaling | None = None
    is_examined = uneven = False
    exact = singular = False  # whether M is a factorization, and whether one has shown A singular

    def __init__(self, A: Any, b: ArrayLike, **options: Any) -> None:
        super().__init__(A, b, "solve", **options)
        self.explicit = options["rtol"] is not None
        self.at_floor, self.uncertainty = np.zeros(len(self.goal), bool), np.zeros(len(self.goal))
        self.moved = np.ones(len(self.goal))  # the last correction of each column, over its length
        # A function in single precision that is declared double has a fault, and not a floor.
        single = is_single(self.A.dtype) and is_single(self.A._precision)
        self.unit = eps(self.A.dtype if single else self.X.dtype)
        self._falls = [np.zeros((1, len(self.goal)))]  # as `descent` gives them, by rounds

    def examine(self, rng: np.random.Generator) -> None:
        """Find the sizes of the rows, unless each row meets the goal by itself."""
        if np.all(np.abs(self.R) <= self.goal * np.abs(self.B)):
            return
        self.magnitudes, self.is_examined = examined(self.A, rng), True
        self.uneven = ratio(self.magnitudes.rows) > UNEVEN
        self.terms, self.weights = np.zeros((2, *self.B.shape))  # until they are measured
        self.scaling = (
            by_rows(self.magnitudes.rows, self.magnitudes.A.hermitian) if self.uneven else None
        )
        self._judge_afresh()

    def rescale(self, scaling: Scaling | None) -> None:
        if scaling is not self.scaling:
            self.scaling = scaling
            self._judge_afresh()

    def _judge_afresh(self) -> None:
        self._judge(np.flatnonzero(~self.at_floor))
        self.best, self.failures = self._progress(), 0 * self.failures

    def start_afresh(self, *, forgive: bool = True) -> None:
        """Drop the columns of X that do worse than zero and, to `forgive`, their failures."""
        spoiled = forgive and self.exact and self.singular  # by a huge multiple of a null vector
        worse = ((self.level > 1) | spoiled) & (self.needed < 1) & ~self.at_floor
        self.X[:, worse], self.R[:, worse], self.residual[worse] = 0, self.B[:, worse], 1
        self.terms[:, worse] = self.weights[:, worse] = 0
        self.only_rounding = False
        self._judge(np.flatnonzero(worse))
        if forgive:
            self.best, self.failures = self._progress(), 0 * self.failures

    # The weighted residuals

    def _left(self, R: Array) -> Array:
        return R if self.scaling is None else self.scaling.left[:, None] * R

    @property
    def level(self) -> Array:
        """The relative residuals of the scaled system."""
        return 1 / shortfall(column_norms(self._left(self.B)), column_norms(self._left(self.R)))

    def _weighted(self, j: Array, floor: float = 0, by_x: bool = True) -> Array:
        """What the weighted residuals still need, if each may be `floor` times its terms."""
        weights = [1 / self.magnitudes.rows[:, None]]
        weights += [] if self.scaling is None else [self.scaling.left[:, None]]
        weights += [self.weights[:, j]] if self.uneven and by_x else []
        return np.asarray(np.min([self._needed(j, W, _SLACK, floor) for W in weights], axis=0))

    def _needed(self, j: Array, W: Array | float, slack: float, floor: float) -> Array:
        allowed = slack * self.goal[j] * column_norms(W * self.B[:, j])
        if floor:
            allowed = np.maximum(allowed, floor * self.unit * column_norms(W * self.terms[:, j]))
        return shortfall(allowed, column_norms(W * self.R[:, j]))

    def _within(self, j: Array, floor: float, by_x: bool = True) -> Array:
        """Whether every residual meets its goal or is within `floor` times its terms."""
        return np.minimum(self._needed(j, 1, 1, floor), self._weighted(j, floor, by_x)) >= 1

    def _measure(self, j: Array) -> None:
        """The terms |A| |x| + |b| of each row, and the weights that x gives the rows.

        One over the terms is the weight that no units can change. But where x decays, it asks for
        digits that count for nothing. So, if the scaling can be relied on, each row is discounted
        by the size of the unknowns in it, |A| x² / |A| |x|.
        """
        if not j.size:
            return
        scale = binary_scale(self.X[:, j], axis=0)
        X, discounted = np.abs(self.X[:, j] / scale).astype(float), self.uneven and self._reliable
        products = self.magnitudes.times(np.hstack([X, X * X]) if discounted else X)
        self.terms[:, j] = scale * products[:, : len(j)] + np.abs(self.B[:, j])
        terms = self.terms[:, j] / scale + _NEGLIGIBLE * self.magnitudes.rows[:, None]
        self.weights[:, j] = (products[:, len(j) :] / terms if discounted else 1) / terms

    @property
    def _reliable(self) -> bool:
        """Whether there is one right scaling, and we have it. Scaled from both sides, an operator
        that is not Hermitian can have rows and columns of one size and yet hide a whole field.
        """
        A = self.magnitudes.A
        one_sided = self.scaling is None or ratio(self.scaling.right) <= UNEVEN
        return A.hermitian or (A._has_adjoint and one_sided)

    def _judge(self, columns: Array) -> None:
        super()._judge(columns)
        if not self.is_examined or not columns.size:
            return
        j, plain = columns, self.needed[columns]
        met = np.minimum(plain, self._weighted(j, by_x=False)) >= 1
        doubtful = np.where(met, self.uneven, self.only_rounding)
        self._measure(j[doubtful])
        self.needed[j] = np.minimum(plain, self._weighted(j))
        hopeless = (plain >= 1) | (not self.explicit and plain < _OUT_OF_REACH)
        if (j := j[doubtful & hopeless & (self.needed[j] < 1)]).size:
            self._accept_floor(j[self._within(j, _AT_FLOOR)])

    def _unfinished_rows(self, j: Array) -> Array:
        """The residuals without their rows at rounding, which in a penalty outweigh all others."""
        R = self.R[:, j]
        return np.where(np.abs(R) > _ROW_FLOOR * self.unit * self.terms[:, j], R, 0)

    def _progress(self) -> Array:
        if self.scaling is None:
            return np.stack([self.residual, self.residual])
        rest = self._left(self._unfinished_rows(np.arange(len(self.goal))))
        return np.stack([self.residual, column_norms(rest)])

    # The rounds

    def _pose(self, columns: Array) -> tuple[Array, Array]:
        R, weighted = self.R.take(columns, axis=1), self._weighted(columns)
        targets = np.minimum(self.needed[columns], weighted / _SLACK)
        if self.scaling is not None:
            rest = self._unfinished_rows(columns)
            R = self._left(np.where((weighted < 1) & rest.any(axis=0), rest, R))
            targets = _AIM * np.maximum(targets, np.minimum(self.goal[columns], 1))
        self._targets = np.maximum(targets, eps(self.X.dtype))
        return R, targets

    def _corrected(self, D: Array) -> Array:
        X = super()._corrected(D if self.scaling is None else self.scaling.right[:, None] * D)
        j = self._round[0]
        with np.errstate(all="ignore"):
            self.moved[j] = column_norms(X - self.X[:, j]) / column_norms(X)
        return X

    def _round_fall(self) -> Array:
        ratios, columns = np.ones((len(self._reports), len(self.goal))), self._round[0]
        ratios[:, columns] = np.reshape(self._reports, (len(ratios), len(columns)))
        return np.asarray(self._falls[-1][-1] + np.log(np.maximum(ratios, eps(self.X.dtype))))

    def _end_round(self) -> None:
        self._falls += [self._round_fall()] if self._reports else []
        super()._end_round()

    def descent(self, since: int) -> tuple[Array, Array]:
        """Within a round, for its columns: the logarithm of all the reduction that the methods had
        claimed at each iteration from `since` on, and of the reduction that is left.
        """
        fall = np.concatenate([*self._falls, self._round_fall()])[since:, self._round[0]]
        return fall, np.log(np.maximum(self._reports[-1], eps(self.X.dtype)) / self._targets)

    def refine(self) -> None:
        """One step with an inverse M, which mends what its pivoting lost in the small rows."""
        assert self.M is not None
        X = (self.X + self.M._apply(self.R)).astype(self.X.dtype)
        self._accept(np.arange(len(self.goal)), X, self.goal)

    # The floor

    def settle(self) -> None:
        """Once the iteration has ended: accept the columns that only rounding keeps unfinished."""
        j = np.flatnonzero((self.needed < 1) & ~self.at_floor)
        self._measure(j)
        if j.size:  # weights from x may be those of noise, where the products are noisy
            self._accept_floor(j[self._within(j, _NEAR_FLOOR, by_x=not self.only_rounding)])

    def _accept_floor(self, j: Array) -> None:
        """Unless x is that of a singular system, which is so long that any b is in its rounding."""
        if self.singular:
            return
        if not (self.magnitudes.A.hermitian or self.exact):  # no left null vector would show
            j = j[self.only_rounding & (np.maximum(self.moved, self.level)[j] <= _STEADY)]
        self.uncertainty[j] = [self._uncertainty(column) for column in j]
        j = j[self.uncertainty[j] < 1 / ASSEMBLY]
        self.at_floor[j], self.failures[j] = True, PATIENCE
        self.needed[j[(self.residual[j] <= self.goal[j]) | (not self.explicit)]] = np.inf

    def _uncertainty(self, j: int) -> float:
        """How far rounding in the entries of A could move x along itself, relative to its length.

        For a left null vector w, wᴴ A x is lost in rounding. An inverse draws w out of x. If A is
        Hermitian x itself is w, but for rows under a penalty, which would outweigh the others.
        """
        r, b, terms = self.R[:, j], self.B[:, j], self.terms[:, j]
        x = self.X[:, j].astype(r.dtype)
        if self.exact and self.M is not None and self.M._has_adjoint:
            right = 1 if self.scaling is None else self.scaling.right
            starts = np.column_stack([x, _unit(x / right) / right])  # in either's units
            vectors = list(self.M._apply(starts / binary_scale(starts, axis=0), adjoint=True).T)
        elif not self.magnitudes.A.hermitian:
            return float(self.moved[j])
        elif self.uneven and self._needed(np.array([j]), self.weights[:, [j]], _SLACK, 0) < 1:
            vectors = [x, x * (np.abs(b) < _CANCELLING * terms)]
        else:
            vectors = [x]
        W = np.array([_unit(w) for w in vectors]).conj()
        change = self.unit * (np.abs(W) @ terms) + np.abs(W @ r)
        return float(shortfall(change, np.abs(W @ (b - r))).max())

    @property
    def finished(self) -> bool:
        """Whether each column has converged or is at the floor, so that nothing can help it."""
        return bool(np.all((self.needed >= 1) | self.at_floor))

    # The result

    def _backward_errors(self) -> Array:
        if not self.is_examined:
            return self.residual.copy()
        W = 1 / self.magnitudes.rows[:, None]
        terms = np.where(
            self.terms.any(axis=0),
            column_norms(W * self.terms),
            column_norms(self.X) + column_norms(W * self.B),
        )
        return 1 / shortfall(terms, column_norms(W * self.R))

    def remarks(self) -> list[str]:
        """Sentences for `.method`."""
        if not (floor := self.at_floor & (self.residual > self.goal)).any():
            return []
        return [
            f"Rounding keeps the residual at {self.residual[floor].max():.0e}: the backward error "
            f"is {self._backward_errors()[floor].max():.0e}, which is at rounding, and that may "
            f"move x by about {self.uncertainty[floor].max():.0e} of its length"
        ]

    def solution(
        self, method: Method, *, strict: bool, words: str | None = None, **fields: Any
    ) -> Solution:
        if self.M is None and self.scaling is not None:
            fields["preconditioner"] = self.scaling.diagonal(self.A.dtype)
        fields["backward_error"] = self._backward_errors().reshape(self.shape[1:])[()]
        return super().solution(method, strict=strict, words=words, **fields)

    def _cause(self, method: Method, column: int) -> str:
        if self.at_floor[column]:
            floor = self.residual[self.at_floor].max()
            return (
                f"That is below the floor of about {floor:.0e} which rounding in {self.X.dtype} "
                f"sets for this system, and x is as good as a direct solver's: pass "
                f"rtol={4 * floor:.0e}, or leave rtol out to accept the floor"
            )
        cause = super()._cause(method, column)
        if self.residual[column] > self.goal[column]:
            return cause
        return (
            "But that counts only the largest rows of A. With the rows brought to one size, the "
            f"residual is {_SLACK * self.goal[column] / self.needed[column]:.1e}. {cause}"
        )
