"""Products of many small matrices with one vector, for the `nodes` between two bounds.

The matrices of a level come as their entries and a table, with the start, the rows and the columns
of each. A vector comes with the start of each node's part. A kernel takes one set of matrices
after another, because memory streams up to three times as fast from one array as from two in turns.
"""

from typing import TypeAlias

import numpy as np
from numpy import uintp  # an unsigned index spares the test for a negative one

from oplowrank.numerics.compiled.jit import helper, kernel
from oplowrank.numerics.dense import Array

Nodes: TypeAlias = tuple[int, int]
Matrices: TypeAlias = tuple[Array, Array]
Vector: TypeAlias = tuple[Array, Array]


# The product with an HSS matrix


@kernel
def send(nodes: Nodes, V: Matrices, x: Vector, up: Vector) -> None:
    """up = Vᴴ x"""
    _part(nodes, up).fill(0)
    _add_adjoint(nodes, V, x, up)


@kernel
def receive(
    nodes: Nodes, U: Matrices, B12: Matrices, B21: Matrices, down: Vector, x: Vector, y: Vector
) -> None:
    """y = U down + [0 B12; B21ᴴ 0] x, where y may be x"""
    x, k = _copy(nodes, x), B21[1][:, 1]
    _part(nodes, y).fill(0)
    _add(nodes, U, down, y)
    _add(nodes, B12, _after(k, x), y)
    _add_adjoint(nodes, B21, x, _after(k, y))


@kernel
def finish(
    adjoint: bool, nodes: Nodes, U: Matrices, D: Matrices, down: Vector, x: Vector, y: Vector
) -> None:
    """y = U down + D x, or with Dᴴ"""
    _part(nodes, y).fill(0)
    _add(nodes, U, down, y)
    if adjoint:
        _add_adjoint(nodes, D, x, y)
    else:
        _add(nodes, D, x, y)


# The solve with its Cholesky factor, whose steps are W = Q [I Cᴴ; 0 diag(L)]


@kernel
def divide(
    nodes: Nodes, Q: Matrices, C: Matrices, L: Matrices, x: Vector, u: Vector, z: Vector
) -> None:
    """[u; z] = W⁻¹ x"""
    rotated, k = _copy(nodes, x), C[1][:, 2]
    rotated[0].fill(0)
    _add_adjoint(nodes, Q, x, rotated)
    _assign(nodes, k, rotated, u)
    _assign(nodes, C[1][:, 1], _after(k, rotated), z)
    _divide(nodes, z, L)
    _add_adjoint(nodes, C, _negative(nodes, z), u)


@kernel
def divide_adjoint(
    nodes: Nodes, Q: Matrices, C: Matrices, L: Matrices, u: Vector, z: Vector, y: Vector
) -> None:
    """y = W⁻ᴴ [u; z]. It overwrites z."""
    _add(nodes, C, _negative(nodes, u), z)
    _divide(nodes, z, L)
    rotated, k = _copy(nodes, y), C[1][:, 2]
    _assign(nodes, k, u, rotated)
    _assign(nodes, C[1][:, 1], z, _after(k, rotated))
    _part(nodes, y).fill(0)
    _add(nodes, Q, rotated, y)


# The product with one level of an H² matrix, where a "node" is a block


@kernel
def add_blocks(
    nodes: Nodes,
    B: Matrices,
    rows: Array,
    cols: Array,
    adjoint: bool,
    mirrored: bool,
    x: Array,
    y: Array,
) -> None:
    """y += B x or Bᴴ x, for blocks that start at these `rows` and `cols`.

    If they are `mirrored`, each one off the diagonal stands for its adjoint too.
    """
    entries, table = B
    for n in range(*nodes):
        start, top, left = uintp(table[n, 0]), uintp(rows[n]), uintp(cols[n])
        height, width = uintp(table[n, 1]), uintp(table[n, 2])
        if mirrored and top != left:
            for i in range(height):
                total, factor = y[top + i], x[top + i]
                for j in range(width):
                    entry = entries[start + i * width + j]
                    total += entry * x[left + j]
                    y[left + j] += entry.conjugate() * factor
                y[top + i] = total
        elif adjoint:
            _add_adjoint((n, n + 1), B, (x, rows), (y, cols))
        else:
            _add((n, n + 1), B, (x, cols), (y, rows))


@helper
def _add(nodes: Nodes, M: Matrices, x: Vector, y: Vector) -> None:
    """y += M x"""
    (entries, table), (X, sources), (Y, targets) = M, x, y
    for n in range(*nodes):
        start, source, target = uintp(table[n, 0]), uintp(sources[n]), uintp(targets[n])
        rows, cols = uintp(table[n, 1]), uintp(table[n, 2])
        for i in range(rows):
            total = Y[target + i]
            for j in range(cols):
                total += entries[start + i * cols + j] * X[source + j]
            Y[target + i] = total


@helper
def _add_adjoint(nodes: Nodes, M: Matrices, x: Vector, y: Vector) -> None:
    """y += Mᴴ x"""
    (entries, table), (X, sources), (Y, targets) = M, x, y
    for n in range(*nodes):
        start, source, target = uintp(table[n, 0]), uintp(sources[n]), uintp(targets[n])
        rows, cols = uintp(table[n, 1]), uintp(table[n, 2])
        for i in range(rows):
            factor = X[source + i]
            for j in range(cols):
                Y[target + j] += entries[start + i * cols + j].conjugate() * factor


@helper
def _assign(nodes: Nodes, lengths: Array, x: Vector, y: Vector) -> None:
    """y = x, in so many entries of each node."""
    (X, sources), (Y, targets) = x, y
    for n in range(*nodes):
        source, target = uintp(sources[n]), uintp(targets[n])
        for i in range(uintp(lengths[n])):
            Y[target + i] = X[source + i]


@helper
def _divide(nodes: Nodes, z: Vector, L: Matrices) -> None:
    Z, diagonal = _part(nodes, z), _part(nodes, (L[0], z[1]))
    for i in range(len(Z)):
        Z[i] /= diagonal[i]


@helper
def _part(nodes: Nodes, x: Vector) -> Array:
    return x[0][x[1][nodes[0]] : x[1][nodes[1]]]


@helper
def _copy(nodes: Nodes, x: Vector) -> Vector:
    return _part(nodes, x).copy(), x[1] - x[1][nodes[0]]


@helper
def _negative(nodes: Nodes, x: Vector) -> Vector:
    return np.negative(_part(nodes, x)), x[1] - x[1][nodes[0]]


@helper
def _after(k: Array, x: Vector) -> Vector:
    """A view of x without the first k entries of each node."""
    return x[0], x[1][:-1] + k
