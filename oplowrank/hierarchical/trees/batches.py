"""Work on all nodes of a level.

Those that share their shapes are handed to BLAS and LAPACK together, as arrays of shape
(nodes, rows, columns).
"""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import TypeVar

import numpy as np

from oplowrank.hierarchical.trees.stacks import Stack, constant, groups
from oplowrank.numerics.dense import Array
from oplowrank.numerics.parallel import CHUNK, spread

T = TypeVar("T")

_LIMIT = 2 * CHUNK  # the entries, of all operands together, that are worth a task of their own
_HEAVY_LIMIT = CHUNK // 8  # and that are worth sharing between threads, in a factorization


def batched(
    function: Callable[..., Sequence[Array]], *operands: Stack | Array, heavy: bool = False
) -> list[Stack]:
    """The results of `function` on every node, computed in batches and over threads.

    It gets a 3-D array for each stack and an integer for each array of integers, must leave them
    unchanged, and returns 3-D arrays. It may be tried on an empty batch, to learn their shapes.
    `heavy` is for factorizations, which threads pay for even in a few nodes.
    """
    stacks = [X for X in operands if isinstance(X, Stack)]
    small = _HEAVY_LIMIT if heavy else _LIMIT

    def call(nodes: Array, count: int | None = None) -> Sequence[Array]:
        return function(
            *(X[nodes][:count] if isinstance(X, Stack) else int(X[nodes[0]]) for X in operands)
        )

    def run(task: Callable[[int], T], count: int, entries: int) -> list[T]:
        """`count` tasks that have so many entries in all, over threads."""
        if not count:
            return []
        size = entries * CHUNK // (_LIMIT * count)
        parts = spread(lambda i: list(map(task, range(count)[i])), count, size)
        return [result for part in parts for result in part]

    total = sum(X.size for X in stacks)
    whole = [_whole(X) for X in operands]
    if total <= small and all(batch is not None for batch in whole):
        [arrays] = run(lambda _: function(*whole), 1, total)
        return [Stack.of_batch(X) for X in arrays]

    # Small groups are done at once. Large ones are cut into an even number of chunks, which go
    # straight to their place in the results.
    sets = groups(operands)
    sizes = [len(nodes) * sum(X.matrix(nodes[0]).size for X in stacks) for nodes in sets]
    large = [len(nodes) > 1 and size > small for nodes, size in zip(sets, sizes, strict=True)]
    deferred = sum(compress(sizes, large))
    outputs = run(
        lambda j: call(sets[j][:1], 0) if large[j] else call(sets[j]),
        len(sets),
        (total - deferred) * _LIMIT // small,
    )
    results, chunks = _allocate(sets, outputs), []
    for j, nodes in enumerate(sets):
        if large[j]:
            chunks += np.array_split(nodes, min(len(nodes), 2 + 2 * (sizes[j] // (2 * _LIMIT))))
        else:
            _store(results, nodes, outputs[j])
    run(lambda j: _store(results, chunks[j], call(chunks[j])), len(chunks), _LIMIT * len(chunks))
    return results


def _whole(operand: Stack | Array) -> Array | int | None:
    """What the function gets, if one call can take all nodes."""
    if isinstance(operand, Stack):
        return operand.batch
    return int(operand[0]) if constant(operand) else None


def _allocate(sets: list[Array], outputs: list[Sequence[Array]]) -> list[Stack]:
    """Room for all nodes, given what the function returned for some of each set."""
    shapes = np.empty((len(outputs[0]), 2, sum(map(len, sets))), int)
    for nodes, arrays in zip(sets, outputs, strict=True):
        shapes[:, :, nodes] = np.array([X.shape[1:] for X in arrays])[:, :, None]
    return [Stack.empty(shapes[j, 0], shapes[j, 1], X.dtype) for j, X in enumerate(outputs[0])]


def _store(results: list[Stack], nodes: Array, arrays: Sequence[Array]) -> None:
    for result, matrices in zip(results, arrays, strict=True):
        result[nodes] = matrices


def blockwise(function: Callable[..., Array], *operands: Stack | Array) -> Stack:
    """`batched`, for a function with one result."""
    return batched(lambda *arrays: [function(*arrays)], *operands)[0]
