"""What all solvers of A x = b share: the arguments, the true residuals, and the verdict.

A method only proposes corrections. In each round it is given the true residuals of the unfinished
columns, and iterates until it believes that they are small enough. A fresh product then decides.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from oplowrank.core.adapters.convert import as_preconditioner, counted
from oplowrank.core.errors import ConvergenceError
from oplowrank.core.operator.base import require_square
from oplowrank.core.operator.precision import hidden_rounding
from oplowrank.core.progress import follows, show_status
from oplowrank.core.validation import as_count, as_finite, as_rtol, as_tolerance
from oplowrank.numerics.dense import Array, binary_scale, double, eps
from oplowrank.solvers.columns import as_columns, column_norms, rescaled
from oplowrank.solvers.solution import Solution

PATIENCE = 3  # rounds in a row that may fail to improve the true residual
_SWEEPS = 10  # the default maxiter, over the order
_IMPROVED = 0.9  # the factor by which a round must lower it
SHIFT = "add a noise term to the diagonal with A.shift(mu)"

# Takes each residual's estimated norm over its first, and answers whether to go on.
Report: TypeAlias = Callable[[ArrayLike], bool]


def targets_for(allowed: Array, actual: Array) -> Array:
    """The factors by which residuals have yet to be multiplied: 1 or more if they are allowed."""
    with np.errstate(all="ignore"):
        return np.where(actual > 0, allowed / actual, np.inf)


class Method:
    """An iteration for A D = R, from D = 0."""

    name = "The solver"

    def run(self, R: Array, targets: Array, report: Report, limit: int) -> Array:
        """Reduce the residuals by the factors `targets`, and `report` after each iteration.

        The report says to stop after `limit` of them, if not before. R may be overwritten.
        """
        raise NotImplementedError

    def setbacks(self, improved: Array) -> Array:
        """What the last round counts against each column's PATIENCE, knowing which `improved`."""
        return np.where(improved, 0, 1)

    def condition(self) -> float | None:
        """An estimate of the condition number of what was iterated on."""
        return None

    def fault(self) -> str | None:
        """Why the iteration failed, if it knows better than the residuals tell."""
        return None


class Round(NamedTuple):
    """One run of a method, on some of the columns."""

    columns: Array
    scales: Array  # by which their residuals were divided
    targets: Array
    ratios: list[Any]  # as the method has reported them so far

    def table(self) -> Array:
        """The ratios, in a row for each iteration."""
        return np.reshape(self.ratios, (len(self.ratios), len(self.columns)))


class System:
    """A X = B, with each column of B scaled to order one. R is always the true residual."""

    round: Round  # the latest

    def __init__(
        self,
        A: Any,
        b: ArrayLike,
        purpose: str,
        *,
        M: Any = None,
        x0: ArrayLike | None = None,
        rtol: float | None = None,
        atol: float = 0,
        maxiter: int | None = None,
    ) -> None:
        self.A = counted(A)
        n = require_square(self.A, purpose)
        rhs = as_finite(b, "b")
        B, self.shape = as_columns(rhs, n, "b"), rhs.shape
        X0 = None if x0 is None else as_columns(as_finite(x0, "x0"), n, "x0")
        if X0 is not None and X0.shape[1] not in (1, B.shape[1]):
            raise ValueError(f"x0 has {X0.shape[1]} columns, but b has {B.shape[1]}")
        self.M = None if M is None else as_preconditioner(M, self.A.shape, self.A.dtype)
        rtol, atol = as_rtol(rtol, self.A.dtype), as_tolerance(atol, "atol")
        self.maxiter = _SWEEPS * n if maxiter is None else as_count(maxiter, "maxiter")

        dtype = np.promote_types(self.A.dtype, B.dtype)
        if any(given is not None and given.dtype.kind == "c" for given in (X0, self.M)):
            dtype = np.promote_types(dtype, np.complex64)
        B = B.astype(dtype, copy=False)
        self.scale = binary_scale(B, axis=0)
        self.B = B / self.scale
        size = column_norms(self.B)
        self.size = np.where(size > 0, size, 1)
        with np.errstate(over="ignore"):
            self.goal = np.maximum(rtol, atol / self.scale.astype(float) / self.size)

        self.X, self.R = np.zeros_like(self.B), self.B.astype(double(dtype))
        self.residual = np.where(size > 0, 1.0, 0.0)  # relative
        self.iterations = 0
        self._history = [self.residual[None].copy()]  # some rows for each finished round
        self.only_rounding = False  # whether the last round's own estimates met its targets
        self.targets = targets_for(self.goal, self.residual)  # 1 or more for a finished column
        if X0 is not None:
            self._start_from(np.broadcast_to(X0, B.shape))
        self.best, self.failures = self._progress(), np.zeros(len(size), int)

    def _start_from(self, X0: Array) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            X = (X0 / self.scale).astype(self.X.dtype)
        columns = np.flatnonzero((self.residual > 0) & X.any(axis=0))
        self._accept(columns, X[:, columns], 1 / eps(X.dtype))  # or b is below the rounding of x0

    def _accept(self, columns: Array, X: Array, limit: Array | float) -> None:
        """Measure new columns of X, and take those whose residual is within `limit`."""
        finite = np.isfinite(X).all(axis=0)
        R = self.B[:, columns] - self.A._apply(np.where(finite, X, 0).astype(self.R.dtype))
        residual = column_norms(R) / self.size[columns]
        good = finite & (residual <= limit)
        taken = columns[good]
        self.X[:, taken], self.R[:, taken] = X[:, good], R[:, good]
        self.residual[taken] = residual[good]
        self._judge(taken)

    def _judge(self, columns: Array) -> None:
        """Take note of the new residuals of these columns."""
        self._history[-1][-1] = self.residual
        self.targets[columns] = targets_for(self.goal[columns], self.residual[columns])

    def _progress(self) -> Array:
        """Measures of each column, a row each, of which a round must lower one."""
        return self.residual[None].copy()

    def _pose(self, columns: Array) -> tuple[Array, Array]:
        """The right-hand sides of a round, and the factors by which it is to reduce them."""
        return self.R.take(columns, axis=1), self.targets[columns]

    def _record(self) -> None:
        """Add the estimates of the round that has ended to the history."""
        if self.round.ratios:
            rows = np.tile(self.residual, (len(self.round.ratios), 1))
            rows[:, self.round.columns] *= self.round.table()
            self._history.append(rows)

    @property
    def converged(self) -> bool:
        return bool(np.all(self.targets >= 1))

    def iterate(self, method: Method, watch: Callable[[], bool] | None = None) -> None:
        """Run rounds until each column is done or stalled, or until `watch` answers True."""
        stopped, shown = False, follows(self.A)

        def report(ratios: ArrayLike) -> bool:
            nonlocal stopped
            self.round.ratios.append(ratios)
            self.iterations += 1
            if shown:
                show_status("residual %.1e", np.max(self.residual[self.round.columns] * ratios))
            stopped = watch is not None and watch()
            return not stopped and self.iterations < self.maxiter

        while not stopped and self.iterations < self.maxiter:
            columns = np.flatnonzero((self.targets < 1) & (self.failures < PATIENCE))
            if not columns.size:
                break
            R, targets = self._pose(columns)
            targets, scales = np.maximum(targets, eps(self.X.dtype)), binary_scale(R, axis=0)
            self.round = Round(columns, scales, targets, [])
            R = (R / scales).astype(self.X.dtype, copy=False)
            try:
                D = method.run(R, targets, report, self.maxiter - self.iterations)
                self.only_rounding = all(np.all(last <= targets) for last in self.round.ratios[-1:])
            finally:  # so that `solve` can go on by another method
                self._record()
            self._accept(columns, self._corrected(D), np.inf)

            progress = self._progress()
            improved = np.any((progress < _IMPROVED * self.best)[:, columns], axis=0)
            self.best = np.minimum(self.best, progress)
            self.failures[columns] = self.failures[columns] * ~improved + method.setbacks(improved)

    def _corrected(self, D: Array) -> Array:
        columns, scales, *_ = self.round
        with np.errstate(over="ignore", invalid="ignore"):
            return np.asarray(self.X[:, columns] + scales * D, self.X.dtype)

    def x(self, D: Array) -> Array:
        """The iterate within a round, given its correction so far."""
        X = self.X.copy()
        X[:, self.round.columns] = self._corrected(D)
        return np.multiply(X, self.scale).reshape(self.shape)

    def solution(
        self, method: Method, *, strict: bool, words: str | None = None, **fields: Any
    ) -> Solution:
        """The result. If it has not converged, and `strict`, it is raised instead."""
        x = rescaled(self.X, self.scale).reshape(self.shape)
        fault = None if self.converged or not strict else self._explain(method)  # it may multiply
        history = np.concatenate(self._history).reshape(self.iterations + 1, *self.shape[1:])
        fields = {"preconditioner": self.M, "condition": method.condition()} | fields
        solution = Solution(
            x=x,
            converged=self.converged,
            iterations=self.iterations,
            residual=history[-1].copy(),
            history=history,
            products=self.A.products,
            method=words or method.name,
            **fields,
        )
        if fault:
            raise ConvergenceError(fault, solution)
        return solution

    def _explain(self, method: Method) -> str:
        worst = int(np.argmin(self.targets))
        where = f" in column {worst}" if len(self.shape) == 2 else ""
        return (
            f"{method.name} did not converge: the true relative residual is "
            f"{self.residual[worst]:.1e}{where} after {self.iterations} iterations, and the goal "
            f"was {self.goal[worst]:.1e}. {self._cause(method, worst)}"
        )

    def _cause(self, method: Method, column: int) -> str:
        if hidden := hidden_rounding(self.A):
            return f"It may have stalled because {hidden}"
        if fault := method.fault():
            return fault
        if self.failures[column] >= PATIENCE:
            return (
                f"It has stalled on the rounding or noise of the {self.A.dtype} products: loosen "
                f"rtol, make the products more accurate or, if A is nearly singular, {SHIFT}"
            )
        return f"Raise maxiter, pass a preconditioner M or, if A is nearly singular, {SHIFT}"
