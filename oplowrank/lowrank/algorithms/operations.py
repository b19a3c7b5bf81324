"""The steps that the algorithms share: sampling an operator, and growing a QR factorization."""

import numpy as np

from oplowrank.core.operator.base import LinearOperator
from oplowrank.lowrank.algorithms.records import Approximation
from oplowrank.numerics.dense import Array, DType, ct
from oplowrank.numerics.orthogonal import Basis, orthonormalize
from oplowrank.sketches._sketcher import deviation
from oplowrank.sketches._sparse import Selection

NEGLIGIBLE = 1e-8  # a singular value of a sketched basis, over the largest, that counts as zero
_SQUAT = 64  # rows for each column, up to which reflections are as fast as matrix products


def sample(A: LinearOperator, Omega: LinearOperator) -> Array:
    """AΩ as an array, by the fast product of Ω or from a few entries where A allows that."""
    return A._sample(Omega)


def normalized(Omega: LinearOperator, Y: Array) -> tuple[LinearOperator, Array]:
    """The multiple of Ω whose entries have a mean square of about 1, and that of its sample Y."""
    size = deviation(Omega)
    return Omega / size, Y / size


class UnitVectors(Selection):
    """The sketch that picks some columns of an operator."""

    def __init__(self, n: int, indices: Array, dtype: DType) -> None:
        super().__init__(n, indices, dtype)
        self.indices = indices


def columns(A: LinearOperator, J: Array) -> Array:
    """A[:, J] as an array."""
    m, n = A.shape
    return sample(A, UnitVectors(n, J, A.dtype)) if len(J) else np.empty((m, 0), A.dtype)


def rows(A: LinearOperator, J: Array) -> Array:
    """A[J] as an array."""
    return ct(columns(A.H, J))


def beside(X: Array, Y: Array) -> Array:
    return np.hstack([X, Y]) if X.size else Y


def extend_qr(Q: Array, R: Array, new: Basis) -> tuple[Array, Array]:
    """The QR factorization of [Q R, Y], given Y = Q C + (new Q) (new R)."""
    return beside(Q, new.Q), np.block([[R, new.C], [np.zeros(new.C.shape[::-1]), new.R]])


def householder(Y: Array, rng: np.random.Generator, against: Array | None = None) -> Basis:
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


def svd_of_product(Q: Array, B: Array, rng: np.random.Generator) -> Approximation:
    """Q B, for orthonormal columns Q and a wide B."""
    V, R, _ = householder(ct(B), rng)
    return Approximation.by_svd(Q, ct(R), V)


def reciprocal(x: Array, threshold: float) -> Array:
    """1 / x where x exceeds `threshold` times its largest entry, and otherwise zero."""
    kept = x > threshold * x.max()
    return np.where(kept, 1 / np.where(kept, x, 1), 0)
