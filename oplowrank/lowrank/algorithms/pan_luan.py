"""Pan, Luan, Svadlenka and Zhao (2019), on low-rank approximation at sublinear cost.

Algorithm 2.1, column subspace sampling, is `pan.low_rank_representation`, which writes B for H, Q
for X and QᴴM for Y, and whose T is the R of M H = Q R (Remark 2.1). `olr.svd` runs 2.1 as
``method="subspace"`` and 2.3 as ``method="two_sided"``. Its ``side="rows"`` applies them to Mᴴ,
which gives 2.2 and 2.4 (Remark 2.4).
"""

import numpy as np
from numpy.random import Generator

from oplowrank.core.operator.base import LinearOperator
from oplowrank.lowrank.algorithms.operations import (
    NEGLIGIBLE,
    columns,
    reciprocal,
    rows,
    svd_of_product,
)
from oplowrank.lowrank.algorithms.records import Approximation
from oplowrank.numerics.dense import Array, ct


def row_and_column_sampling(X: Array, F: LinearOperator, V: Array, rng: Generator) -> Approximation:
    """Algorithm 2.3 with S = I: the SVD of X Y, where Y = (F X)⁺ F M.

    `halko.samples_of_both_sides` gives the orthonormal X = M H T⁻¹ of step 1 as its Q, F as Ψᴴ, and
    V = F M as Zᴴ. Step 3 follows Lemma 3.1, and drops the negligible singular values of W.
    """
    W = F @ X  # step 2
    left, s, right = np.linalg.svd(W, full_matrices=False)
    # Step 3 is Y = W⁺V = rightᴴ `rest`. The first factor goes to X instead, because mixing rows of
    # very different sizes would lose the small ones.
    rest = ct(left * reciprocal(s, NEGLIGIBLE)) @ V
    return svd_of_product(X @ ct(right), rest, rng)


def cur(
    M: LinearOperator, I: Array, J: Array, found: Approximation, eps: float
) -> tuple[Array, Array, Array, Array]:
    """Remark 4.1: C = M[:, J], R = M[I], and two factors of U, with M ≈ C U R.

    The remark takes U = M[I, J]⁻¹. This takes C⁺ M̃ R⁺ for the approximation M̃ that was `found`,
    which for M̃ = M is the best U in the Frobenius norm. `lowrank.forms` chooses I and J by pivoting
    on M̃. Singular values of C and R under `eps` times the largest count as zero.
    """
    C, R = columns(M, J), rows(M, I)
    (Qc, Tc), (Qr, Tr) = _span(C, eps), _span(ct(R), eps)
    core = (ct(Qc) @ found.Q) @ found.M @ (ct(found.V) @ Qr)
    return C, R, Tc @ core, ct(Tr)


def _span(C: Array, eps: float) -> tuple[Array, Array]:
    """An orthonormal basis Q = C T for what of C stands above rounding, and T. So C⁺ = T Qᴴ."""
    U, s, Vh = np.linalg.svd(C, full_matrices=False)
    r = np.count_nonzero(s > eps * s.max(initial=0))
    with np.errstate(over="ignore", invalid="ignore"):
        return U[:, :r], ct(Vh[:r]) / s[:r]
