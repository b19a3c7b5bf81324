"""Block Cholesky factorization of an HSS matrix, by orthogonal (ULV) elimination.

Complete a node's basis U = Q₁ R to a unitary Q = [Q₁ Q₂]. The rows Q₂ᴴ touch no other node, so they
can be eliminated at once. Choose Q₂ so that Q₂ᴴ D Q₂ = L² is diagonal. With C = L⁻¹ Q₂ᴴ D Q₁,

    D = W [ S  0 ] Wᴴ    and    U = W [ R ],    where    W = Q [ I  Cᴴ ],
          [ 0  I ]                    [ 0 ]                    [ 0  L  ]

and S = Q₁ᴴ D Q₁ - Cᴴ C goes to the parent. The W of all levels multiply to a square root of H.
A triangular L would be cheaper to find, but slower to solve with: NumPy has no batched
substitution, and an explicit inverse loses a factor sqrt(cond H) in the backward error.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from oplowrank.checks.accuracy import norm_estimate
from oplowrank.checks.factor import Factor, SlogdetResult
from oplowrank.core.errors import NotPositiveDefiniteError
from oplowrank.core.operator.base import LinearOperator
from oplowrank.hierarchical.hss.form import Form, between, merge, nest
from oplowrank.hierarchical.trees.batches import batched, blockwise
from oplowrank.hierarchical.trees.stacks import Stack
from oplowrank.hierarchical.trees.sweeps import Move, Sweep
from oplowrank.hierarchical.trees.tree import Tree
from oplowrank.numerics.compiled import products as kernels
from oplowrank.numerics.dense import Array, DType, adjoint_times, ct, eps, hermitian_part
from oplowrank.numerics.small import Factorizations, factorizations

_NOT_DEFINITE = "the HSS matrix is not positive definite to working precision"


class Step(NamedTuple):
    """The elimination of one level, whose nodes each keep k of their m rows."""

    Q: Stack  # m x m
    C: Stack  # (m - k) x k
    L: Stack  # (m - k) x 1, the diagonals


# The triangular part of W, of its inverse or of their adjoints, on the kept and eliminated rows.
Triangle = Callable[[Array, Array, Array, Array], tuple[Array, Array]]


def _times(C: Array, L: Array, u: Array, z: Array) -> tuple[Array, Array]:
    return u + adjoint_times(C, z), L * z


def _times_adjoint(C: Array, L: Array, u: Array, z: Array) -> tuple[Array, Array]:
    return u, C @ u + L * z


def _divide(C: Array, L: Array, u: Array, z: Array) -> tuple[Array, Array]:
    z = z / L
    return u - adjoint_times(C, z), z


def _divide_adjoint(C: Array, L: Array, u: Array, z: Array) -> tuple[Array, Array]:
    return u, (z - C @ u) / L


def _upward(steps: Sequence[Step], triangle: Triangle) -> Iterator[Move]:
    """From x0 to the eliminated rows z of every level. The kept rows go to the parents."""

    def rotate(Q: Array, C: Array, L: Array, x: Array) -> tuple[Array, Array]:
        y, k = adjoint_times(Q, x), C.shape[2]
        return triangle(C, L, y[:, :k], y[:, k:])

    for j, (Q, C, L) in enumerate(steps):
        yield Move(rotate, [Q, C, L], {f"x{j}": Q.rows}, {f"x{j + 1}": C.cols, f"z{j}": C.rows})


def _downward(steps: Sequence[Step], triangle: Triangle) -> Iterator[Move]:
    """From the z of every level to y."""

    def rotate(Q: Array, C: Array, L: Array, u: Array, z: Array) -> list[Array]:
        return [Q @ np.concatenate(triangle(C, L, u, z), axis=1)]

    for j, (Q, C, L) in reversed(list(enumerate(steps))):
        reads = {f"x{j + 1}": C.cols, f"z{j}": C.rows}
        yield Move(rotate, [Q, C, L], reads, {f"x{j}" if j else "y": Q.rows})


def _solve(steps: Sequence[Step]) -> Iterator[Move]:
    for move in _upward(steps, _divide):
        yield move._replace(kernel=kernels.divide)
    for move in _downward(steps, _divide_adjoint):
        yield move._replace(kernel=kernels.divide_adjoint)


def cholesky(tree: Tree, form: Form, dtype: DType) -> "CholeskyInverse":
    """Factor a matrix that is given in double precision. The result has `dtype`."""
    D, levels = form
    diagonal = D.data[D.diagonal_places()].real
    if diagonal.min() <= 0:
        raise NotPositiveDefiniteError(_NOT_DEFINITE)
    la = factorizations(sum(X.size for X in form.stacks()))
    eliminate = partial(_eliminate, negligible=eps(dtype) * float(diagonal.max()), la=la)

    steps, logdet = [], 0.0
    bases = [U for U, _ in form.bases()]
    U = bases[0]
    for height in range(len(bases)):
        Q, C, L, S, R = batched(eliminate, D, U, heavy=True)
        logdet += 2 * float(np.log(L.data).sum())
        steps.append(Step(Q.astype(dtype), C.astype(dtype), L.astype(np.finfo(dtype).dtype)))
        if height < len(levels):
            B = between(R, levels[height].B12, R)
            D, U = merge(S, B, B), nest(R, bases[height + 1])
    return CholeskyInverse(SquareRoot(tree, steps), logdet)


def _eliminate(D: Array, U: Array, negligible: float, la: Factorizations) -> tuple[Array, ...]:
    """Q, C, L, S and R, for a batch of nodes."""
    _, m, k = U.shape
    Q, R = la.qr(U, columns=m)
    rotated = hermitian_part(ct(Q) @ D @ Q)
    eigenvalues, Z = la.eigh(rotated[:, k:, k:])
    if np.any(eigenvalues <= negligible):
        raise NotPositiveDefiniteError(_NOT_DEFINITE)
    Q[:, :, k:] = Q[:, :, k:] @ Z
    L = np.sqrt(eigenvalues)[:, :, None]
    C = ct(Z) @ rotated[:, k:, :k] / L
    return Q, C, L, rotated[:, :k, :k] - ct(C) @ C, R


class SquareRoot(LinearOperator):
    """The product W of the steps of all levels. Its columns are in the order of elimination."""

    trusted_products = True

    def __init__(self, tree: Tree, steps: Sequence[Step]) -> None:
        super().__init__(steps[0].Q.data.dtype, (tree.n, tree.n))
        self._tree, self._steps = tree, tuple(steps)

    @cached_property
    def _sweeps(self) -> tuple[Sweep, Sweep]:
        return Sweep(_downward, self._steps, _times), Sweep(_upward, self._steps, _times_adjoint)

    def _matmat(self, X: Array) -> Array:
        pieces = np.split(X, np.cumsum([step.C.rows.sum() for step in self._steps[:-1]], dtype=int))
        y = self._sweeps[0](**{f"z{j}": z for j, z in enumerate(pieces)})["y"]
        return self._tree.to_caller(y)

    def _rmatmat(self, X: Array) -> Array:
        found = self._sweeps[1](x0=self._tree.to_tree(X))
        return np.concatenate([found[f"z{j}"] for j in range(len(self._steps))])


class CholeskyInverse(Factor):
    """The inverse of a positive definite HSS matrix."""

    def __init__(self, W: SquareRoot, logdet: float) -> None:
        super().__init__(W.dtype, W.shape, psd=True)
        self._W, self._logdet = W, logdet

    @property
    def nbytes(self) -> int:
        return sum(stack.data.nbytes for step in self._W._steps for stack in step)

    @cached_property
    def _sweep(self) -> Sweep:
        return Sweep(_solve, self._W._steps)

    def _matmat(self, X: Array) -> Array:
        tree = self._W._tree
        return tree.to_caller(self._sweep(x0=tree.to_tree(X))["y"])

    def _slogdet(self) -> SlogdetResult:
        return SlogdetResult(self.dtype.type(1), np.float64(self._logdet))

    def _inverse_diagonal(self) -> Array:
        """From the root down: a node's block of the inverse is W⁻ᴴ [G 0; 0 I] W⁻¹, for the part G
        of its parent's block that belongs to the rows it kept."""

        def block(Q: Array, C: Array, L: Array, G: Array) -> Array:
            u, z = _divide(C, L, ct(Q[:, :, : C.shape[2]]), ct(Q[:, :, C.shape[2] :]))
            return np.asarray(ct(u) @ G @ u + ct(z) @ z)

        def parts(G: Array, k: int) -> tuple[Array, Array]:
            return G[:, :k, :k], G[:, k:, k:]

        *steps, root = self._W._steps
        G = blockwise(block, *root, Stack.of([np.empty((0, 0), self.dtype)]))
        for step in steps[::-1]:
            G = blockwise(block, *step, Stack.interleave(*batched(parts, G, step.C.cols[0::2])))
        return self._W._tree.to_caller(G.data[G.diagonal_places()].real.astype(self.dtype))

    def _square_root(self) -> LinearOperator:
        return self._W

    def _matrix_norm(self) -> float:
        return norm_estimate(self._W) ** 2
