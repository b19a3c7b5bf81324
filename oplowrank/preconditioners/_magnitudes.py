"""Products with |A|, which show the sizes of the rows and columns of A and of the terms in A x."""

import functools
import math

import numpy as np
import scipy.sparse as sp

from oplowrank.core.operator.base import LinearOperator
from oplowrank.numerics.dense import Array, binary_scale, double, gaussian
from oplowrank.numerics.parallel import spread
from oplowrank.numerics.products import absolute

PROBES = 4  # Gaussian vectors for one estimate: one row in a hundred then comes out 4 times too low


class Magnitudes:
    """|A| X for X >= 0, in double precision.

    For a stored matrix that is exact, and costs no product. For any other operator a few products
    estimate the 2-norm of the terms of each row in place of their sum.
    """

    def __init__(self, A: LinearOperator, rng: np.random.Generator) -> None:
        self.A, self.rng, self.stored = A, rng, A.stored()
        self.exact = self.stored is not None
        self._absolute = absolute(self.stored) if sp.issparse(self.stored) else None

    @functools.cached_property
    def rows(self) -> Array:
        """The size of each row."""
        return self.sizes(np.ones(self.A.shape[1]))

    def sizes(self, weights: Array, adjoint: bool = False, probes: int = PROBES) -> Array:
        """Those of the rows of A diag(weights), or of Aᴴ diag(weights)."""
        return nonzero(self.times(weights[:, None], adjoint, probes)[:, 0])

    def times(self, X: Array, adjoint: bool = False, probes: int = PROBES) -> Array:
        X = X.astype(float, copy=False)
        if self._absolute is not None:
            return np.asarray((self._absolute.T if adjoint else self._absolute) @ X)
        if self.exact:
            return _absolute_product(self.stored.T if adjoint else self.stored, X)
        scale = binary_scale(X, axis=0)
        Omega = gaussian(self.rng, len(X), probes * X.shape[1], double(self.A.dtype))
        Y = self.A._apply(Omega * np.repeat(X / scale, probes, axis=1), adjoint)
        return np.asarray(deviation(Y.reshape(len(Y), -1, probes)) * scale)


def deviation(Y: Array) -> Array:
    """That of Gaussian samples along the last axis, found without squares, which may overflow."""
    return np.asarray(math.sqrt(math.pi / 2) * np.abs(Y).mean(axis=-1, dtype=float))


def nonzero(sizes: Array) -> Array:
    """An empty row counts as the largest does, so that it is not scaled up."""
    return np.where(sizes > 0, sizes, sizes.max(initial=0) or 1)


def _absolute_product(M: Array, X: Array) -> Array:
    """By panels in the order of memory, so that M is never copied."""
    if M.flags.c_contiguous:
        return np.concatenate(spread(lambda i: abs(M[i]) @ X, len(M), M.shape[1]))
    return np.asarray(sum(spread(lambda j: abs(M[:, j]) @ X[j], M.shape[1], len(M))))
