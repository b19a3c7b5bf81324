"""Cholesky factorization of an HSS matrix, by orthogonal (ULV) elimination.

Complete a node's basis U = Q₁ R to a unitary [Q₁ Q₂]. The rows Q₂ᴴ touch no other node, so they can
be eliminated at once. With L Lᴴ = Q₂ᴴ D Q₂ and C = L⁻¹ Q₂ᴴ D Q₁,

    T = [ Q₁ᴴ - Cᴴ L⁻¹ Q₂ᴴ ]    gives    T D Tᴴ = [ S  0 ]    and    T U = [ R ]
        [      L⁻¹ Q₂ᴴ     ]                      [ 0  I ]                 [ 0 ],

where S = Q₁ᴴ D Q₁ - Cᴴ C goes to the parent. The T of all levels multiply to an F with F H Fᴴ = I.

Padding carries an identity block. It stays at the end of every level, and Householder reflections
never mix it with the other rows, because the bases are zero there.
"""

from collections.abc import Sequence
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
    """The elimination of one level."""

    T: Array  # (nodes, m, m)
    kept: int  # rows of each node that go to the parent
    eliminated: int  # rows of the whole level that do not, padding aside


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
    negligible = 4 * eps(dtype) * float(diagonal.real.ravel()[: tree.n].max())
    diagonal[tree.is_padding()] = 1

    steps, logdet, rows = [], 0.0, tree.n
    R = None
    for level in (*levels, None):
        nodes, m, _ = D.shape
        U = np.zeros((1, m, 0)) if level is None else level.U
        if R is not None:  # the basis, in the coordinates that the children kept
            U = to_parents(stack_product(R, to_children(U)))
        T, S, R, pivots = _eliminate(D, U.astype(D.dtype, copy=False))

        k = U.shape[2]
        kept = rows // m * k + min(rows % m, k) if m else 0
        pivots = pivots.ravel()[: rows - kept]
        if np.any(pivots**2 <= negligible):
            raise NotPositiveDefiniteError(_NOT_DEFINITE)
        logdet += 2 * float(np.log(pivots).sum())
        steps.append(Step(T.astype(dtype, copy=False), k, rows - kept))
        rows = kept

        if level is not None:
            B = stack_product(stack_product(R[0::2], level.B12), ct(R[1::2]))
            D = np.block([[S[0::2], B], [ct(B), S[1::2]]])
    return CholeskyInverse(tree, steps, logdet)


def _eliminate(D: Array, U: Array) -> tuple[Array, Array, Array, Array]:
    """T, S, R and the diagonal of L, for each node of a level."""
    nodes, m, k = U.shape
    T, pivots = np.empty_like(D), np.empty((nodes, m - k))
    S, R = np.empty((2, nodes, k, k), D.dtype)

    def task(i: slice) -> None:
        Q, triangle = np.linalg.qr(U[i], mode="complete")
        QH = ct(Q)
        rotated = hermitian_part(QH @ D[i] @ Q)
        try:
            L = np.linalg.cholesky(rotated[:, k:, k:])
        except np.linalg.LinAlgError:
            raise NotPositiveDefiniteError(_NOT_DEFINITE) from None
        # NumPy has no batched triangular solve. Reversed, L is upper triangular, and then LU with
        # pivoting is plain back substitution.
        right = np.concatenate([rotated[:, k:, :k], QH[:, k:]], axis=2)
        solved = np.linalg.solve(L[:, ::-1, ::-1], right[:, ::-1])[:, ::-1].copy()
        C, T[i, k:] = solved[:, :, :k], solved[:, :, k:]
        T[i, :k] = QH[:, :k] - ct(C) @ T[i, k:]
        S[i] = rotated[:, :k, :k] - ct(C) @ C
        R[i] = triangle[:, :k]
        pivots[i] = np.einsum("nii->ni", L).real

    spread(task, nodes, 2 * m * m)
    return T, S, R, pivots


class Sweep(LinearOperator):
    """The product of the steps of all levels: F, given the T, and F⁻ᴴ, given the T⁻ᴴ."""

    _trusted = True

    def __init__(self, tree: Tree, steps: Sequence[Step]) -> None:
        super().__init__(steps[0].T.dtype, (tree.n, tree.n))
        self._tree, self._steps = tree, tuple(steps)

    def _matmat(self, X: Array) -> Array:
        x, finished = self._tree.split(X), []
        for T, kept, eliminated in self._steps:
            y = stack_product(T, x)
            finished.append(flatten(y[:, kept:])[:eliminated])
            if len(T) > 1:
                x = to_parents(y[:, :kept])
        return np.concatenate(finished)

    def _rmatmat(self, X: Array) -> Array:
        width, end = X.shape[1], len(X)
        y = np.empty((1, 0, width), X.dtype)
        for T, kept, eliminated in self._steps[::-1]:
            nodes, m, _ = T.shape
            own = pad(X[end - eliminated : end], nodes * (m - kept)).reshape(nodes, m - kept, width)
            x = np.concatenate([to_children(y) if nodes > 1 else y, own], axis=1)
            y = stack_product(T, x, adjoint=True)
            end -= eliminated
        return flatten(y)[: len(X)]


class CholeskyInverse(LinearOperator):
    """The inverse of a positive definite HSS matrix H, as `HSS.factor` returns it."""

    _trusted = True

    def __init__(self, tree: Tree, steps: Sequence[Step], logdet: float) -> None:
        self._F, self._logdet = Sweep(tree, steps), logdet
        super().__init__(self._F.dtype, self._F.shape, psd=True)

    @property
    def nbytes(self) -> int:
        """The bytes stored."""
        return sum(step.T.nbytes for step in self._F._steps)

    def _matmat(self, X: Array) -> Array:
        return self._F._rmatmat(self._F._matmat(X))

    def solve(self, b: ArrayLike) -> Array:
        """H⁻¹ b, shaped as b. To solve with the original operator, pass this as `M` to `olr.cg`."""
        return self._multiply(as_finite(b, "b"))

    def slogdet(self) -> SlogdetResult:
        """The sign and the logarithm of the determinant of H (not of H⁻¹), as NumPy gives them."""
        return SlogdetResult(self.dtype.type(1), np.float64(self._logdet))

    def sqrt(self) -> LinearOperator:
        """An n x n operator W with W Wᴴ = H. It turns white noise into noise of covariance H."""

        def invert(step: Step) -> Step:
            T = step.T
            parts = spread(lambda i: np.linalg.inv(ct(T[i])), len(T), T[0].size)
            return step._replace(T=np.concatenate(parts))

        W: LinearOperator = Sweep(self._F._tree, [invert(step) for step in self._F._steps]).H
        return W
