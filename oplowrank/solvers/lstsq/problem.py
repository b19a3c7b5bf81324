"""What every method of `lstsq` is given, and what it returns."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from oplowrank.core.operator.base import LinearOperator
from oplowrank.numerics.dense import Array, DType, binary_scale, double, eps
from oplowrank.solvers.columns import column_norms

ROUNDING = 32  # over eps: what a stable method leaves in one entry
_DIGITS_KEPT = 3 / 4  # a fit that would keep fewer is worth a slower method


def tolerable_loss(dtype: DType) -> float:
    """The relative error of a fit that has lost as many digits as it may."""
    return float(eps(dtype) ** _DIGITS_KEPT)


def tolerable_growth(dtype: DType) -> float:
    """The factor by which rounding errors may grow before they amount to that loss."""
    return tolerable_loss(dtype) / eps(dtype)


class Fit(NamedTuple):
    """What a method made of the columns of B."""

    X: Array
    history: Array  # of the residuals' norms, whose last row is true
    backward_error: Array
    method: str
    rank: int | None = None
    fault: str | None = None  # why X is not a minimizer
    shortest: bool = True  # False if X is the shortest only once the columns have one length

    @property
    def iterations(self) -> int:
        return len(self.history) - 1

    def error_growth(self, condition: float, D: Array) -> float:
        """The forward error over the backward error, where A has columns of lengths D.

        It is the condition number, plus its square times the relative size of the residual.
        """
        residual = self.history[-1]
        size = residual + column_norms(D[:, None] * self.X)
        return condition * (1 + condition * float(np.max(residual / np.where(size > 0, size, 1))))

    def after(self, earlier: Fit) -> Fit:
        """This fit, with the iterations of an attempt that came before it."""
        return self._replace(history=np.concatenate([earlier.history[:-1], self.history]))


@dataclass(frozen=True)
class Problem:
    """Of the X that minimize ‖A X - B‖, find the nearest to X0."""

    A: LinearOperator
    B: Array
    X0: Array
    rtol: float | None
    maxiter: float  # infinite if the user set none
    rng: np.random.Generator
    damp: float = 0.0  # the methods get an A that includes it: see damping.py

    @property
    def goal(self) -> float:
        """The backward error that counts as converged."""
        default = ROUNDING * eps(self.A.dtype) * math.sqrt(min(self.A.shape))
        return default if self.rtol is None else self.rtol

    def after(self, fit: Fit) -> Problem:
        """The same problem, with the iterations that `fit` has left."""
        return replace(self, maxiter=self.maxiter - fit.iterations)

    def residual(self, X: Array) -> Array:
        """B - A X, in double precision where A allows it."""
        B = self.B.astype(double(self.B.dtype))
        return B - self.A._apply(X.astype(B.dtype, copy=False)) if X.any() else B

    def gradient(self, R: Array, D: Array) -> Array:
        """(A D⁻¹)ᴴ R, where R may be far from order one."""
        scale = binary_scale(R, axis=0)
        return np.asarray(self.A._apply(R / scale, adjoint=True) / D[:, None] * scale)

    def direct_fit(self, X: Array, D: Array, method: str, rank: int | None) -> Fit:
        """The result of a backward stable factorization, where A has columns of lengths D."""
        R = self.residual(X)
        residual = column_norms(R)
        size = residual + column_norms(D[:, None] * X)
        error = column_norms(self.gradient(R, D)) / np.where(size > 0, size, 1)
        return Fit(X, residual[None], error, method, rank)

    def judged(self, fit: Fit, advice: str) -> Fit:
        """The fit, with a fault if it misses the goal."""
        worst = fit.backward_error.max()
        if worst <= self.goal:
            return fit
        return fit._replace(
            fault=f"lstsq did not converge: the backward error is {worst:.1e} after "
            f"{fit.iterations} iterations, and the goal was {self.goal:.1e}. "
            + ("Raise maxiter" if fit.iterations >= self.maxiter else advice)
        )
