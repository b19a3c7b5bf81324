"""Products and large blocks of a matrix that is given by its entries, a tile at a time.

The tiles, and the order in which their products are added, do not depend on the number of threads.
So neither does the result.
"""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from itertools import islice
from typing import TypeAlias, TypeVar

import numpy as np

from oplowrank.numerics.dense import Array
from oplowrank.numerics.parallel import each, one_thread, thread_limit

T = TypeVar("T")
Entries: TypeAlias = Callable[[Array, Array], Array]
Tile: TypeAlias = tuple[slice, slice]

_SIDE = 384  # of a tile: the temporaries of the function that evaluates it then stay in cache
# Tiles for each thread between two sums: few to store, enough to keep all threads busy. For thin
# blocks it is as many as have so many columns together.
_BATCH, _BATCH_COLUMNS = 16, 128


def product(
    entries: Entries, m: int, X: Array, *, hermitian: bool, adjoint: bool, threaded: bool
) -> Array:
    """A X or Aᴴ X, which has m rows. If A is Hermitian, only its upper tiles are evaluated."""
    Y = np.zeros((m, X.shape[1]), X.dtype)
    shape = (len(X), m) if adjoint else (m, len(X))
    rows, cols = map(np.arange, shape)

    def terms(tile: Tile) -> list[tuple[slice, Array]]:
        i, j = tile
        K = entries(rows[i].copy(), cols[j].copy())
        found = [] if adjoint else [(i, K @ X[j])]
        if adjoint or (hermitian and i != j):
            found.append((j, (K.T @ X[i].conj()).conj()))
        return found

    tiles = ((i, j) for i, j in _tiles(*shape) if not hermitian or i.start <= j.start)
    with one_thread() if threaded else nullcontext():
        for found in _in_order(terms, tiles, threaded, max(_BATCH, _BATCH_COLUMNS // X.shape[1])):
            for part, term in found:
                Y[part] += term
    return Y


def fill(block: Array, entries: Entries, rows: Array, cols: Array, *, threaded: bool) -> Array:
    """`block`, once it holds the entries of `rows` by `cols`."""

    def write(tile: Tile) -> None:
        block[tile] = entries(rows[tile[0]].copy(), cols[tile[1]].copy())

    list(_in_order(write, _tiles(*block.shape), threaded))
    return block


def _tiles(m: int, n: int) -> Iterator[Tile]:
    """They are square, but a thin matrix gets long ones of the same area."""
    height, width = (max(_SIDE, _SIDE**2 // max(other, 1)) for other in (n, m))
    for i in range(0, m, height):
        for j in range(0, n, width):
            yield slice(i, i + height), slice(j, j + width)


def _in_order(
    task: Callable[[Tile], T], tiles: Iterator[Tile], threaded: bool, size: int = _BATCH
) -> Iterator[T]:
    if not threaded:
        yield from map(task, tiles)
        return
    while batch := list(islice(tiles, size * thread_limit())):
        yield from each(task, batch)
