"""The blocks of an H² matrix, and its product with vectors.

    A = D + U₀ (B₀ + U₁ (B₁ + ...) V₁ᴴ) V₀ᴴ

D holds the blocks between near leaves. The bases U and V of a level are block diagonal, and need
not be orthonormal. B couples the nodes of that level that are far apart, but whose parents are not.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from oplowrank.hierarchical.trees.block_sparse import BlockSparse
from oplowrank.numerics.compiled import jit
from oplowrank.numerics.dense import Array


class Level(NamedTuple):
    U: BlockSparse  # m x k for each node, with m the rows of a leaf or the ranks of two children
    V: BlockSparse  # m x k, and U itself if A is Hermitian
    B: BlockSparse  # k x k for each pair

    def changed(self, change: Callable[[BlockSparse], BlockSparse]) -> Level:
        U = change(self.U)
        return Level(U, U if self.V is self.U else change(self.V), change(self.B))

    @property
    def nbytes(self) -> int:
        return self.U.nbytes + self.V.nbytes * (self.V is not self.U) + self.B.nbytes


class Form(NamedTuple):
    D: BlockSparse
    levels: list[Level]  # from the leaves up to the children of the root

    def times(self, X: Array, adjoint: bool = False) -> Array:
        """The product with a block in the order of the tree: up the tree, and down again."""
        xs, compiled = [X], jit.pays(sum(self.bytes_by_level()) // self.D.blocks.data.itemsize)
        for U, V, _ in self.levels:
            xs.append((U if adjoint else V).times(xs[-1], True, compiled))
        Y: Array | int = 0
        for U, V, B in reversed(self.levels):
            Y = (V if adjoint else U).times(
                B.times(xs.pop(), adjoint, compiled) + Y, False, compiled
            )
        return self.D.times(X, adjoint, compiled) + Y

    def diagonal(self) -> Array:
        return np.concatenate([self.D[i, i].diagonal() for i in range(len(self.D.rows))])

    def astype(self, dtype: DTypeLike) -> Form:
        levels = [level.changed(lambda M: M.astype(dtype)) for level in self.levels]
        return Form(self.D.astype(dtype), levels)

    @property
    def ranks(self) -> tuple[int, ...]:
        return tuple(int(max(U.cols.max(), V.cols.max())) for U, V, _ in self.levels) or (0,)

    def bytes_by_level(self) -> list[int]:
        first, *others = [level.nbytes for level in self.levels] or [0]
        return [first + self.D.nbytes, *others]
