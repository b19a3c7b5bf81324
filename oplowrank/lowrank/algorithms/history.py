"""The small matrices of each step of an iteration, from which `tracer` can repeat it."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from oplowrank.core.operator.base import LinearOperator
from oplowrank.lowrank.algorithms.records import Projection
from oplowrank.numerics.dense import Array, ct, eps
from oplowrank.numerics.orthogonal import Basis
from oplowrank.sketches._sketcher import deviation


class Coefficients:
    """How a block Y was made orthonormal: Y = (the earlier columns) C + (the new ones) R."""

    def __init__(self, C: Array, R: Array) -> None:
        self.C, self.R = C, R

    @functools.cached_property
    def _svd(self) -> tuple[Array, Array, Array]:
        return np.linalg.svd(self.R)

    def divide(self, rows: Array, x: float) -> Array:
        """rows (R / x)⁻¹. Where R is singular the result is merely huge."""
        W, s, Xh = self._svd
        quotient: Array = rows @ ct(Xh) * (x / np.maximum(s, eps(s.dtype) * abs(x))) @ ct(W)
        return quotient

    def extend(self, earlier: Array, rows: Array, x: float) -> Array:
        """The rows of the whole basis, from those of its earlier columns and those of Y / x."""
        return np.hstack([earlier, self.divide(rows - earlier @ (self.C / x), x)])


class Step(NamedTuple):
    """Where a block of Q came from."""

    continued: slice  # the columns of V that were multiplied by A, or of Q if A is Hermitian
    subtracted: tuple[Array, ...]  # D and E, if Q was replaced by a basis of A V - Q D - Q₋ E
    sampled: int  # columns of a new sketch
    deviation: float  # of an entry of that sketch
    left: Coefficients  # of the block, in Q
    right: Coefficients  # of its product with Aᴴ, in V

    @staticmethod
    def of(
        block: Basis,
        found: Projection,
        Omega: LinearOperator | None = None,
        continued: slice = slice(0),
        subtracted: tuple[Array, ...] = (),
    ) -> Step:
        """The step that made `block` the last one of `found`."""
        start = len(block.C)
        C, R = np.vsplit(found.R[:, start:].copy(), [start])
        sampled, size = (0, 0.0) if Omega is None else (Omega.shape[1], deviation(Omega))
        left = Coefficients(block.C, block.R)
        return Step(continued, subtracted, sampled, size, left, Coefficients(C, R))


@dataclass(frozen=True)
class Iterate(Projection):
    """A projection, and the steps that led to it."""

    power_steps: float
    history: tuple[Step, ...]
