"""Tropp, Yurtsever, Udell and Cevher (2017), on approximations from a linear sketch of a matrix.

The sketch is Y = AΩ and W = ΨA. `StreamingSketch` adds up those of the pieces of A.
"""

import numpy as np
from numpy.random import Generator

from oplowrank.core.operator.base import LinearOperator
from oplowrank.lowrank.algorithms.halko import nystrom
from oplowrank.lowrank.algorithms.operations import reciprocal
from oplowrank.lowrank.algorithms.pan_luan import row_and_column_sampling
from oplowrank.lowrank.algorithms.records import Approximation, Sample
from oplowrank.numerics.dense import Array, ct
from oplowrank.numerics.orthogonal import orthonormalize

_WEAK = 1e-3  # directions of Ω under this share of the strongest would amplify the rounding of Y


def low_rank_from_sketch(Y: Array, Psi: LinearOperator, W: Array, rng: Generator) -> Approximation:
    """The SVD of Q X, where Q is an orthonormal basis for Y, and X = (ΨQ)⁺ W."""
    Q = orthonormalize(Y.copy(), rng).Q
    return row_and_column_sampling(Q, Psi, W, rng)


def nystrom_from_sketch(found: Sample, eps: float, rng: Generator) -> tuple[Array, Array]:
    """U and Λ with U Λ Uᴴ = Y (ΩᴴY)⁺ Yᴴ, for a semidefinite A. Y has a precision of `eps`."""
    # They draw an orthonormal Ω. Any other is made so here, and Y is changed to match.
    basis, R, _ = orthonormalize(found.Omega.to_dense().astype(found.Q.dtype), rng)
    left, s, right = np.linalg.svd(R)
    weights = reciprocal(s, _WEAK)
    Omega = basis @ (left * (weights > 0))
    Y = found.Q @ (found.R @ (ct(right) * weights))
    return nystrom(Omega, Y, eps, rng)
