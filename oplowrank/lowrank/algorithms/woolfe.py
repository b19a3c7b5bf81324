"""Woolfe, Liberty, Rokhlin and Tygert (2007), "A fast randomized algorithm for the approximation
of matrices".

5.1 is ``interpolative(method="extraction")``, 5.2 is ``svd(method="two_sketch")``, and 5.3 is
``svd(method="extraction", side="rows")``. The paper's R and F need ``sketch="srht"``, since the
default is Gaussian. `lowrank.methods` draws them, and `halko.samples` and
`halko.samples_of_both_sides` form the products, in Halko's letters. Unlike the paper, both SVDs
work above rank k and `lowrank.forms` cuts them to k last, which is several times more accurate.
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
    """What step 1 of section 5.1 gave, in the shape that `lowrank.forms` chooses columns from.

    `found` holds the QR factors of Tᴴ = AᴴRᴴ. Dividing by √l gives it the size of A, and the right
    factor is left empty.
    """
    return Approximation.by_svd(found.Q, found.R / math.sqrt(len(found.R)), found.Q[:0])


def interpolative_decomposition(
    A: LinearOperator, T: Pivoting, k: int
) -> tuple[Array, Array, Array]:
    """Section 5.1: k indices i, B = A[:, i] and P with A ≈ B P.

    T is the pivoted QR of step 1's R A or, for the other methods, of their right factor.
    """
    i, P = T.interpolate(k)  # step 2, by a strong rank-revealing QR (Observation 2.3)
    B = columns(A, i)  # step 3
    return i, B, P


def svd_from_two_sketches(found: TwoSamples, k: int, rng: Generator) -> Approximation:
    """Section 5.2: the SVD of P Xᴴ Qᴴ. Its rank is k or more."""
    # Steps 1 and 2. `found.Z` is Tᴴ = AᴴRᴴ, and not the paper's Z: Zᴴ = A Fᴴ is found.Q @ found.R.
    Th, Fh = found.Z, found.Omega
    basis, factor, _ = orthonormalize(Th.copy(), rng)
    Q, _ = leading_vectors(basis, factor, k)  # step 3, with half of the l vectors if that exceeds k
    P, PhZh = leading_vectors(found.Q, found.R, k)  # step 4
    W = Fh.H @ Q  # step 5
    B = ct(PhZh)  # step 6
    X = np.linalg.lstsq(W, B, rcond=NEGLIGIBLE)[0]  # step 7
    return Approximation.by_svd(P, ct(X), Q)  # step 8, of Xᴴ; `forms` takes steps 9 and 10


def svd_via_interpolation(A: LinearOperator, Q: Array, rng: Generator) -> Approximation:
    """Section 5.3: the SVD of B P, given an orthonormal basis Q for the rows of T = R A."""
    i = Pivoting(ct(Q)).choose(Q.shape[1])  # section 5.1, with all l columns
    B = columns(A, i)
    # With all l columns P = Q[i]⁻ᴴ Qᴴ, which is not formed. So step 1 is free: L = Q[i]⁻ᴴ.
    C = ct(np.linalg.solve(Q[i], ct(B)))  # step 2: B L
    basis, factor, _ = householder(C, rng)  # C = basis factor
    return Approximation.by_svd(basis, factor, Q)  # step 3; `forms` takes step 4
