"""Finders that keep samples alone. No product of theirs depends on another, so one pass will do."""

import math

import numpy as np

from oplowrank.core.algebra.blocks import block
from oplowrank.core.operator.base import LinearOperator
from oplowrank.lowrank.ranges import TAIL, Finder, beside
from oplowrank.lowrank.source import Source
from oplowrank.numerics.dense import Array, frobenius, norm2
from oplowrank.numerics.orthogonal import Basis, orthonormalize
from oplowrank.sketches._sketcher import deviation

_SQUAT = 64  # rows for each column, up to which reflections are as fast as matrix products


def factor(Y: Array, rng: np.random.Generator, against: Array | None = None) -> Basis:
    """As `orthonormalize`, by Householder reflections where they cost no more.

    A raw sample is about as ill-conditioned as the result is accurate. It takes `orthonormalize`
    several steps, which leave five times the rounding, and no later product repairs that. But
    where Y lacks rank this fills in unit vectors, which a sparse sketch cannot see or tell apart:
    so it is not for a basis that is then fitted to a sketch.
    """
    if (against is not None and against.size) or len(Y) > _SQUAT * Y.shape[1]:
        return orthonormalize(Y, rng, against)
    Q, R = np.linalg.qr(Y)
    return Basis(Q, R, R[:0])


class OneSided(Finder):
    """Keeps Ω and AΩ = Q R. The entries of Ω are scaled to a mean square of about 1."""

    cost = 1
    growth = 0.5
    Omega: LinearOperator
    _factor = staticmethod(orthonormalize)

    def grow(self, columns: int, fresh: bool = False) -> None:
        A = self.source
        self._absorb(*A.normalized_sample(A.draw(columns)))

    def _absorb(self, Y: Array, S: LinearOperator) -> None:
        columns = Y.shape[1]
        self.Omega = block([[self.Omega, S]]) if self.width else S
        basis = self._factor(Y, self.source.rng, against=self.Q)
        self.Q, new = beside(self.Q, basis.Q), self._extend(basis)

        # What the last columns add to the others is a sample of what those have missed.
        tail = np.linalg.qr(basis.R).R[-TAIL:, -TAIL:]
        self.residual = norm2(tail) / math.sqrt(len(tail))
        self.norm = max(self.norm, norm2(new) / math.sqrt(columns))
        self.noise_gain = frobenius(self.R) / math.sqrt(self.width) / (self.norm or 1.0)


class Guide(OneSided):
    """A sample that only serves to choose rows."""

    _factor = staticmethod(factor)


class Extraction(Guide):
    finishing = 1


class TwoSided(OneSided):
    """Keeps Ψ and Z = AᴴΨ too, with as many columns."""

    cost = 2
    Psi: LinearOperator

    def __init__(self, source: Source, power_iters: int | None = None) -> None:
        super().__init__(source, power_iters)
        self.Z: Array = np.empty((source.n, 0), source.dtype)

    def grow(self, columns: int, fresh: bool = False) -> None:
        A = self.source
        T, S = A.sketcher.another(A.m, (self.cost - 1) * columns), A.draw(columns)
        (Z, Y), t, s = A.samples((T, True), (S, False)), deviation(T), deviation(S)
        self.Psi = block([[self.Psi, T / t]]) if self.width else T / t
        self.Z = beside(self.Z, Z / t)
        self._absorb(Y / s, S / s)


class Oversampled(TwoSided):
    """With twice as many columns in Ψ, which makes ΨᴴQ well conditioned."""

    cost = 3
