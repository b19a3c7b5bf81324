"""Block Cholesky factorization of an HSS matrix, by orthogonal (ULV) elimination.

Complete a node's basis U = Q₁ R to a unitary Q = [Q₁ Q₂]. The rows Q₂ᴴ touch no other node, so they
can be eliminated at once. Choose Q₂ so that Q₂ᴴ D Q₂ = L² is diagonal. With C = L⁻¹ Q₂ᴴ D Q₁,

    D = W [ S  0 ] Wᴴ    and    U = W [ R ],    where    W = Q [ I  Cᴴ ],
          [ 0  I ]                    [ 0 ]                    [ 0  L  ]

and S = Q₁ᴴ D Q₁ - Cᴴ C goes to the parent. The W of all levels multiply to a square root of H.
A triangular L would be cheaper to find, but NumPy has no batched substitution, and an explicit
inverse loses a factor sqrt(cond H) in the backward error.

Padding carries a multiple of the identity. Householder reflections never mix it with the other
rows, because the bases are zero there, and it stays at the end of every level, because its
eigenvalue is the largest.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from oplowrank.core.base import LinearOperator
from oplowrank.core.dense import Array, DType, ct, double, eps, hermitian_part, stack_product
from oplowrank.core.errors import NotPositiveDefiniteError
from oplowrank.core.parallel import spread
from oplowrank.core.validation import as_finite
from oplowrank.hierarchical.tree import Level, Tree, flatten, pad, to_children, to_parents

_NOT_DEFINITE = (
    "the HSS matrix is not positive definite to working precision. If the operator is, then the "
    "compression error exceeds its smallest eigenvalue: lower rtol, add to the diagonal with "
    "H.shift(mu), or use olr.preconditioners.hss, which is always definite"
)


class Step(NamedTuple):
    """The elimination of one level, whose nodes each keep k of their m rows."""

    Q: Array  # (nodes, m, m)
    C: Array  # (nodes, m - k, k)
    L: Array  # (nodes, m - k, 1), the diagonals
    eliminated: int  # rows of the whole level, padding aside


# The triangular part of W, of its inverse or of their adjoints, on the kept and eliminated rows.
Triangle = Callable[[Step, Array, Array], tuple[Array, Array]]


def _times(step: Step, u: Array, z: Array) -> tuple[Array, Array]:
    return u + stack_product(step.C, z, adjoint=True), step.L * z


def _times_adjoint(step: Step, u: Array, z: Array) -> tuple[Array, Array]:
    return u, stack_product(step.C, u) + step.L * z


def _divide(step: Step, u: Array, z: Array) -> tuple[Array, Array]:
    z = z / step.L
    return u - stack_product(step.C, z, adjoint=True), z


def _divide_adjoint(step: Step, u: Array, z: Array) -> tuple[Array, Array]:
    return u, (z - stack_product(step.C, u)) / step.L


class SlogdetResult(NamedTuple):
    sign: Any
    logabsdet: np.float64


def cholesky(
    tree: Tree, D: Array, levels: Sequence[Level], mu: float, dtype: DType
) -> "CholeskyInverse":
    """Factor the matrix with diagonal blocks D + mu I. The work is done in double precision."""
    D = D.astype(double(dtype))
    diagonal = np.einsum("nii->ni", D)
    diagonal += mu
    entries = diagonal.real.ravel()[: tree.n]
    if entries.min() <= 0:
        raise NotPositiveDefiniteError(_NOT_DEFINITE)
    negligible = eps(dtype) * float(entries.max())
    diagonal[tree.is_padding()] = 2 * entries.sum()

    steps, logdet, rows = [], 0.0, tree.n
    R = None
    for level in (*levels, None):
        m = D.shape[1]
        U = np.zeros((1, m, 0)) if level is None else level.U
        if R is not None:  # the basis, in the coordinates that the children kept
            U = to_parents(stack_product(R, to_children(U)))
        Q, C, L, S, R = _eliminate(D, U.astype(D.dtype, copy=False), negligible)

        k = U.shape[2]
        kept = rows // m * k + min(rows % m, k) if m else 0
        logdet += 2 * float(np.log(L.ravel()[: rows - kept]).sum())
        Q, C = Q.astype(dtype, copy=False), C.astype(dtype, copy=False)
        steps.append(Step(Q, C, L.astype(np.finfo(dtype).dtype), rows - kept))
        rows = kept

        if level is not None:
            B = stack_product(stack_product(R[0::2], level.B12), ct(R[1::2]))
            D = np.block([[S[0::2], B], [ct(B), S[1::2]]])
    return CholeskyInverse(SquareRoot(tree, steps), logdet)


def _eliminate(D: Array, U: Array, negligible: float) -> tuple[Array, Array, Array, Array, Array]:
    """Q, C, L, S and R, for each node of a level."""
    nodes, m, k = U.shape
    Q, C, L = np.empty_like(D), np.empty((nodes, m - k, k), D.dtype), np.empty((nodes, m - k, 1))
    S, R = np.empty((2, nodes, k, k), D.dtype)

    def task(i: slice) -> None:
        unitary, triangle = np.linalg.qr(U[i], mode="complete")
        rotated = hermitian_part(ct(unitary) @ D[i] @ unitary)
        eigenvalues, Z = np.linalg.eigh(rotated[:, k:, k:])
        if np.any(eigenvalues <= negligible):
            raise NotPositiveDefiniteError(_NOT_DEFINITE)
        Q[i, :, :k], Q[i, :, k:] = unitary[:, :, :k], unitary[:, :, k:] @ Z
        L[i, :, 0] = np.sqrt(eigenvalues)
        C[i] = ct(Z) @ rotated[:, k:, :k] / L[i]
        S[i] = rotated[:, :k, :k] - ct(C[i]) @ C[i]
        R[i] = triangle[:, :k]

    spread(task, nodes, 2 * m * m)
    return Q, C, L, S, R


class SquareRoot(LinearOperator):
    """The product W of the steps of all levels. Its columns are in the order of elimination."""

    _trusted = True

    def __init__(self, tree: Tree, steps: Sequence[Step]) -> None:
        super().__init__(steps[0].Q.dtype, (tree.n, tree.n))
        self._tree, self._steps = tree, tuple(steps)

    def _upward(self, X: Array, triangle: Triangle) -> Array:
        x, finished = self._tree.split(X), []
        for step in self._steps:
            y, k = stack_product(step.Q, x, adjoint=True), step.C.shape[2]
            u, z = triangle(step, y[:, :k], y[:, k:])
            finished.append(flatten(z)[: step.eliminated])
            if len(u) > 1:
                x = to_parents(u)
        return np.concatenate(finished)

    def _downward(self, X: Array, triangle: Triangle) -> Array:
        width, end = X.shape[1], len(X)
        y = np.empty((1, 0, width), X.dtype)
        for step in self._steps[::-1]:
            nodes, rows, _ = step.C.shape
            z = pad(X[end - step.eliminated : end], nodes * rows).reshape(nodes, rows, width)
            u = to_children(y) if nodes > 1 else y
            y = stack_product(step.Q, np.concatenate(triangle(step, u, z), axis=1))
            end -= step.eliminated
        return flatten(y)[: len(X)]

    def _matmat(self, X: Array) -> Array:
        return self._downward(X, _times)

    def _rmatmat(self, X: Array) -> Array:
        return self._upward(X, _times_adjoint)


class CholeskyInverse(LinearOperator):
    """The inverse of a positive definite HSS matrix H, as `HSS.factor` returns it."""

    _trusted = True

    def __init__(self, W: SquareRoot, logdet: float) -> None:
        super().__init__(W.dtype, W.shape, psd=True)
        self._W, self._logdet = W, logdet

    @property
    def nbytes(self) -> int:
        """The bytes stored."""
        return sum(Q.nbytes + C.nbytes + L.nbytes for Q, C, L, _ in self._W._steps)

    def _matmat(self, X: Array) -> Array:
        return self._W._downward(self._W._upward(X, _divide), _divide_adjoint)

    def solve(self, b: ArrayLike) -> Array:
        """H⁻¹ b, shaped as b. To solve with the original operator, pass this as `M` to `olr.cg`."""
        return self._multiply(as_finite(b, "b"))

    def slogdet(self) -> SlogdetResult:
        """The sign and the logarithm of the determinant of H (not of H⁻¹), as NumPy gives them."""
        return SlogdetResult(self.dtype.type(1), np.float64(self._logdet))

    def sqrt(self) -> LinearOperator:
        """An n x n operator W with W Wᴴ = H. It turns white noise into noise of covariance H."""
        return self._W
