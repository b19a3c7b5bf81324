"""A matrix on the nodes of one level, which has blocks between some pairs of them."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from oplowrank.hierarchical.trees.stacks import Stack, groups, places_of, starts_of
from oplowrank.numerics.compiled import products as kernels
from oplowrank.numerics.dense import Array, adjoint_times, ct
from oplowrank.numerics.grouped import Views
from oplowrank.numerics.memory import require_memory
from oplowrank.numerics.parallel import CHUNK, each, spread

_FEW_COLUMNS = 8  # up to which a product goes by batches of blocks, and beyond which by nodes
_BY_VECTORS = 2  # and up to which a kernel on one at a time is quicker
_MOST_PARTS = 4  # of the blocks, for threads. More would add little, since they wait for memory
_DIGITS = 4  # binary ones, to which sizes are rounded up
_TASK = 2 * CHUNK  # the entries of blocks that are worth a task of their own
_PART = 16 * CHUNK  # and that stay in the largest cache, with what is made of them


class BlockSparse:
    """Block p of the stack `blocks` lies between the nodes i[p] and j[p].

    Node i has rows[i] rows and cols[i] columns. A `hermitian` matrix stores only the blocks with
    i <= j. The blocks are sorted by their shapes, so that those of one shape are one array.
    """

    def __init__(
        self, rows: Array, cols: Array, i: Array, j: Array, data: Array, hermitian: bool = False
    ) -> None:
        self.rows, self.cols, self.i, self.j, self.hermitian = rows, cols, i, j, hermitian
        self.blocks = Stack(data, rows[i], cols[j])

    @classmethod
    def zeros(
        cls, rows: Array, cols: Array, i: Array, j: Array, dtype: DTypeLike, hermitian: bool = False
    ) -> BlockSparse:
        """Blocks for the pairs (i, j), which a Hermitian matrix may list in both orders."""
        i, j = (i[i <= j], j[i <= j]) if hermitian else (i, j)
        order, entries = np.lexsort([j, i, cols[j], rows[i]]), int(rows[i] @ cols[j])
        require_memory(entries * np.dtype(dtype).itemsize, "a level of the H² matrix")
        return cls(rows, cols, i[order], j[order], np.zeros(entries, dtype), hermitian)

    @classmethod
    def diagonal(cls, matrices: list[Array], dtype: DTypeLike) -> BlockSparse:
        nodes = np.arange(len(matrices))
        rows, cols = np.array([M.shape for M in matrices]).T
        result = cls.zeros(rows, cols, nodes, nodes, dtype)
        for node, M in enumerate(matrices):
            result[node, node][...] = M
        return result

    def __reduce__(self) -> tuple[Any, ...]:
        return BlockSparse, (self.rows, self.cols, self.i, self.j, self.blocks.data, self.hermitian)

    def holding(self, data: Array) -> BlockSparse:
        """The same pattern with other entries."""
        return BlockSparse(self.rows, self.cols, self.i, self.j, data, self.hermitian)

    def astype(self, dtype: DTypeLike) -> BlockSparse:
        data = self.blocks.data
        return self if data.dtype == dtype else self.holding(data.astype(dtype))

    @property
    def nbytes(self) -> int:
        return self.blocks.data.nbytes

    # Blocks

    @cached_property
    def _places(self) -> dict[tuple[int, int], tuple[int, int, int]]:
        blocks = self.blocks
        pairs = zip(self.i.tolist(), self.j.tolist(), strict=True)
        places = zip(*(X.tolist() for X in (blocks.starts, blocks.rows, blocks.cols)), strict=True)
        return dict(zip(pairs, places, strict=True))

    def __getitem__(self, pair: tuple[int, int]) -> Array:
        """A block. One that is stored comes as a view, through which it can be changed."""
        if self.hermitian and pair[0] > pair[1]:
            return ct(self[pair[::-1]])
        start, rows, cols = self._places[pair]
        return self.blocks.data[start : start + rows * cols].reshape(rows, cols)

    def views(self) -> Views:
        return self.blocks.views()

    def in_parts(self) -> Iterator[tuple[Array, Array, Views]]:
        """The nodes i and j and the blocks between them, so many at a time as stay in cache."""
        views, parts = self.views(), 1 + self.blocks.size // _PART
        for part in np.array_split(np.lexsort([self.j, self.i]), parts):
            yield self.i[part], self.j[part], views[part]

    def find(self, i: Array, j: Array) -> Array:
        """The places in `blocks` of those between these nodes, which have to be stored."""
        keys, order = self._sorted_keys
        return np.asarray(order[keys.searchsorted(i * len(self.cols) + j)])

    @cached_property
    def _sorted_keys(self) -> tuple[Array, Array]:
        order = np.argsort(keys := self.i * len(self.cols) + self.j)
        return keys[order], order

    def partners(self, adjoint: bool = False) -> list[list[int]]:
        """For each node, the nodes at which its block row has blocks, or else its block column."""
        i, j = (self.j, self.i) if adjoint else (self.i, self.j)
        if self.hermitian:
            i, j = np.append(i, j[i != j]), np.append(j, i[i != j])
        return by_node(i, j, len(self.rows))

    def stored_partners(self) -> list[list[int]]:
        """As `partners`, without the blocks that are only mirror images."""
        return by_node(self.i, self.j, len(self.rows))

    def panel(self, node: int, partners: list[int], adjoint: bool = False) -> Array:
        """The blocks of one row side by side, of this matrix or of its adjoint."""
        if adjoint:
            return ct(np.concatenate([self[j, node] for j in partners]))
        return np.concatenate([self[node, j] for j in partners], axis=1)

    # Products

    def times(self, X: Array, adjoint: bool = False, compiled: bool = False) -> Array:
        """The product of this matrix, or of its adjoint, with a tall block."""
        adjoint = adjoint and not self.hermitian
        size = (self.cols if adjoint else self.rows).sum()
        Y = np.zeros((size, X.shape[1]), np.promote_types(self.blocks.data.dtype, X.dtype))
        if Y.size and self.blocks.size:
            product = self._by_batches if X.shape[1] <= _FEW_COLUMNS else self._by_nodes
            if compiled and X.shape[1] <= _BY_VECTORS:
                product = self._by_vectors
            product(np.ascontiguousarray(X, Y.dtype), Y, adjoint)
        return Y

    def _by_nodes(self, X: Array, Y: Array, adjoint: bool) -> None:
        sizes_out, sizes_in = (self.cols, self.rows) if adjoint else (self.rows, self.cols)
        xs, ys = [X[p] for p in places_of(sizes_in)], [Y[p] for p in places_of(sizes_out)]
        partners = self.partners(adjoint)

        def multiply(nodes: slice) -> None:
            for i in range(nodes.start, nodes.stop):
                if js := partners[i]:
                    x = np.concatenate([xs[j] for j in js]) if len(js) > 1 else xs[js[0]]
                    np.matmul(self.panel(i, js, adjoint), x, out=ys[i])

        spread(multiply, len(partners), (self.blocks.size + Y.size) // len(partners))

    def _by_batches(self, X: Array, Y: Array, adjoint: bool) -> None:
        """Each block gives a term, and one more if it is mirrored. Then the terms are summed."""
        plan, width = self._adjoint_plan if adjoint else self._plan, X.shape[1]
        terms = np.empty((plan.length, width), Y.dtype)

        def multiply(task: list[_Batch]) -> None:
            for blocks, transposed, sources, place in task:
                x = _windows(X, blocks.shape[2 - transposed])[sources]
                out = terms[place].reshape(len(blocks), -1, width)
                out[...] = adjoint_times(blocks, x) if transposed else blocks @ x

        each(multiply, plan.tasks)
        for place, adding, targets in plan.sums:
            total = adding @ terms[place].reshape(adding.shape[1], -1)
            total = total.reshape(len(targets), -1, width)
            _windows(Y, total.shape[1])[targets] = total

    def _by_vectors(self, X: Array, Y: Array, adjoint: bool) -> None:
        """By a kernel. Each part of the blocks adds to vectors of its own, which are summed."""
        parts = min(1 + self.blocks.size // _TASK, _MOST_PARTS)
        sizes, xs = self.blocks.starts, np.ascontiguousarray(X.T)
        edges = sizes.searchsorted(np.linspace(0, self.blocks.size, parts + 1))

        def multiply(part: tuple[int, int]) -> Array:
            ys = np.zeros(Y.shape[::-1], Y.dtype)
            for x, y in zip(xs, ys, strict=True):
                kernels.add_blocks(
                    part, self.blocks.packed, *self._corners, adjoint, self.hermitian, x, y
                )
            return ys.T

        for term in each(multiply, list(pairwise(edges.tolist()))):
            Y += term

    @cached_property
    def _corners(self) -> tuple[Array, Array]:
        """The first row and the first column of each block."""
        return starts_of(self.rows)[self.i], starts_of(self.cols)[self.j]

    @cached_property
    def _plan(self) -> _Plan:
        return _plan(self, [False, True] if self.hermitian else [False])

    @cached_property
    def _adjoint_plan(self) -> _Plan:
        return _plan(self, [True])


def rounded(size: int) -> int:
    """The next of a few sizes. Few shapes make few batches, which is worth a little storage."""
    step = 1 << max(size.bit_length() - _DIGITS, 0)
    return -(-size // step) * step


def by_node(i: Array, j: Array, nodes: int) -> list[list[int]]:
    """The pairs (i, j) as a rising list of j for each i."""
    sorted_j, ends = j[np.lexsort([j, i])].tolist(), np.bincount(i, minlength=nodes).cumsum()
    return [sorted_j[start:end] for start, end in pairwise([0, *ends.tolist()])]


# The plan of a product by batches


class _Batch(NamedTuple):
    blocks: Array  # of one shape
    transposed: bool
    sources: Array  # the first row of the operand, for each block
    place: slice  # among the terms


class _Sum(NamedTuple):
    place: slice  # of all terms that have one length
    adding: Any  # a sparse matrix of ones, with a row for each node that gets any of them
    targets: Array  # the first row of the result, for each of those nodes


class _Plan(NamedTuple):
    length: int  # of all terms together
    tasks: list[list[_Batch]]
    sums: list[_Sum]


def _plan(B: BlockSparse, sides: list[bool]) -> _Plan:
    """`sides` tells whether the blocks act as they are, as their adjoints, or in both ways."""
    nodes, sizes = (B.i, B.j), (B.rows, B.cols)
    starts = [starts_of(size) for size in sizes]
    targets = np.concatenate([starts[side][nodes[side]] for side in sides])
    lengths = np.concatenate([sizes[side][nodes[side]] for side in sides])
    weights = np.append(np.ones(len(B.i), np.float32), (B.i != B.j)[: len(B.i) * B.hermitian])

    places, sums, length = np.zeros(len(lengths), int), [], 0
    for size in np.unique(lengths[lengths > 0]).tolist():
        terms = np.flatnonzero(lengths == size)
        places[terms] = length + size * np.arange(len(terms))
        distinct, rows = np.unique(targets[terms], return_inverse=True)
        adding = sp.csr_array((weights[terms], (rows, np.arange(len(terms)))))
        sums.append(_Sum(slice(length, length := length + size * len(terms)), adding, distinct))

    tasks: list[list[_Batch]] = [[]]
    load = 0
    for group in groups([B.blocks]):
        pieces = min(len(group), -(-len(group) * B.blocks.matrix(group[0]).size // CHUNK))
        for piece in np.array_split(group, max(pieces, 1)):
            blocks = B.blocks[piece]
            for count, side in enumerate(sides):  # the second finds the blocks in cache
                first, last = (piece[[0, -1]] + count * len(B.i)).tolist()
                place = slice(places[first], places[last] + lengths[last])
                sources = starts[not side][nodes[not side][piece]]
                tasks[-1].append(_Batch(blocks, side, sources, place))
            if (load := load + blocks.size) > _TASK:
                tasks.append([])
                load = 0
    return _Plan(
        length, [[b for b in task if b.place.stop > b.place.start] for task in tasks], sums
    )


def _windows(X: Array, rows: int) -> Array:
    """A view of a tall block in which entry i is X[i : i + rows]."""
    shape = (len(X) - rows + 1, rows, X.shape[1])
    return np.ndarray(shape, X.dtype, X, 0, (X.shape[1] * X.itemsize,) * 2 + (X.itemsize,))
