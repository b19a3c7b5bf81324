"""The cluster tree.

The tree is a perfect binary one, so that a level is one stack of matrices and siblings are
neighbours in it. Its leaves differ by at most one row, and the larger ones come first.
"""

from typing import NamedTuple

import numpy as np

from oplowrank.hierarchical.trees.stacks import Stack
from oplowrank.numerics.dense import Array


class Tree(NamedTuple):
    n: int
    depth: int  # the number of levels below the root
    order: Array | None = None  # the caller's index of each row, unless it is the row's own
    points: Array | None = None  # the caller's, in the caller's order, if the tree came from them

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

    def nodes(self, height: int) -> Array:
        """The node of each of the caller's rows."""
        rows = self.rows(height)
        return self.to_caller(np.arange(len(rows)).repeat(rows))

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
