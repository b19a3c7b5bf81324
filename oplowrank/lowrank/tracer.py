"""What an iteration would have done to one more singular value, worked out without a product.

Suppose that A had a further singular triplet (x, u, v). For a Gaussian sketch Ω, the row vᴴΩ would
be Gaussian too. A product with A or Aᴴ would multiply that row by x, and every other operation
combines columns by a small matrix that is known. So the row uᴴQ can be followed through all steps.
Where it comes out much larger than 1, u would have taken over a column of Q. Where it stays
small, a true singular value at x may be missing from Q as well, however small the residuals are.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from oplowrank.numerics.dense import Array, ct, eps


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

    line: slice  # the columns of V that were multiplied by A, or of Q if A is Hermitian
    subtracted: tuple[Array, ...]  # D and E, if Q was replaced by a basis of A V - Q D - Q₋ E
    sampled: int  # columns of a new sketch
    deviation: float  # of an entry of that sketch
    left: Coefficients  # of the block, in Q
    right: Coefficients  # of its product with Aᴴ, in V


def trace(history: Sequence[Step], x: float, G: Array, hermitian: bool) -> Array:
    """The rows uᴴQ, for rows G of unit variance in place of vᴴΩ. An eigenvalue x has a sign."""
    Q = V = earlier = G[:, :0]  # each stands for its row
    for step in history:
        if step.subtracted:
            Y = V - sum(P @ (D / x) for P, D in zip((Q, earlier), step.subtracted, strict=False))
            Q, V, earlier = Q[:, :0], V[:, :0], Q
        else:
            Y = np.hstack(
                [(Q if hermitian else V)[:, step.line], step.deviation * G[:, : step.sampled]]
            )
            G = G[:, step.sampled :]
        Q = step.left.extend(Q, Y, x)
        V = step.right.extend(V, Q[:, V.shape[1] :], x)
    return Q
