"""A damped problem as a plain one."""

import dataclasses
import functools
from typing import Any

import numpy as np
import scipy.sparse as sp

from oplowrank.core.operator.base import LinearOperator
from oplowrank.core.operator.composite import Composite
from oplowrank.numerics.dense import Array, ct
from oplowrank.solvers.lstsq.problem import Problem


class _Stacked(Composite):
    """A above damp I. Unlike `olr.block`, it is a stored array if A is one."""

    def __init__(self, A: LinearOperator, damp: float) -> None:
        super().__init__([A], (sum(A.shape), A.shape[1]))
        self.A, self._damp = A, damp

    def _product(self, X: Array, adjoint: bool) -> Array:
        if not adjoint:
            return np.vstack([self.A._apply(X), self._damp * X])
        m = self.A.shape[0]
        return self.A._apply(X[:m], adjoint=True) + self._damp * X[m:]

    @functools.cached_property
    def _matrix(self) -> Any:
        M, n = self.A.stored(), self.shape[1]
        if M is None and isinstance(adjoint := self.A.H.stored(), np.ndarray):
            M = ct(adjoint)
        if sp.issparse(M):
            return sp.vstack([M, self._damp * sp.eye_array(n, dtype=self.dtype)], format="csr")
        return None if M is None else np.vstack([M, self._damp * np.eye(n, dtype=self.dtype)])

    def stored(self) -> Any:
        return self._matrix


def as_tall(problem: Problem) -> Problem:
    """min ‖[A; damp I] X - [B; damp X0]‖."""
    if not problem.damp:
        return problem
    B = np.vstack([problem.B, problem.damp * problem.X0])
    return dataclasses.replace(problem, A=_Stacked(problem.A, problem.damp), B=B)


def undamped(tall: Problem) -> Problem:
    """The problem that `as_tall` was given, without its damping."""
    if not isinstance(tall.A, _Stacked):
        return tall
    A = tall.A.A
    return dataclasses.replace(tall, A=A, B=tall.B[: A.shape[0]], damp=0.0)


def as_wide(problem: Problem) -> Problem:
    """The solution of [A, damp I] [X; S] = B that is nearest to [X0; 0]."""
    if not problem.damp:
        return problem
    X0 = np.vstack([problem.X0, np.zeros_like(problem.B)])
    return dataclasses.replace(problem, A=_Stacked(problem.A.H, problem.damp).H, X0=X0)
