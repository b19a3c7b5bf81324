"""One matrix for each node of a level, and batched work on them.

Nodes differ in their rows and ranks, and none is padded. Those that share their shapes are handed
to BLAS and LAPACK together, as arrays of shape (nodes, rows, columns).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import compress, pairwise
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from oplowrank.core.dense import Array
from oplowrank.core.parallel import CHUNK, spread

T = TypeVar("T")


class Stack:
    """Matrices of `rows[j]` x `cols[j]`, which lie end to end in `data`, each by rows."""

    def __init__(self, data: Array, rows: Array, cols: Array, starts: Array | None = None) -> None:
        self.data, self.rows, self.cols = data, rows, cols
        if starts is not None:
            self.starts = starts

    @cached_property
    def starts(self) -> Array:
        sizes = self.rows * self.cols
        return np.asarray(sizes.cumsum() - sizes)

    @cached_property
    def batch(self) -> Array | None:
        """All matrices as one 3-D view, if they have one shape and fill `data`."""
        count, rows, cols = len(self.rows), int(self.rows[0]), int(self.cols[0])
        regular = count * rows * cols == len(self.data) and _constant(self.rows)
        return self.data.reshape(count, rows, cols) if regular and _constant(self.cols) else None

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
    def cut(cls, X: Array, rows: Array) -> Stack:
        """A tall block, cut into pieces of so many rows."""
        return cls(X.ravel(), rows, _full(len(rows), X.shape[1]))

    @classmethod
    def interleave(cls, left: Stack, right: Stack) -> Stack:
        """The inverse of `siblings`."""
        rows, cols = np.ravel([left.rows, right.rows], "F"), np.ravel([left.cols, right.cols], "F")
        result = cls.empty(rows, cols, left.data.dtype)
        for target, source in zip(result.siblings(), (left, right), strict=True):
            for nodes in _groups([source]):
                target[nodes] = source[nodes]
        return result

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
        return Stack(self.data, self.rows[nodes], self.cols[nodes], self.starts[nodes])

    def siblings(self) -> tuple[Stack, Stack]:
        """The left children and the right ones."""
        return self.select(slice(0, None, 2)), self.select(slice(1, None, 2))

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

    @property
    def size(self) -> int:
        return int(self.rows.dot(self.cols))

    def __len__(self) -> int:
        return len(self.rows)

    def _locate(self, nodes: Array) -> tuple[Array, Any]:
        """An array, and the index into it that gives some nodes of one shape, in rising order."""
        first, data = nodes[0], self.data
        rows, cols, start = int(self.rows[first]), int(self.cols[first]), int(self.starts[first])
        size = rows * cols
        if not size or self.starts[nodes[-1]] == start + (len(nodes) - 1) * size:
            return data[start : start + len(nodes) * size].reshape(len(nodes), rows, cols), ...
        strides = (data.itemsize, cols * data.itemsize, data.itemsize)
        windows = np.ndarray((len(data) - size + 1, rows, cols), data.dtype, data, 0, strides)
        return windows, self.starts[nodes]

    def __getitem__(self, nodes: Array) -> Array:
        array, index = self._locate(nodes)
        return np.asarray(array[index])

    def __setitem__(self, nodes: Array, matrices: Array) -> None:
        array, index = self._locate(nodes)
        array[index] = matrices


def _constant(values: Array) -> bool:
    return values[1:].tobytes() == values[:-1].tobytes()  # a tenth of the overhead of NumPy's all


def _full(count: int, value: int) -> Array:
    return np.array(value).repeat(count)


def _restore(data: Array, rows: list[int], cols: list[int]) -> Stack:
    return Stack(data, np.array(rows), np.array(cols))


def _groups(operands: Sequence[Stack | Array]) -> list[Array]:
    """The sets of nodes in which every operand has one shape, or one value."""
    keys = [key for X in operands for key in ((X.rows, X.cols) if isinstance(X, Stack) else (X,))]
    varying = [key for key in keys if not _constant(key)]
    if not varying:
        return [np.arange(len(keys[0]))]
    order = np.lexsort(varying)
    ranked = np.array(varying)[:, order]
    edges = 1 + (ranked[:, 1:] != ranked[:, :-1]).any(axis=0).nonzero()[0]
    return [order[start:end] for start, end in pairwise([0, *edges, len(order)])]


def batched(
    function: Callable[..., Sequence[Array]],
    *operands: Stack | Array,
    light: bool = False,
    heavy: bool = False,
) -> list[Stack]:
    """The results of `function` on every node, computed in batches and over threads.

    It gets a 3-D array for each stack and an integer for each array of integers, must leave them
    unchanged, and returns 3-D arrays. It may be tried on an empty batch, to learn their shapes.
    `light` is for work that passes over its operands once, which threads pay for only in bulk.
    `heavy` is for factorizations, which they pay for even in a few nodes.
    """
    stacks, limit = [X for X in operands if isinstance(X, Stack)], (32 if light else 2) * CHUNK
    small = CHUNK // 8 if heavy else limit

    def call(nodes: Array, count: int | None = None) -> Sequence[Array]:
        return function(
            *(X[nodes][:count] if isinstance(X, Stack) else int(X[nodes[0]]) for X in operands)
        )

    def run(task: Callable[[int], T], count: int, entries: int) -> list[T]:
        if not count or (light and entries <= limit):
            return list(map(task, range(count)))
        size = entries * CHUNK // (limit * count)
        parts = spread(lambda i: list(map(task, range(count)[i])), count, size)
        return [result for part in parts for result in part]

    total = sum(X.size for X in stacks)
    whole = [X.batch if isinstance(X, Stack) else None for X in operands]
    if total <= small and all(batch is not None for batch in whole):
        [arrays] = run(lambda _: function(*whole), 1, total)
        return [
            Stack(X.ravel(), _full(len(X), X.shape[1]), _full(len(X), X.shape[2])) for X in arrays
        ]

    # Small groups are done at once. Large ones are cut into an even number of chunks, which go
    # straight to their place in the results.
    groups = _groups(operands)
    sizes = [len(nodes) * sum(X.matrix(nodes[0]).size for X in stacks) for nodes in groups]
    large = [len(nodes) > 1 and size > small for nodes, size in zip(groups, sizes, strict=True)]
    deferred = sum(compress(sizes, large))
    outputs = run(
        lambda j: call(groups[j][:1], 0) if large[j] else call(groups[j]),
        len(groups),
        (total - deferred) * limit // small,
    )
    results, chunks = _allocate(groups, outputs), []
    for j, nodes in enumerate(groups):
        if large[j]:
            chunks += np.array_split(nodes, min(len(nodes), 2 + 2 * (sizes[j] // (2 * limit))))
        else:
            _store(results, nodes, outputs[j])
    run(lambda j: _store(results, chunks[j], call(chunks[j])), len(chunks), limit * len(chunks))
    return results


def _allocate(groups: list[Array], outputs: list[Sequence[Array]]) -> list[Stack]:
    """Room for all nodes, given what the function returned for some of each group."""
    shapes = np.empty((len(outputs[0]), 2, sum(map(len, groups))), int)
    for nodes, arrays in zip(groups, outputs, strict=True):
        shapes[:, :, nodes] = np.array([X.shape[1:] for X in arrays])[:, :, None]
    return [Stack.empty(shapes[j, 0], shapes[j, 1], X.dtype) for j, X in enumerate(outputs[0])]


def _store(results: list[Stack], nodes: Array, arrays: Sequence[Array]) -> None:
    for result, matrices in zip(results, arrays, strict=True):
        result[nodes] = matrices


def blockwise(
    function: Callable[..., Array], *operands: Stack | Array, light: bool = False
) -> Stack:
    """`batched`, for a function with one result."""
    return batched(lambda *arrays: [function(*arrays)], *operands, light=light)[0]


def adjoint_times(A: Array, X: Array) -> Array:
    """Aᴴ X for two batches. It conjugates the vectors, which are usually the smaller."""
    return np.asarray((A.swapaxes(1, 2) @ X.conj()).conj())
