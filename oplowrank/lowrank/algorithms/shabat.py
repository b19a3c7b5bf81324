"""Shabat, Shmueli, Aizenbud and Averbuch (2016), "Randomized LU decomposition".

Step 1, which draws G or R, is in `lowrank.by_elimination`. That may try again with Gaussian
sketches. A permutation is an array of indices: P A Q is A[P][:, Q].
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.random import Generator

from oplowrank.core.operator.base import LinearOperator
from oplowrank.lowrank.algorithms.operations import rows, sample
from oplowrank.lowrank.algorithms.pivoting import Pivoting
from oplowrank.lowrank.algorithms.records import Approximation
from oplowrank.numerics.dense import Array, binary_scale, ct
from oplowrank.numerics.orthogonal import orthonormalize
from oplowrank.numerics.parallel import one_thread
from oplowrank.numerics.products import matrix_product


class Factors(NamedTuple):
    """P A Q ≈ L U."""

    P: Array
    Q: Array
    L: Array
    U: Array


def randomized_lu(A: LinearOperator, G: LinearOperator, k: int, q: int, rng: Generator) -> Factors:
    """Algorithm 4.1. With q power steps, as in their experiments, Y = (A Aᴴ)^q A G."""
    Y = sample(A, G)  # step 2
    for _ in range(q):  # with a basis before each product, or rounding would lose the small values
        Y = A @ orthonormalize(A.H @ orthonormalize(Y, rng).Q, rng).Q
    P, Ly = _truncated_lu(Y, k)  # steps 3 and 4
    B = ct(A.H @ _adjoint_of_pinv(Ly, P))  # step 5: Ly⁺ P A
    Q, Lb, Ub = _lu_with_column_pivoting(B)  # step 6
    return Factors(P, Q, matrix_product(Ly, Lb), Ub)  # steps 7 and 8


def fast_randomized_lu(A: LinearOperator, R: LinearOperator, k: int) -> Factors:
    """Algorithm 4.4. By default R is a `sketches.SRFT`, which is applied by a full FFT and not as
    in Lemma 3.7. For a real A it is the real and imaginary parts of half as many columns.
    """
    Y = sample(A, R)  # step 2
    P, Ly = _truncated_lu(Y, k)  # steps 3 and 4
    J, Xh = Pivoting(ct(Y)).interpolate(Y.shape[1])  # step 5: Y = X Y[J], and Xh is Xᴴ
    B = ct(Xh @ _adjoint_of_pinv(Ly, P)) @ rows(A, J)  # step 6
    Q, Lb, Ub = _lu_with_column_pivoting(B)  # step 7
    return Factors(P, Q, matrix_product(Ly, Lb), Ub)  # steps 8 and 9


def least_squares(factors: Factors, b: Array, rcond: float) -> Array:
    """Algorithm 4.3: an x with at most k nonzero entries that minimizes ‖A x - b‖ for rank k.

    Step 1 gives the `factors`. Singular values of L under `rcond` times the largest count as zero.
    """
    P, Q, L, U = factors
    k, n = U.shape
    y = scipy.linalg.lstsq(L, b[P], cond=rcond)[0]  # step 2
    z1 = scipy.linalg.solve_triangular(U[:, :k], y)  # step 3
    x = np.zeros((n, b.shape[1]), b.dtype)
    x[Q[:k]] = z1  # steps 4 and 5
    return x


def lu_of_truncated_svd(found: Approximation, k: int) -> Factors:
    """Not in the paper: steps 3 to 8 of Algorithm 4.1 for Y = Uₖ, which keep the SVD's error."""
    # Both thin blocks are formed by columns, so that LAPACK can factor them where they are.
    P, Ly, Uy = _lu(matrix_product(found.W[:, :k].T, found.Q.T).T)
    B = matrix_product(Uy @ ct(found.X[:, :k] * found.values[:k]), ct(found.V))
    Q, Lb, Ub = _lu_with_column_pivoting(B)
    return Factors(P, Q, matrix_product(Ly, Lb), Ub)


def _truncated_lu(Y: Array, k: int) -> tuple[Array, Array]:
    """P and the first k columns of L in P Y = L U. Partial pivoting replaces RRLU (Remark 4.2).

    So only Y[:, :k] is used, and without power steps l > k gains nothing.
    """
    P, L, _ = _lu(Y[:, :k].copy(order="F"))
    return P, L


def _adjoint_of_pinv(L: Array, P: Array) -> Array:
    """(L⁺ P)ᴴ, where L⁺ = (LᴴL)⁻¹ Lᴴ (Remark 4.1)."""
    gram = matrix_product(ct(L), L)  # which is singular to rounding in the worst case of pivoting
    return matrix_product(L[np.argsort(P)], np.linalg.pinv(gram, hermitian=True))


def _lu_with_column_pivoting(B: Array) -> tuple[Array, Array, Array]:
    """B[:, Q] = L U, for a wide B, which is overwritten. U has a unit diagonal."""
    Q, Ut, Lt = _lu(B.T)
    return Q, Lt.T, Ut.T


def _lu(X: Array) -> tuple[Array, Array, Array]:
    """X[P] = L U by partial pivoting, for a tall X, which is overwritten."""
    P, k = np.arange(len(X)), X.shape[1]
    if not k:
        return P, X, X[:0]
    scale = float(binary_scale(X))  # LAPACK takes the reciprocal of each pivot, which may overflow
    X /= scale
    with one_thread():
        L, pivots, _ = scipy.linalg.get_lapack_funcs("getrf", [X])(X, overwrite_a=True)
    for i, j in enumerate(pivots):
        P[i], P[j] = P[j], P[i]
    U = scale * np.triu(L[:k])
    L[:k] = np.tril(L[:k], -1) + np.eye(k)
    return P, L, U
