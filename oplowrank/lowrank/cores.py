"""Post-processing: from what a finder gathered to an approximation Q M Vᴴ with a small core M.

Each function also takes the least rank that has to be there. The numbers are those of Halko,
Martinsson and Tropp (2011), unless another paper is named.
"""

import math
from typing import NamedTuple

import numpy as np

from oplowrank.core.errors import NotPositiveDefiniteError
from oplowrank.core.operator.base import LinearOperator
from oplowrank.lowrank.ranges import Finder, Projection
from oplowrank.lowrank.select import Pivoting
from oplowrank.lowrank.sketched import OneSided, TwoSided, factor
from oplowrank.numerics.dense import Array, DType, binary_scale, ct, eps, hermitian_part, norm2
from oplowrank.numerics.orthogonal import orthonormalize

_SEEN = 1e-8  # a direction that a sketch sees less of than this, it does not see


class Approximation(NamedTuple):
    """Q M Vᴴ, where Q and V have orthonormal columns. A Hermitian one has V = Q."""

    Q: Array
    M: Array
    V: Array

    @classmethod
    def of(cls, Q: Array, B: Array, rng: np.random.Generator) -> "Approximation":
        """Q B, for any B."""
        V, R, _ = factor(ct(B), rng)
        return cls(Q, ct(R), V)

    def adjoint(self) -> "Approximation":
        return Approximation(self.V, ct(self.M), self.Q)


def direct(found: Projection, least: int) -> Approximation:
    """Algorithm 5.1: Q Qᴴ A."""
    return Approximation(found.Q, ct(found.R), found.V)


def direct_hermitian(found: Projection, least: int) -> Approximation:
    """Algorithm 5.3: Q (Qᴴ A Q) Qᴴ."""
    Q = found.Q
    return Approximation(Q, hermitian_part(ct(Q) @ found.V @ found.R), Q)


def nystrom(found: Projection, least: int) -> Approximation:
    """Algorithm 5.5: A Q (Qᴴ A Q)⁻¹ (A Q)ᴴ."""
    A = found.source
    return stable_nystrom(found.Q, found.V @ found.R, A.counted.dtype, A.rng)


def nystrom_one_pass(found: OneSided, least: int) -> Approximation:
    """The same, with a basis of the sketch in place of Q (Tropp, Yurtsever, Udell and Cevher)."""
    A = found.source
    basis, R, _ = orthonormalize(found.Omega.to_dense().astype(A.dtype), A.rng)
    W, s, Xh = np.linalg.svd(R)
    clear = s > 1e-3 * s[0]  # other directions would amplify the rounding of the sample
    Y = found.Q @ (found.R @ (ct(Xh) * _reciprocal(s, clear)))
    return stable_nystrom(basis @ (W * clear), Y, A.counted.dtype, A.rng)


def stable_nystrom(Q: Array, Y: Array, dtype: DType, rng: np.random.Generator) -> Approximation:
    """Y (QᴴY)⁻¹ Yᴴ for Y = AQ, with a diagonal core. Q has orthonormal or zero columns.

    QᴴY is as good as singular. So approximate A + νI, where ν just outweighs the rounding and noise
    that QᴴY shows, and take ν off the eigenvalues (Li et al. 2017, ACM TOMS Algorithm 971).
    """
    scale = float(binary_scale(Y))
    Y = Y / scale
    T, size = ct(Q) @ Y, norm2(Y)
    noise = max(norm2(T - ct(T)), eps(dtype) * size)
    values, W = np.linalg.eigh(hermitian_part(T))
    if values[0] < -max(30 * noise, math.sqrt(eps(dtype)) * size):
        raise NotPositiveDefiniteError(
            "the Nyström method needs a positive semidefinite operator, but xᴴ A x / xᴴ x = "
            f"{values[0] * scale:.1e} for some x: use olr.eigh"
        )
    nu = 2 * max(noise, -values[0]) or 1.0
    basis, R, _ = orthonormalize((Y + nu * Q) @ (W / np.sqrt(values + nu)), rng)
    U, s, _ = np.linalg.svd(R)
    basis = basis @ U
    return Approximation(
        basis, np.diag(scale * np.clip(s**2 - nu, 0, math.inf if size else 0)), basis
    )


def _extract(found: OneSided) -> tuple[Array, Array]:
    """Rows J that interpolate Q, and the B for which Q B is right in those rows."""
    J, _ = Pivoting(ct(found.Q)).interpolate(found.width)
    return J, np.linalg.solve(found.Q[J], found.source.rows(J))


def extraction(found: OneSided, least: int) -> Approximation:
    """Algorithm 5.2: X A[J], where Q = X Q[J]. Mirrored, it is section 5.3 of Woolfe et al."""
    return Approximation.of(found.Q, _extract(found)[1], found.source.rng)


def extraction_hermitian(found: OneSided, least: int) -> Approximation:
    """Algorithm 5.4: X A[J, J] Xᴴ."""
    Q, (J, B) = found.Q, _extract(found)
    return Approximation(Q, hermitian_part(np.linalg.solve(Q[J], ct(B[:, J]))), Q)


def column_space(found: OneSided, least: int) -> Approximation:
    """The sample alone, without V. That is enough to choose rows (Woolfe et al., section 5.1)."""
    return Approximation(found.Q, found.R / math.sqrt(found.width), found.Q[:0])


def two_sided(found: TwoSided, least: int) -> Approximation:
    """Algorithm 2.3 of Pan, Luan, Svadlenka and Zhao, and mirrored their 2.4."""
    return oblique(found.Q, found.Psi, found.Z, found.source.rng)


def oblique(Q: Array, Psi: LinearOperator, Z: Array, rng: np.random.Generator) -> Approximation:
    """Q (ΨᴴQ)⁺ Zᴴ, where Z = AᴴΨ."""
    W, s, Xh = np.linalg.svd(Psi._apply(Q, adjoint=True), full_matrices=False)
    weights = _reciprocal(s, s > _SEEN * s[0])
    return Approximation.of(Q @ ct(Xh), ct(Z @ (W * weights)), rng)


def one_pass(found: TwoSided, least: int) -> Approximation:
    """Section 5.5: the core that agrees best with both samples."""
    (Q, QhY), (V, VhZ) = _both_spaces(found, least)
    right = ct(V) @ found.Omega, QhY
    return Approximation(Q, _fit(right, (ct(Q) @ found.Psi, VhZ)), V)


def two_sketch(found: TwoSided, least: int) -> Approximation:
    """Section 5.2 of Woolfe et al.: the core that agrees best with AΩ."""
    (Q, QhY), (V, VhZ) = _both_spaces(found, least)
    return Approximation(Q, _fit((ct(V) @ found.Omega, QhY), (0 * VhZ, VhZ)), V)


def one_pass_hermitian(found: OneSided, least: int) -> Approximation:
    """Algorithm 5.6: the Hermitian core that agrees best with AΩ."""
    Q, QhY = _leading(found, found.Q, found.R, least)
    equation = ct(Q) @ found.Omega, QhY
    return Approximation(Q, hermitian_part(_fit(equation, equation)), Q)


def _leading(found: Finder, Q: Array, R: Array, least: int) -> tuple[Array, Array]:
    """Leading left singular vectors U of a sample Q R, and Uᴴ Q R. Half, as in Remark 5.4."""
    W = np.linalg.svd(R).U[:, : max(least, (found.width + 1) // 2)]
    return Q @ W, ct(W) @ R


def _both_spaces(found: TwoSided, least: int) -> list[tuple[Array, Array]]:
    V, R, _ = orthonormalize(found.Z.copy(), found.source.rng)
    return [_leading(found, found.Q, found.R, least), _leading(found, V, R, least)]


def _fit(first: tuple[Array, Array], second: tuple[Array, Array]) -> Array:
    """The M that minimizes ‖M G - H‖² + ‖Mᴴ F - K‖², given (G, H) and (F, K).

    In the left singular vectors of G and of F, every entry of M has an equation of its own.
    """
    (G, H), (F, K) = first, second
    Ug, g, Vgh = np.linalg.svd(G, full_matrices=False)
    Uf, f, Vfh = np.linalg.svd(F, full_matrices=False)
    pull = ct(Uf) @ H @ ct(Vgh) * g + ct(ct(Ug) @ K @ ct(Vfh) * f)
    stiffness = f[:, None] ** 2 + g**2
    weights = _reciprocal(stiffness, stiffness > _SEEN**2 * stiffness.max())
    M: Array = Uf @ (pull * weights) @ ct(Ug)
    return M


def _reciprocal(x: Array, where: Array) -> Array:
    return np.where(where, 1 / np.where(where, x, 1), 0)
