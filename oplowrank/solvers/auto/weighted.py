"""Residuals that do not depend on the units of the rows or of the unknowns.

The plain residual sees only the largest rows. So the residual r is also judged by these criteria,
of which the first three are ‖W r‖ / ‖W b‖ for a diagonal W:

"rows"      W brings the rows to one size, which puts r in the units of x;
"scaling"   W is the left side of the scaling of A, if it has one;
"solution"  where the rows are uneven, W looks at each row as x itself weighs its entries;
"penalty"   there, too, the large rows must be as accurate as the small ones, or at rounding. A
            penalty that ties two unknowns leaves the forces on them in the last digits of its rows.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from oplowrank.numerics.dense import Array, binary_scale, eps, is_single
from oplowrank.preconditioners._magnitudes import Magnitudes
from oplowrank.preconditioners._scaling import UNEVEN, Scaling, ratio
from oplowrank.solvers.auto.symmetry import examined
from oplowrank.solvers.columns import column_norms
from oplowrank.solvers.system import Method, System, targets_for

# What a weighted residual may be, over the goal. This much, so that the noise in probed weights
# costs no iterations. But with the default tolerance we go further while we can, so that x is no
# worse than in other units: a little if A is scaled, and far if that scaling may be the wrong one.
SLACK, _SCALED_SLACK, _DOUBTFUL_SLACK = 4, 0.1, 1e-5
_AIM = 0.2  # of what is needed, for a round whose own residual is not the one that is judged
_PENALTY_SLACK, _SMALL_ROW = 100, 0.1  # for "penalty", and the quantile of the rows that is small
# A row's residual, over eps times its terms, that is not worth correcting; and one that rounding
# explains even if probes have found the terms far too small.
_ROW_FLOOR, _ROW_ROUNDING = 8, 64
_NEGLIGIBLE = 1e-32  # an entry of x, over the largest, that no choice of units explains


class WeightedSystem(System):
    """A X = B. If it `is_scaled`, its rounds are posed to a method as L A R Y = L B."""

    magnitudes: Magnitudes
    scaling: Scaling | None = None
    is_examined = is_scaled = uneven = False

    def __init__(self, A: Any, b: ArrayLike, **options: Any) -> None:
        super().__init__(A, b, "solve", **options)
        self.terms, self.weights = np.zeros((2, *self.B.shape))  # until they are measured
        self.explicit = options["rtol"] is not None
        # A function in single precision that is declared double has a fault, and not a floor.
        single = is_single(self.A.dtype) and is_single(self.A._precision)
        self.unit = eps(self.A.dtype if single else self.X.dtype)

    def examine(self, rng: np.random.Generator) -> None:
        """Find the sizes of the rows and judge by them, unless no weights could matter."""
        below_all_of_b = np.abs(self.R) <= self.goal * np.abs(self.B).min(axis=0, initial=np.inf)
        if not np.all(below_all_of_b | (self.goal >= np.maximum(self.residual, 1))):
            self.magnitudes, self.is_examined = examined(self.A, rng), True
            self.uneven = ratio(self.magnitudes.rows) > UNEVEN
            self._judge_afresh()

    def accept_without_precaution(self, j: Array) -> None:
        """Finish those of these columns that meet every criterion with the plain `SLACK`."""
        met = (self.residual[j] <= self.goal[j]) & (self._weighted(j, SLACK) >= 1)
        self.targets[j[met]] = np.inf

    def rescale(self, scaling: Scaling | None, posed: bool) -> None:
        """Judge by this scaling from now on and, if it is to be `posed`, iterate with it."""
        self.is_scaled = posed and scaling is not None
        if scaling is not self.scaling:
            self.scaling = scaling
            self._judge_afresh()

    def _judge_afresh(self) -> None:
        self._judge(np.arange(len(self.goal)))
        self.forgive()

    def forgive(self) -> None:
        """Give the columns that have stalled another chance."""
        self.best, self.failures = self._progress(), 0 * self.failures

    def discard(self, columns: Array) -> None:
        """Start these columns from zero again."""
        self.X[:, columns], self.R[:, columns], self.residual[columns] = 0, self.B[:, columns], 1
        self.terms[:, columns] = self.weights[:, columns] = 0
        self.only_rounding = False
        self._judge(columns)

    def refine(self) -> None:
        """One step with an inverse M, which mends what its pivoting lost in the small rows."""
        assert self.M is not None
        X = (self.X + self.M._apply(self.R)).astype(self.X.dtype)
        self._accept(np.arange(len(self.goal)), X, self.goal)

    # Judging

    def _left(self, R: Array) -> Array:
        return R if self.scaling is None else self.scaling.left[:, None] * R

    @property
    def scaled_residual(self) -> Array:
        return 1 / targets_for(column_norms(self._left(self.B)), column_norms(self._left(self.R)))

    def _targets(self, j: Array, W: Array | float, slack: float, floor: float = 0) -> Array:
        """The factors by which ‖W r‖ has yet to fall, if it may be `floor` eps times its terms."""
        allowed = slack * self.goal[j] * column_norms(W * self.B[:, j])
        if floor:
            allowed = np.maximum(allowed, floor * self.unit * column_norms(W * self.terms[:, j]))
        return targets_for(allowed, column_norms(W * self.R[:, j]))

    @property
    def _slack(self) -> float:
        if self.explicit or self.scaling is None:
            return SLACK
        return _SCALED_SLACK if self._reliable or not self.uneven else _DOUBTFUL_SLACK

    def _by_size(self, j: Array, slack: float, floor: float = 0) -> Array:
        """The lesser of the targets that the criteria "rows" and "scaling" set."""
        weights = [1 / self.magnitudes.rows] + ([self.scaling.left] if self.scaling else [])
        targets = [self._targets(j, W[:, None], slack, floor) for W in weights]
        return np.asarray(np.min(targets, axis=0))

    def _weighted(
        self, j: Array, slack: float, floor: float = 0, noise: Array | None = None
    ) -> Array:
        """The least of the targets that all the criteria set. The two that rest on x excuse a
        residual that is below the `noise` of the products, since they may ask for any accuracy.
        """
        targets = self._by_size(j, slack, floor)
        if not self.uneven:
            return targets
        rows, R, W = self.magnitudes.rows[:, None], self.R[:, j], self.weights[:, j]
        size = np.quantile(rows, _SMALL_ROW) * column_norms(self.B[:, j] / rows)
        rest = self._unfinished_rows(j, _ROW_ROUNDING)
        penalty = targets_for(_PENALTY_SLACK * self.goal[j] * size, column_norms(rest * R))
        for target, V in ((self._targets(j, W, slack, floor), W), (penalty, rest)):
            if noise is not None:
                target[column_norms(V * R) <= column_norms(V * noise)] = np.inf
            targets = np.minimum(targets, target)
        return targets

    def _judge(self, columns: Array) -> None:
        super()._judge(columns)
        if self.is_examined and columns.size:
            j, plain = columns, self.targets[columns]
            met = np.minimum(plain, self._by_size(j, self._slack)) >= 1
            # The terms cost products, so they are measured only where they can decide.
            self._measure(j[np.where(met, self.uneven, self.only_rounding)])
            self.targets[j] = np.minimum(plain, self._weighted(j, self._slack))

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
        return A.hermitian or (A.has_adjoint and one_sided)

    def backward_errors(self) -> Array:
        """‖W r‖ / ‖W (|A| |x| + |b|)‖ for rows of size one. The plain residual bounds it."""
        if not self.is_examined:
            return self.residual.copy()
        W = 1 / self.magnitudes.rows[:, None]
        measured, estimated = column_norms(W * self.terms), column_norms(self.X)
        terms = np.where(measured > 0, measured, estimated + column_norms(W * self.B))
        return 1 / targets_for(terms, column_norms(W * self.R))

    def _cause(self, method: Method, column: int) -> str:
        cause = super()._cause(method, column)
        if self.residual[column] > self.goal[column]:
            return cause
        return (
            "But that counts only the largest rows of A. With the rows brought to one size, the "
            f"residual is {self._slack * self.goal[column] / self.targets[column]:.1e}. {cause}"
        )

    # The rounds

    def _unfinished_rows(self, j: Array, floor: float = _ROW_FLOOR) -> Array:
        """A mask of the rows that are not at rounding. Those of a penalty would outweigh them."""
        return np.asarray(np.abs(self.R[:, j]) > floor * self.unit * self.terms[:, j])

    def _progress(self) -> Array:
        if self.scaling is None:
            return np.stack([self.residual, self.residual])
        rest = self.R * self._unfinished_rows(np.arange(len(self.goal)))
        return np.stack([self.residual, column_norms(self._left(rest))])

    def _pose(self, columns: Array) -> tuple[Array, Array]:
        R, targets = super()._pose(columns)
        if not self.is_examined:
            return R, targets
        weighted = self._weighted(columns, self._slack)
        if self.scaling is None:
            return R, np.minimum(targets, weighted / SLACK)
        rows = self._unfinished_rows(columns)
        rows |= (weighted >= 1) | ~rows.any(axis=0)
        R, terms = R * rows, self.terms[:, columns] * rows
        R, terms = (self._left(R), self._left(terms)) if self.is_scaled else (R, terms)
        # The weights may mislead while x is far off. A round need never gain more than one from
        # zero would, nor go below the rounding of its rows.
        from_zero = min(self._slack, 1) * np.minimum(self.goal[columns], 1)
        to_rounding = np.minimum(self.unit * column_norms(terms) / column_norms(R), 1)
        return R, _AIM * np.max([np.minimum(targets, weighted), from_zero, to_rounding], axis=0)

    def _corrected(self, D: Array) -> Array:
        if self.is_scaled and self.scaling is not None:
            D = self.scaling.right[:, None] * D
        return super()._corrected(D)
