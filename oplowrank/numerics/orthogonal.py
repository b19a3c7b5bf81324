"""Orthonormal bases for tall blocks of any rank and scale, by matrix products alone.

This is Cholesky QR with an eigendecomposition in place of the Cholesky factor (SVQB, Stathopoulos
and Wu 2002). With YᴴY = W Σ² Wᴴ, the step Y = (Y W Σ⁻¹)(Σ Wᴴ) is backward stable for any Σ > 0. So
Σ can be kept away from zero, where Cholesky would fail, and the step is repeated until the basis is
orthonormal: once or twice as a rule, and a few times more for a block that lacks rank.
"""

import math
from itertools import count
from typing import NamedTuple

import numpy as np

from oplowrank.numerics.dense import Array, binary_scale, ct, gaussian, norm2, require_finite
from oplowrank.numerics.parallel import if_small
from oplowrank.numerics.products import is_tall, matrix_product, tall_product

_RESOLVED = 1e-7  # a Gram matrix shows singular values down to this share of the largest
_CONDITION = 4  # up to which one step leaves the basis orthonormal to rounding
_STEPS_TO_RESOLVE = 2  # a direction that so many steps do not resolve has less weight than rounding
_STALLED = 4  # steps, after which weak directions are replaced too, so that the loop must end
_WEAK = 1e-3  # a singular value over the largest, below which its direction is then replaced
_SAFE = 1e50  # a norm up to this, or down to its inverse, gives a Gram matrix that is within range


class Basis(NamedTuple):
    """Y = `against` C + Q R. The columns of Q are in about the order of their weight in Y."""

    Q: Array
    R: Array
    C: Array


def orthonormalize(Y: Array, rng: np.random.Generator, against: Array | None = None) -> Basis:
    """A basis as wide as Y, orthogonal to the orthonormal columns `against`, in double precision.

    Where Y has no more directions to give, random ones fill in. Y may be overwritten.
    """
    (m, b), old = Y.shape, Y[:, :0] if against is None else against
    assert old.shape[1] + b <= m
    R, C = np.eye(b, dtype=Y.dtype), np.zeros((old.shape[1], b), Y.dtype)
    for step in count() if b else ():
        Y, scale, overlap, gram = _project(Y, old)
        with if_small(gram):
            R *= scale
            C += overlap @ R
            squares, W = np.linalg.eigh(-gram)
            sigma, removed = np.sqrt(np.maximum(-squares, 0)), norm2(overlap)
            finished = sigma[-1] > max(sigma[0] / _CONDITION, removed)
            least = _RESOLVED * (sigma[0] or 1.0)
            lost = sigma <= least if step >= _STEPS_TO_RESOLVE else np.full(b, sigma[0] == 0)
            sigma = np.maximum(sigma, least)
            T, R = W / sigma, sigma[:, None] * ct(W) @ R
            if finished and step:  # Y is near its basis, so keep the order of its columns
                T, R = T @ ct(W), W @ R
        Y = tall_product(Y, T, out=Y) if is_tall(Y) else Y @ T
        if finished:
            break
        if step >= _STALLED:
            lost |= sigma < _WEAK * max(sigma[0], removed)
        if lost.any():
            Y[:, lost], R[lost] = gaussian(rng, m, int(lost.sum()), Y.dtype) / math.sqrt(m), 0
    return Basis(Y, R, C)


def _project(Y: Array, old: Array) -> tuple[Array, float, Array, Array]:
    """Y / scale less its part in `old`; the scale; that part's coefficients; the Gram matrix."""
    scale = 1.0
    if not 1 / _SAFE < require_finite(Y) < _SAFE:
        scale = float(binary_scale(Y))
        Y = Y / scale
    overlap = np.zeros((0, Y.shape[1]), Y.dtype)
    if old.size:
        overlap = ct(matrix_product(ct(Y), old))
        Y -= matrix_product(old, overlap)
    return Y, scale, overlap, matrix_product(ct(Y), Y)
