"""The cluster tree, and the blocks that an HSS matrix keeps on it.

The tree is a perfect binary one whose leaves all have the same number of rows, so that a level is
one stack of matrices and siblings are neighbours in it. Rows past the n-th are padding.
"""

from typing import NamedTuple

import numpy as np

from oplowrank.core.dense import Array


class Tree(NamedTuple):
    n: int
    depth: int  # the number of levels below the root
    leaf_rows: int

    @classmethod
    def over(cls, n: int, leaf_size: int) -> "Tree":
        """The shallowest tree whose leaves have at most `leaf_size` rows."""
        depth = ((n - 1) // leaf_size).bit_length()
        return cls(n, depth, -(-n // 2**depth))

    @property
    def leaves(self) -> int:
        return 1 << self.depth

    @property
    def padded(self) -> int:
        return self.leaves * self.leaf_rows

    def split(self, X: Array) -> Array:
        """An n x s block as a stack, one matrix for each leaf."""
        return pad(X, self.padded).reshape(self.leaves, self.leaf_rows, X.shape[1])

    def is_padding(self) -> Array:
        """A mask of shape (leaves, leaf_rows)."""
        return (np.arange(self.padded) >= self.n).reshape(self.leaves, self.leaf_rows)


class Level(NamedTuple):
    """The nested bases of one level of nodes, and the couplings between its siblings.

    A leaf has m = leaf_rows, and any other node has m = twice the rank of the level below.
    The block between siblings 2i and 2i + 1 is U[2i] B12[i] V[2i + 1]ᴴ, and the one opposite is
    U[2i + 1] B21[i]ᴴ V[2i]ᴴ. So a Hermitian matrix has V = U and B21 = B12, and stores them once.
    """

    U: Array  # (nodes, m, rank)
    V: Array  # (nodes, m, rank)
    B12: Array  # (nodes / 2, rank, rank)
    B21: Array  # (nodes / 2, rank, rank)


def pad(X: Array, rows: int) -> Array:
    """X with zero rows appended; X itself if it has enough."""
    return (
        X if len(X) == rows else np.concatenate([X, np.zeros((rows - len(X), X.shape[1]), X.dtype)])
    )


def flatten(X: Array) -> Array:
    """A stack as one tall block."""
    return X.reshape(len(X) * X.shape[1], X.shape[2])


def to_parents(X: Array) -> Array:
    """Put each pair of siblings' matrices one above the other."""
    return X.reshape(len(X) // 2, 2 * X.shape[1], X.shape[2])


def to_children(X: Array) -> Array:
    """The inverse of `to_parents`."""
    return X.reshape(2 * len(X), X.shape[1] // 2, X.shape[2])
