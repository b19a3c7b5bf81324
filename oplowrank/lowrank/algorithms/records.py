"""What the algorithms hand to each other, for an m x n operator A."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from oplowrank.core.operator.base import LinearOperator
from oplowrank.numerics.dense import Array, ct
from oplowrank.numerics.parallel import if_small


class Block(NamedTuple):
    """The next step that is asked of an iteration."""

    width: int
    fresh: bool  # whether some of its columns have to come from a new sketch


@dataclass(frozen=True)
class Projection:
    """Q Qᴴ A = Q Rᴴ Vᴴ, where Q and V have orthonormal columns and AᴴQ = V R."""

    Q: Array
    V: Array
    R: Array

    @staticmethod
    def empty(A: LinearOperator) -> Projection:
        return Projection(*(np.empty((rows, 0), A.dtype) for rows in (*A.shape, 0)))


@dataclass(frozen=True)
class Sample:
    """Y = AΩ = Q R, where Q has orthonormal columns and the entries of Ω are of size about 1."""

    Omega: LinearOperator
    Q: Array
    R: Array


@dataclass(frozen=True)
class TwoSamples(Sample):
    """And Z = AᴴΨ, where the entries of Ψ are of size about 1 too."""

    Psi: LinearOperator
    Z: Array


class Approximation(NamedTuple):
    """Q M Vᴴ, where Q and V have orthonormal columns, with the small M = W diag(values) Xᴴ.

    Its singular vectors are Q W and V X. They are formed later, for the rank that is kept.
    """

    Q: Array
    M: Array
    V: Array
    W: Array
    values: Array  # singular values or eigenvalues, of falling magnitude
    X: Array

    @staticmethod
    def by_svd(Q: Array, M: Array, V: Array) -> Approximation:
        with if_small(M):
            W, s, Xh = np.linalg.svd(M)
        return Approximation(Q, M, V, W, s, ct(Xh))

    @staticmethod
    def by_eigh(Q: Array, M: Array) -> Approximation:
        """Q M Qᴴ, for a Hermitian M."""
        with if_small(M):
            values, W = np.linalg.eigh(M)
        order = np.argsort(-np.abs(values), kind="stable")
        return Approximation(Q, M, Q, W[:, order], values[order], W[:, order])

    @staticmethod
    def of_eigenpairs(U: Array, Lambda: Array) -> Approximation:
        identity = np.eye(len(Lambda))
        return Approximation(U, np.diag(Lambda), U, identity, Lambda, identity)

    def adjoint(self) -> Approximation:
        return Approximation(self.V, ct(self.M), self.Q, self.X, self.values, self.W)
