"""Products and solves, as lists of moves up and down the tree.

A move reads its matrices only once, so finding the batches would cost as much as the arithmetic,
and so would waking a thread for it. The batches are therefore found once and kept, and threads
take whole subtrees through all the moves of the lower levels.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from itertools import chain, groupby, pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from oplowrank.hierarchical.trees.stacks import Stack, groups
from oplowrank.numerics.compiled import jit
from oplowrank.numerics.dense import Array
from oplowrank.numerics.parallel import CHUNK, each

_LARGE = 24 * CHUNK  # the entries that make a sweep worth sharing between threads
_STREAMED = 1 / 8  # the room in cache that a matrix takes, per entry: it only streams through
_CACHE = 2  # in chunks, the room that a subtree's move should fit in
_FEWEST_LEAVES = 4  # in a subtree
_BY_VECTORS = 2  # columns, up to which kernels on one at a time are quicker than batches on all


class Move(NamedTuple):
    """writes = function(*blocks, *reads), on all nodes of a level, as in `batched`.

    What is read and written are tall blocks of vectors, each given by its name and by the rows
    that each node has of it. Siblings are neighbours, so their parent finds its rows in place.
    """

    function: Callable[..., Sequence[Array]]
    blocks: Sequence[Stack | Array]
    reads: dict[str, Array]
    writes: dict[str, Array]
    kernel: Callable[..., None] | None = None  # the compiled twin of `function`, for one vector


class _Batch:
    """A move, for some nodes of one shape."""

    def __init__(self, move: Move, nodes: Array) -> None:
        self.function, self.count = move.function, len(nodes)
        self.blocks = [
            X.locate(nodes) if isinstance(X, Stack) else (X, nodes[0]) for X in move.blocks
        ]
        self.reads, self.writes = (
            [(name, _places(rows, nodes), int(rows[nodes[0]])) for name, rows in vectors.items()]
            for vectors in (move.reads, move.writes)
        )

    def run(self, vectors: dict[str, Array], width: int) -> None:
        results = self.function(
            *[array[index] for array, index in self.blocks],
            *[vectors[name][i].reshape(self.count, rows, width) for name, i, rows in self.reads],
        )
        for (name, i, rows), result in zip(self.writes, results, strict=True):
            vectors[name][i] = result.reshape(self.count * rows, width)


class _Run:
    """A move, for consecutive nodes of any shapes, by its kernel."""

    def __init__(self, move: Move, first: int, last: int) -> None:
        assert move.kernel is not None
        stacks = (X.packed for X in move.blocks if isinstance(X, Stack))
        self.kernel = partial(move.kernel, (first, last), *stacks)
        cuts = [*move.reads.items(), *move.writes.items()]
        self.starts = [(name, np.append(0, rows.cumsum())) for name, rows in cuts]

    def run(self, vectors: dict[str, Array], width: int) -> None:
        self.kernel(*[(vectors[name].ravel(), starts) for name, starts in self.starts])


def _places(rows: Array, nodes: Array) -> Array | slice:
    """The rows of a tall block that belong to these nodes."""
    own, starts = rows[nodes[0]], (rows.cumsum() - rows)[nodes]
    if nodes[-1] - nodes[0] == len(nodes) - 1:
        return slice(int(starts[0]), int(starts[-1] + own))
    return np.ravel(starts[:, None] + np.arange(own))


def _batches(move: Move, subtrees: int) -> list[list[_Batch]]:
    """For each subtree, its batches."""
    cuts = [*move.reads.values(), *move.writes.values()]
    subtree = np.arange(subtrees).repeat(len(cuts[0]) // subtrees)
    found: list[list[_Batch]] = [[] for _ in range(subtrees)]
    for nodes in groups([*move.blocks, *cuts, subtree]):
        found[subtree[nodes[0]]].append(_Batch(move, nodes))
    return found


def _runs(move: Move, subtrees: int) -> list[list[_Run]]:
    nodes = len(move.blocks[0])
    return [[_Run(move, *ends)] for ends in pairwise(range(0, nodes + 1, nodes // subtrees))]


# Stages follow one another. In each, every subtree has its own list of batches.
_Plan: TypeAlias = list[list[list[_Batch | _Run]]]


class Sweep:
    """The moves that `recipe` gives, ready to be run any number of times."""

    def __init__(self, recipe: Callable[..., Iterable[Move]], *arguments: Any) -> None:
        self._recipe, self._moves = (recipe, *arguments), list(recipe(*arguments))
        cuts = (item for move in self._moves for item in (move.reads | move.writes).items())
        self._heights = {name: int(rows.sum()) for name, rows in cuts}
        self._plans: dict[int, _Plan] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Sweep, self._recipe

    @cached_property
    def _is_compiled(self) -> bool:
        stored = sum(X.size for move in self._moves for X in move.blocks)
        return all(move.kernel for move in self._moves) and jit.pays(stored)

    def __call__(self, **given: Array) -> dict[str, Array]:
        """Blocks of vectors by name, from those that no move writes.

        All of them are returned, but with kernels perhaps only those that the last move writes.
        """
        X, *_ = given.values()
        width = X.shape[1]
        if 1 < width <= _BY_VECTORS and self._is_compiled:
            each_column = [self(**{k: v[:, [j]] for k, v in given.items()}) for j in range(width)]
            return {
                name: np.hstack([found[name] for found in each_column])
                for name in self._moves[-1].writes
            }
        vectors = {
            name: np.empty((rows, width), X.dtype)
            for name, rows in self._heights.items()
            if name not in given
        }
        vectors |= {name: np.ascontiguousarray(block) for name, block in given.items()}

        def run(batches: list[_Batch | _Run]) -> None:
            for batch in batches:
                batch.run(vectors, width)

        if (about := _power_of_two(width)) not in self._plans:
            self._plans[about] = _plan(self._moves, about, about == 1 and self._is_compiled)
        for stage in self._plans[about]:
            if len(stage) > 1:
                each(run, stage)
            else:
                run(stage[0])
        return vectors


def _power_of_two(x: float) -> int:
    """The largest that does not exceed x, and at least 1."""
    return 1 << (max(int(x), 1).bit_length() - 1)


def _plan(moves: list[Move], width: int, compiled: bool) -> _Plan:
    """For blocks of about this width."""
    nodes = np.array([len(move.blocks[0]) for move in moves])
    stored = np.array([sum(X.size for X in move.blocks) for move in moves])
    moved = width * np.array([sum(rows.sum() for rows in move.reads.values()) for move in moves])
    load = (_STREAMED * stored + moved).max() / (_CACHE * CHUNK)
    subtrees = max(2, min(_power_of_two(load), nodes.max() // _FEWEST_LEAVES))
    entries = stored + 2 * moved  # vectors are read and written
    shared = (entries.sum() >= _LARGE) & (entries >= CHUNK) & (nodes >= subtrees)
    cut: Callable[[Move, int], Sequence[Sequence[_Batch | _Run]]] = _runs if compiled else _batches
    stages = groupby(map(cut, moves, np.where(shared, subtrees, 1).tolist()), len)
    return [[list(chain(*own)) for own in zip(*stage, strict=True)] for _, stage in stages]
