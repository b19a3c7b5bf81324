"""Halko, Martinsson and Tropp (2011), "Finding structure with randomness".

Each Ω is drawn in `lowrank.methods`, which also says which call runs which algorithm. ct(X) is Xᴴ.
Y = Q R is by `orthonormalize`: its R is not triangular, and `rng` fills in columns where Y lacks
rank. Except in `nystrom`, the last step of each algorithm of section 5, such as U = Q Ũ, is left to
`lowrank.forms`, which takes it only for the columns that the rank keeps.
"""

import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from numpy.random import Generator

from oplowrank.core.algebra.blocks import block
from oplowrank.core.errors import NotPositiveDefiniteError
from oplowrank.core.operator.base import LinearOperator
from oplowrank.lowrank.algorithms.operations import (
    NEGLIGIBLE,
    beside,
    extend_qr,
    normalized,
    reciprocal,
    rows,
    sample,
    svd_of_product,
)
from oplowrank.lowrank.algorithms.pivoting import Pivoting
from oplowrank.lowrank.algorithms.records import Approximation, Projection, Sample, TwoSamples
from oplowrank.numerics.dense import Array, binary_scale, ct, hermitian_part, norm2
from oplowrank.numerics.orthogonal import Basis, orthonormalize

_INDEFINITE = 30  # a negative eigenvalue of so many times the noise is one of the operator itself


# Stage A: an orthonormal Q with A ≈ Q Qᴴ A. A block of it is kept orthogonal to the `earlier` ones.


def range_finder(A: LinearOperator, Omega: LinearOperator, earlier: Array, rng: Generator) -> Array:
    """Algorithm 4.1, the randomized range finder.

    With a `sketches.SRFT` for Ω it is Algorithm 4.5, by a full FFT (Remark 4.5) if A has entries.
    """
    Y = sample(A, Omega)  # step 2
    return orthonormalize(Y, rng, against=earlier).Q  # step 3


def subspace_iteration(
    A: LinearOperator, Omega: LinearOperator, q: int, earlier: Array, rng: Generator
) -> Array:
    """Algorithm 4.4, the stable form of Algorithm 4.3: a basis for the range of (A Aᴴ)^q A Ω."""
    Q = range_finder(A, Omega, earlier, rng)  # steps 1 and 2
    for _ in range(q):
        Q_tilde = orthonormalize(A.H @ Q, rng).Q  # step 4
        Q = orthonormalize(A @ Q_tilde, rng, against=earlier).Q  # step 5
    return Q


def adaptive_range_finder(
    A: LinearOperator, Omegas: Iterable[LinearOperator], q: int, rng: Generator
) -> Iterator[Projection]:
    """The loop of Algorithm 4.2 in blocks (Remark 4.2), with q power steps and QᴴA for each.

    The paper's stopping test (4.3) is not used. `lowrank.by_tolerance` stops on the size of the
    last rows of QᴴA, and `checks.certificate` then bounds the error.
    """
    found = Projection.empty(A)
    for Omega in Omegas:
        found = project(A, subspace_iteration(A, Omega, q, found.Q, rng), found, rng)
        yield found


def project(A: LinearOperator, Q: Array, earlier: Projection, rng: Generator) -> Projection:
    """Step 1 of Algorithm 5.1, B = QᴴA, for a further block of Q. It keeps B as Rᴴ Vᴴ."""
    V, R = extend_qr(earlier.V, earlier.R, orthonormalize(A.H @ Q, rng, against=earlier.V))
    return Projection(beside(earlier.Q, Q), V, R)


def samples(
    A: LinearOperator,
    Omegas: Iterable[LinearOperator],
    rng: Generator,
    qr: Callable[..., Basis] = orthonormalize,
) -> Iterator[Sample]:
    """Algorithm 4.1 in blocks, keeping Ω and all of Y = Q R, for the methods that avoid QᴴA."""
    found = None
    for Omega in Omegas:
        found = _extended(found, *normalized(Omega, sample(A, Omega)), rng, qr)
        yield found


def _extended(
    earlier: Sample | None,
    Omega: LinearOperator,
    Y: Array,
    rng: Generator,
    qr: Callable[..., Basis] = orthonormalize,
) -> Sample:
    if earlier is None:
        Q, R, _ = qr(Y, rng)
        return Sample(Omega, Q, R)
    Q, R = extend_qr(earlier.Q, earlier.R, qr(Y, rng, against=earlier.Q))
    return Sample(block([[earlier.Omega, Omega]]), Q, R)


# Stage B: from Q to a factorization


def direct_svd(found: Projection) -> Approximation:
    """Algorithm 5.1: the SVD of Q B, where `project` has formed B = QᴴA = Rᴴ Vᴴ."""
    # Step 2, on Rᴴ: the paper's Ũ is the result's W, and its V is the result's V X.
    return Approximation.by_svd(found.Q, ct(found.R), found.V)


def svd_via_row_extraction(A: LinearOperator, Q: Array, rng: Generator) -> Approximation:
    """Algorithm 5.2: the SVD of X A[J], where Q = X Q[J].

    The interpolative decomposition is of Q, here and in 5.4, and not of Y as Remark 5.2 advises.
    For side="rows", see `woolfe.svd_via_interpolation`.
    """
    J = Pivoting(ct(Q)).choose(Q.shape[1])  # step 1: the rows of the ID. X = Q Q[J]⁻¹ is not formed
    B = np.linalg.solve(Q[J], rows(A, J))  # step 2 extracts A[J], and X A[J] = Q B
    return svd_of_product(Q, B, rng)  # in place of steps 3 and 4: Bᴴ = V R, and the SVD of Rᴴ


def direct_eigh(found: Projection) -> Approximation:
    """Algorithm 5.3: the eigendecomposition of Q (QᴴAQ) Qᴴ."""
    Q = found.Q
    B = ct(Q) @ found.V @ found.R  # step 1, with no new product, because A Q = AᴴQ = V R
    return Approximation.by_eigh(Q, hermitian_part(B))  # step 2


def eigh_via_row_extraction(A: LinearOperator, Q: Array) -> Approximation:
    """Algorithm 5.4: the eigendecomposition of X A[J, J] Xᴴ, where Q = X Q[J]."""
    J = Pivoting(ct(Q)).choose(Q.shape[1])  # step 1: the rows of the ID
    # Step 2 is free: X = V R with V = Q and R = Q[J]⁻¹, which is not triangular.
    RA = np.linalg.solve(Q[J], rows(A, J)[:, J])
    Z = np.linalg.solve(Q[J], ct(RA))  # step 3: R A[J, J] Rᴴ, as A is Hermitian
    return Approximation.by_eigh(Q, hermitian_part(Z))  # step 4


def nystrom(Q: Array, B1: Array, eps: float, rng: Generator) -> tuple[Array, Array]:
    """Algorithm 5.5: U and Λ with U Λ Uᴴ = B₁ B₂⁻¹ B₁ᴴ, given B₁ = A Q to a precision of `eps`.

    B₂ may be numerically singular. So this approximates A + νI, where ν just outweighs the rounding
    and noise in B₂, and takes ν off Λ (Li et al. 2017, ACM TOMS Algorithm 971).
    Each column of Q is orthonormal to the others, or is zero where a sketch of Tropp's lacks rank.
    """
    scale = float(binary_scale(B1))
    B1 = B1 / scale
    B2, size = ct(Q) @ B1, norm2(B1)  # step 1

    d, W = np.linalg.eigh(hermitian_part(B2))  # step 2, with C = (d + ν)^½ Wᴴ for Cholesky's factor
    noise = max(norm2(B2 - ct(B2)), eps * size)
    if d[0] < -max(_INDEFINITE * noise, math.sqrt(eps) * size):
        raise NotPositiveDefiniteError(
            "the Nyström method needs a positive semidefinite operator, but xᴴ A x / xᴴ x = "
            f"{d[0] * scale:.1e} for some x: use olr.eigh"
        )
    nu = 2 * max(noise, -d[0]) or 1.0  # if B₁ = 0 any ν serves, and Λ is clipped to 0 below
    F = (B1 + nu * Q) @ (W / np.sqrt(d + nu))  # step 3

    basis, R, _ = orthonormalize(F, rng)  # step 4, by way of F = basis R
    U, Sigma, _ = np.linalg.svd(R)
    return basis @ U, scale * np.clip(Sigma**2 - nu, 0, math.inf if size else 0)


# Section 5.5: a single pass


def eigh_in_one_pass(found: Sample, k: int) -> Approximation:
    """Algorithm 5.6: the eigendecomposition of Q B Qᴴ, where B (QᴴΩ) ≈ QᴴY; rank k or more."""
    Q, QhY = leading_vectors(found.Q, found.R, k)
    QhOmega = ct(Q) @ found.Omega
    B = _least_squares(QhOmega, QhY, QhOmega, QhY)  # step 1: (5.13) for B and for Bᴴ
    return Approximation.by_eigh(Q, hermitian_part(B))  # step 2


def samples_of_both_sides(
    A: LinearOperator, sketches: Iterable[tuple[LinearOperator, LinearOperator]], rng: Generator
) -> Iterator[TwoSamples]:
    """Section 5.5, step 2 and the QR of Y, in blocks. The paper has Ω̃ for Ψ, and Ỹ for Z = AᴴΨ."""
    found = None
    for Psi, Omega in sketches:
        Z, Y = A._samples([(Psi, True), (Omega, False)])  # one pass, if A is out of core
        (Psi, Z), (Omega, Y) = normalized(Psi, Z), normalized(Omega, Y)
        if found is not None:
            Psi, Z = block([[found.Psi, Psi]]), beside(found.Z, Z)
        left = _extended(found, Omega, Y, rng)
        found = TwoSamples(left.Omega, left.Q, left.R, Psi, Z)
        yield found


def svd_in_one_pass(found: TwoSamples, k: int, rng: Generator) -> Approximation:
    """Section 5.5, for a general A: the SVD of Q B Q̃ᴴ. Its rank is k or more."""
    Q, QhY = leading_vectors(found.Q, found.R, k)  # Remark 5.4, which we apply to both sides
    Q_tilde, R_tilde, _ = orthonormalize(found.Z.copy(), rng)  # the rest of step 3
    Q_tilde, QhZ = leading_vectors(Q_tilde, R_tilde, k)
    B = _least_squares(ct(Q_tilde) @ found.Omega, QhY, ct(Q) @ found.Psi, QhZ)  # (5.14), (5.15)
    return Approximation.by_svd(Q, B, Q_tilde)


def leading_vectors(Q: Array, R: Array, k: int) -> tuple[Array, Array]:
    """Leading left singular vectors U of Y = Q R, and UᴴY.

    Remark 5.4 keeps k of them. This keeps half, if that is more.
    """
    W = np.linalg.svd(R).U[:, : max(k, (len(R) + 1) // 2)]
    return Q @ W, ct(W) @ R


def _least_squares(G: Array, H: Array, F: Array, K: Array) -> Array:
    """The B that minimizes ‖B G - H‖² + ‖Bᴴ F - K‖².

    In the left singular vectors of G and of F, each entry of B has a normal equation of its own.
    Negligible directions are dropped, as in a pseudo-inverse.
    """
    Ug, g, Vgh = np.linalg.svd(G, full_matrices=False)
    Uf, f, Vfh = np.linalg.svd(F, full_matrices=False)
    right_side = ct(Uf) @ H @ ct(Vgh) * g + ct(ct(Ug) @ K @ ct(Vfh) * f)
    B: Array = Uf @ (right_side * reciprocal(f[:, None] ** 2 + g**2, NEGLIGIBLE**2)) @ ct(Ug)
    return B
