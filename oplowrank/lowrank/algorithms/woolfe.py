"""Woolfe, Liberty, Rokhlin and Tygert (2007), "A fast randomized algorithm for the approximation
of matrices".

The caller draws R and F, which in the paper are rows of a randomized Walsh-Hadamard transform. The
products with them are samples of Aᴴ and of A, which `halko.samples` and its sibling take. Both SVDs
are cut to rank k last, and not first, which makes them several times more accurate.
"""

import math

import numpy as np
from numpy.random import Generator

from oplowrank.core.operator.base import LinearOperator
from oplowrank.lowrank.algorithms.halko import leading_vectors
from oplowrank.lowrank.algorithms.operations import NEGLIGIBLE, columns, householder
from oplowrank.lowrank.algorithms.pivoting import Pivoting
from oplowrank.lowrank.algorithms.records import Approximation, Sample, TwoSamples
from oplowrank.numerics.dense import Array, ct
from oplowrank.numerics.orthogonal import orthonormalize


def sample_alone(found: Sample) -> Approximation:
    """Section 5.1, step 1: Tᴴ = AᴴRᴴ, scaled to the size of A. It has no right factor."""
    return Approximation.by_svd(found.Q, found.R / math.sqrt(len(found.R)), found.Q[:0])


def interpolative_decomposition(
    A: LinearOperator, T: Pivoting, k: int
) -> tuple[Array, Array, Array]:
    """Section 5.1: k indices i, B = A[:, i] and P with A ≈ B P, given T = R A from step 1."""
    i, P = T.interpolate(k)  # step 2
    B = columns(A, i)  # step 3
    return i, B, P


def svd_from_two_sketches(found: TwoSamples, k: int, rng: Generator) -> Approximation:
    """Section 5.2: the SVD of P Xᴴ Qᴴ. Its rank is k or more."""
    Th, Fh = found.Z, found.Omega  # steps 1 and 2: T = R A, and Zᴴ = A Fᴴ is found.Q @ found.R
    basis, factor, _ = orthonormalize(Th.copy(), rng)
    Q, _ = leading_vectors(basis, factor, k)  # step 3
    P, PhZh = leading_vectors(found.Q, found.R, k)  # step 4
    W = Fh.H @ Q  # step 5
    B = ct(PhZh)  # step 6
    X = np.linalg.lstsq(W, B, rcond=NEGLIGIBLE)[0]  # step 7
    return Approximation.by_svd(P, ct(X), Q)  # step 8; `forms` takes steps 9 and 10


def svd_via_interpolation(A: LinearOperator, Q: Array, rng: Generator) -> Approximation:
    """Section 5.3: the SVD of B P, given an orthonormal basis Q for the rows of T = R A."""
    i = Pivoting(ct(Q)).choose(Q.shape[1])  # section 5.1, with all l columns
    B = columns(A, i)
    # Step 1 is free: P = L Qᴴ with Lᴴ = Q[i]⁻¹, which is not triangular.
    C = ct(np.linalg.solve(Q[i], ct(B)))  # step 2: B L
    basis, factor, _ = householder(C, rng)  # step 3, by way of C = basis factor
    return Approximation.by_svd(basis, factor, Q)  # `forms` takes step 4
