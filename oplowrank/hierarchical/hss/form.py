"""The blocks that an HSS matrix keeps on its tree, and its product with vectors."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from oplowrank.hierarchical.trees.batches import blockwise
from oplowrank.hierarchical.trees.stacks import Stack
from oplowrank.hierarchical.trees.sweeps import Move
from oplowrank.numerics.compiled import products as kernels
from oplowrank.numerics.dense import Array, DType, adjoint_times, ct, frobenius


class Level(NamedTuple):
    """The nested bases of one level of nodes, and the couplings between its siblings.

    A node of rank k has m rows: a leaf those of the matrix, any other the ranks of its children.
    The block between siblings 2i and 2i + 1 is U[2i] B12[i] V[2i + 1]ᴴ, and the one opposite is
    U[2i + 1] B21[i]ᴴ V[2i]ᴴ. So a Hermitian matrix has V = U and B21 = B12, and stores them once.
    """

    U: Stack  # m x k, with orthonormal columns in an `HSS`
    V: Stack  # likewise
    B12: Stack  # for each pair, the rank of the left sibling by that of the right one
    B21: Stack  # likewise

    def adjoint(self) -> "Level":
        return Level(self.V, self.U, self.B21, self.B12)


class Form(NamedTuple):
    """A matrix in the order of its tree. No stack is ever changed, so forms may share them."""

    D: Stack  # the leaves' diagonal blocks
    levels: list[Level]  # from the leaves to the children of the root

    def stacks(self) -> Iterator[Stack]:
        yield self.D
        for level in self.levels:
            yield from level

    @property
    def ranks(self) -> tuple[int, ...]:
        """The largest of each level. A single leaf has rank 0."""
        return tuple(int(level.U.cols.max()) for level in self.levels) or (0,)

    def diagonal(self) -> Array:
        return np.asarray(self.D.data[self.D.diagonal_places()])

    def bytes_by_level(self) -> list[int]:
        """The diagonal blocks count with the leaves, and a stack that is shared counts once."""
        stored = [sum(X.data.nbytes for X in set(level)) for level in self.levels] or [0]
        return [self.D.data.nbytes + stored[0], *stored[1:]]

    def norm_bound(self) -> float:
        """An upper bound on the Frobenius norm, if the bases are orthonormal."""
        blocks = [self.D, *(B for level in self.levels for B in {level.B12, level.B21})]
        return 2 * sum(frobenius(B.data) for B in blocks)

    def bases(self) -> list[tuple[Stack, Stack]]:
        """U and V of each level, and then of the root, which has rank 0."""
        rows = self.levels[-1].U.cols.sum(keepdims=True) if self.levels else self.D.rows
        root = Stack.empty(rows, np.zeros(1, int), self.D.data.dtype)
        return [(level.U, level.V) for level in self.levels] + [(root, root)]

    def astype(self, dtype: DType) -> "Form":
        cast = {stack: stack.astype(dtype) for stack in set(self.stacks())}
        return Form(cast[self.D], [Level(*(cast[X] for X in level)) for level in self.levels])

    def adjoint(self) -> "Form":
        return Form(blockwise(ct, self.D), [level.adjoint() for level in self.levels])

    def scaled(self, c: complex) -> "Form":
        if c == 1:
            return self
        levels = []
        for U, V, B12, B21 in self.levels:
            B = B12.holding(c * B12.data)
            shared = B21 is B12 and not c.imag
            levels.append(Level(U, V, B, B if shared else B21.holding(c.conjugate() * B21.data)))
        return Form(self.D.holding(c * self.D.data), levels)

    def shifted(self, mu: complex) -> "Form":
        if not mu:
            return self
        data = self.D.data.copy()
        data[self.D.diagonal_places()] += mu
        return Form(self.D.holding(data), self.levels)

    def product(self, adjoint: bool) -> Iterator[Move]:
        """From x0 to y, its product with the matrix or with the adjoint."""
        bases = [(V, U) if adjoint else (U, V) for U, V in self.bases()]

        # Upward: what each node sends, in its own basis. The root sends nothing.
        for j, (_, V) in enumerate(bases):
            yield Move(_send, [V], {f"x{j}": V.rows}, {f"x{j + 1}": V.cols}, kernels.send)

        # Downward: in place of what they sent, what children get from their parent and each other.
        for j, (U, _) in reversed(list(enumerate(bases))):
            reads = {f"x{j + 1}": U.cols, f"x{j}": U.rows}
            if j:
                below = self.levels[j - 1].adjoint() if adjoint else self.levels[j - 1]
                blocks = [U, below.B12, below.B21]
                yield Move(_receive, blocks, reads, {f"x{j}": U.rows}, kernels.receive)
            else:
                finish, kernel = partial(_finish, adjoint), partial(kernels.finish, adjoint)
                yield Move(finish, [U, self.D], reads, {"y": U.rows}, kernel)


def _send(V: Array, x: Array) -> list[Array]:
    return [adjoint_times(V, x)]


def _receive(U: Array, B12: Array, B21: Array, y: Array, x: Array) -> list[Array]:
    return [U @ y + exchange(B12, B21, x)]


def _finish(adjoint: bool, U: Array, D: Array, y: Array, x: Array) -> list[Array]:
    return [U @ y + (adjoint_times(D, x) if adjoint else D @ x)]


def nest(R: Stack, U: Stack) -> Stack:
    """The bases U of a level, once the coordinates of each child are multiplied by its R."""
    return blockwise(np.matmul, R, U.to_children(R.cols)).to_parents()


def between(R: Stack, B: Stack, S: Stack) -> Stack:
    """The couplings R B Sᴴ, with the R of the left siblings and the S of the right ones."""
    return blockwise(lambda R, B, S: R @ B @ ct(S), R.siblings()[0], B, S.siblings()[1])


def merge(D: Stack, B12: Stack, B21: Stack) -> Stack:
    """The diagonal blocks of the parents, from those of the children and the blocks between."""

    def joined(D1: Array, D2: Array, B12: Array, B21: Array) -> Array:
        nodes, k, l = B12.shape
        D = np.empty((nodes, k + l, k + l), np.result_type(D1, B12))
        D[:, :k, :k], D[:, :k, k:], D[:, k:, :k], D[:, k:, k:] = D1, B12, ct(B21), D2
        return D

    return blockwise(joined, *D.siblings(), B12, B21)


def exchange(B12: Array, B21: Array, x: Array) -> Array:
    """[0 B12; B21ᴴ 0] x, for a batch of pairs: what siblings receive from each other."""
    k = B21.shape[1]
    halves = [B12 @ x[:, k:], adjoint_times(B21, x[:, :k])]
    return np.concatenate(halves, axis=1)
