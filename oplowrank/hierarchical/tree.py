"""The cluster tree, and the blocks that an HSS matrix keeps on it.

The tree is a perfect binary one, so that a level is one stack of matrices and siblings are
neighbours in it. Its leaves differ by at most one row, and the larger ones come first.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from oplowrank.core.dense import Array, DType, ct, stack_product
from oplowrank.hierarchical.stacks import Stack, blockwise


class Tree(NamedTuple):
    n: int
    depth: int  # the number of levels below the root
    order: Array | None = None  # the caller's index of each row, unless it is the row's own

    @classmethod
    def over(cls, n: int, leaf_size: int) -> "Tree":
        """The shallowest tree whose leaves have at most `leaf_size` rows."""
        return cls(n, ((n - 1) // leaf_size).bit_length())

    @property
    def leaves(self) -> int:
        return 1 << self.depth

    @property
    def leaf_rows(self) -> int:
        """The most rows in a leaf."""
        return -(-self.n // self.leaves)

    def rows(self, height: int = 0) -> Array:
        """The rows of the matrix in each node of a level. The leaves have height 0."""
        least, larger = divmod(self.n, self.leaves)
        leaves = least + (np.arange(self.leaves) < larger)
        return np.asarray(leaves.reshape(-1, 1 << height).sum(axis=1))

    def indices(self) -> Array:
        """The caller's index of each row."""
        return np.arange(self.n) if self.order is None else self.order

    def matches(self, other: "Tree") -> bool:
        return self.depth == other.depth and np.array_equal(self.indices(), other.indices())

    def to_tree(self, X: Array) -> Array:
        """The rows of X, from the caller's order into the tree's."""
        return X if self.order is None else X.take(self.order, axis=0)

    def to_caller(self, X: Array) -> Array:
        """The inverse of `to_tree`."""
        if self.order is None:
            return X
        Y = np.empty_like(X)
        Y[self.order] = X
        return Y

    def split(self, X: Array) -> Stack:
        """An n x s block of the caller's as a stack, one matrix for each leaf."""
        return Stack.cut(self.to_tree(X), self.rows())

    def join(self, X: Stack) -> Array:
        """The inverse of `split`."""
        return self.to_caller(X.tall())


class Level(NamedTuple):
    """The nested bases of one level of nodes, and the couplings between its siblings.

    A node of rank k has m rows: a leaf those of the matrix, any other the ranks of its children.
    The block between siblings 2i and 2i + 1 is U[2i] B12[i] V[2i + 1]ᴴ, and the one opposite is
    U[2i + 1] B21[i]ᴴ V[2i]ᴴ. So a Hermitian matrix has V = U and B21 = B12, and stores them once.
    """

    U: Stack  # m x k, with orthonormal columns
    V: Stack  # likewise
    B12: Stack  # for each pair, the rank of the left sibling by that of the right one
    B21: Stack  # likewise

    def adjoint(self) -> "Level":
        return Level(self.V, self.U, self.B21, self.B12)

    def astype(self, dtype: DType) -> "Level":
        U, V = both(lambda X: X.astype(dtype), self.U, self.V)
        return Level(U, V, *both(lambda X: X.astype(dtype), self.B12, self.B21))


def both(function: Callable[[Stack], Stack], X: Stack, Y: Stack) -> tuple[Stack, Stack]:
    """The function of the two sides of a level, which is found once if they are one."""
    first = function(X)
    return first, first if Y is X else function(Y)


def bases_to_root(D: Stack, levels: Sequence[Level]) -> list[tuple[Stack, Stack]]:
    """U and V of each level, and then of the root, which has rank 0."""
    rows = levels[-1].U.cols.sum(keepdims=True) if levels else D.rows
    root = Stack.empty(rows, np.zeros(1, int), np.float32)  # which promotes no other type
    return [(level.U, level.V) for level in levels] + [(root, root)]


def nest(R: Stack, U: Stack) -> Stack:
    """The bases U of a level, once the coordinates of each child are multiplied by its R."""
    return blockwise(np.matmul, R, U.to_children(R.cols)).to_parents()


def between(R: Stack, B: Stack, S: Stack) -> Stack:
    """The couplings R B Sᴴ, with the R of the left siblings and the S of the right ones."""
    return blockwise(lambda R, B, S: R @ B @ ct(S), R.siblings()[0], B, S.siblings()[1])


def merge(D: Stack, B12: Stack, B21: Stack) -> Stack:
    """The diagonal blocks of the parents, from those of the children and the blocks between."""
    return blockwise(
        lambda D1, D2, B12, B21: np.block([[D1, B12], [ct(B21), D2]]), *D.siblings(), B12, B21
    )


def exchange(B12: Array, B21: Array, x: Array) -> Array:
    """[0 B12; B21ᴴ 0] x, for a batch of pairs: what siblings receive from each other."""
    k = B21.shape[1]
    halves = [B12 @ x[:, k:], stack_product(B21, x[:, :k], adjoint=True)]
    return np.concatenate(halves, axis=1)
