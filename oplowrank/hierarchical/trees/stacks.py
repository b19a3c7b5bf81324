"""One matrix for each node of a level. Nodes may differ in their shapes, and none is padded."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from oplowrank.numerics.dense import Array
from oplowrank.numerics.grouped import Views


class Stack:
    """Matrices of `rows[j]` x `cols[j]`, which lie end to end in `data`, each by rows."""

    def __init__(self, data: Array, rows: Array, cols: Array) -> None:
        self.data, self.rows, self.cols = data, rows, cols

    @cached_property
    def starts(self) -> Array:
        return starts_of(self.rows * self.cols)

    @cached_property
    def batch(self) -> Array | None:
        """All matrices as one 3-D view, if they have one shape."""
        if constant(self.rows) and constant(self.cols):
            return self.data.reshape(len(self), self.rows[0], self.cols[0])
        return None

    @cached_property
    def packed(self) -> tuple[Array, Array]:
        """For a compiled kernel: the entries, and the start and the shape of each matrix."""
        return self.data, np.column_stack([self.starts, self.rows, self.cols]).astype(np.int64)

    def views(self) -> Views:
        return Views(self.data, self.starts, self.rows, self.cols, self.cols)

    @property
    def size(self) -> int:
        return int(self.rows.dot(self.cols))

    def __len__(self) -> int:
        return len(self.rows)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (self.data, self.rows.tolist(), self.cols.tolist())

    @classmethod
    def empty(cls, rows: Array, cols: Array, dtype: DTypeLike) -> Stack:
        return cls(np.empty(rows @ cols, dtype), rows, cols)

    @classmethod
    def of(cls, matrices: Sequence[Array]) -> Stack:
        rows, cols = np.array([M.shape for M in matrices]).T
        return cls(np.concatenate([M.ravel() for M in matrices]), rows, cols)

    @classmethod
    def of_batch(cls, X: Array) -> Stack:
        count, rows, cols = X.shape
        return cls(X.ravel(), _full(count, rows), _full(count, cols))

    @classmethod
    def cut(cls, X: Array, rows: Array) -> Stack:
        """A tall block, cut into pieces of so many rows."""
        return cls(X.ravel(), rows, _full(len(rows), X.shape[1]))

    def tall(self) -> Array:
        """The inverse of `cut`."""
        return self.data.reshape(self.rows.sum(), self.cols[0])

    def to_parents(self) -> Stack:
        """Put each pair of siblings' matrices one above the other. The root stays as it is."""
        if len(self) == 1:
            return self
        return Stack(self.data, self.rows[0::2] + self.rows[1::2], self.cols[0::2])

    def to_children(self, rows: Array) -> Stack:
        """The inverse of `to_parents`, given the children's rows."""
        return Stack(self.data, rows, self.cols.repeat(len(rows) // len(self)))

    def select(self, nodes: slice) -> Stack:
        """A view of some nodes, as an operand for `batched`."""
        view = Stack(self.data, self.rows[nodes], self.cols[nodes])
        view.starts = self.starts[nodes]
        view.batch = None if self.batch is None else self.batch[nodes]
        return view

    def siblings(self) -> tuple[Stack, Stack]:
        """The left children and the right ones."""
        return self.select(slice(0, None, 2)), self.select(slice(1, None, 2))

    @classmethod
    def interleave(cls, left: Stack, right: Stack) -> Stack:
        """The inverse of `siblings`."""
        rows, cols = np.ravel([left.rows, right.rows], "F"), np.ravel([left.cols, right.cols], "F")
        result = cls.empty(rows, cols, left.data.dtype)
        for target, source in zip(result.siblings(), (left, right), strict=True):
            for nodes in groups([source]):
                target[nodes] = source[nodes]
        return result

    def holding(self, data: Array) -> Stack:
        """The same shapes with other entries."""
        return Stack(data, self.rows, self.cols)

    def astype(self, dtype: DTypeLike) -> Stack:
        return self if self.data.dtype == dtype else self.holding(self.data.astype(dtype))

    def equals(self, other: Stack) -> bool:
        pairs = (self.rows, other.rows), (self.cols, other.cols), (self.data, other.data)
        return self is other or all(np.array_equal(*pair) for pair in pairs)

    def diagonal_places(self) -> Array:
        """Where in `data` the diagonals are, if no matrix is taller than wide."""
        within = np.arange(self.rows.sum()) - (self.rows.cumsum() - self.rows).repeat(self.rows)
        places: Array = self.starts.repeat(self.rows) + within * (self.cols + 1).repeat(self.rows)
        return places

    def matrix(self, node: int) -> Array:
        start, rows, cols = self.starts[node], self.rows[node], self.cols[node]
        return self.data[start : start + rows * cols].reshape(rows, cols)

    def locate(self, nodes: Array) -> tuple[Array, Any]:
        """An array, and the index into it that gives some nodes of one shape, in rising order."""
        first, data = nodes[0], self.data
        if self.batch is not None:
            adjacent = nodes[-1] - first == len(nodes) - 1
            return self.batch, slice(first, first + len(nodes)) if adjacent else nodes
        rows, cols, start = int(self.rows[first]), int(self.cols[first]), int(self.starts[first])
        size = rows * cols
        if not size or self.starts[nodes[-1]] == start + (len(nodes) - 1) * size:
            return data[start : start + len(nodes) * size].reshape(len(nodes), rows, cols), ...
        strides = (data.itemsize, cols * data.itemsize, data.itemsize)
        windows = np.ndarray((len(data) - size + 1, rows, cols), data.dtype, data, 0, strides)
        return windows, self.starts[nodes]

    def __getitem__(self, nodes: Array) -> Array:
        array, index = self.locate(nodes)
        return np.asarray(array[index])

    def __setitem__(self, nodes: Array, matrices: Array) -> None:
        array, index = self.locate(nodes)
        array[index] = matrices


def starts_of(sizes: Array) -> Array:
    """Where each of some pieces starts, if they lie end to end."""
    return np.asarray(sizes.cumsum() - sizes)


def places_of(sizes: Iterable[int]) -> list[slice]:
    """As `starts_of`, as slices."""
    return [slice(start, end) for start, end in pairwise([0, *accumulate(map(int, sizes))])]


def of_parents(sizes: Array) -> Array:
    """The sum over each pair of siblings. The root stays as it is."""
    return np.add.reduceat(sizes, np.arange(0, len(sizes), 2))


def constant(values: Array) -> bool:
    return bool((values[1:] == values[:-1]).all())


def _full(count: int, value: int) -> Array:
    return np.array(value).repeat(count)


def _restore(data: Array, rows: list[int], cols: list[int]) -> Stack:
    """Pickles name this function, so it stays in this module."""
    return Stack(data, np.array(rows), np.array(cols))


def groups(operands: Sequence[Stack | Array]) -> list[Array]:
    """The sets of nodes in which every operand has one shape, or one value."""
    keys = [key for X in operands for key in ((X.rows, X.cols) if isinstance(X, Stack) else (X,))]
    varying = [key for key in keys if not constant(key)]
    if not varying:
        return [np.arange(len(keys[0]))]
    order = np.lexsort(varying)
    ranked = np.array(varying)[:, order]
    edges = 1 + (ranked[:, 1:] != ranked[:, :-1]).any(axis=0).nonzero()[0]
    return [order[start:end] for start, end in pairwise([0, *edges, len(order)])]
