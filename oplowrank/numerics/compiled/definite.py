"""Inverses and solves for positive definite matrices that are well conditioned.

They multiply by explicit inverses, which puts nearly all of the work into matrix products. That is
as accurate as substitution only for a modest condition number, as a Gaussian's Gram matrix has.
A row of a table begins with the start, the rows and the columns of a matrix without gaps.
"""

from collections.abc import Callable

import numpy as np
from numpy import uintp  # an unsigned index spares the test for a negative one

from oplowrank.numerics.compiled.factorizations import padded
from oplowrank.numerics.compiled.jit import helper, kernel
from oplowrank.numerics.dense import Array

_BLOCK = 24  # rows and columns that are eliminated together


@kernel
def invert(G: Array) -> bool:
    """Overwrite a stack by its inverses. False if a matrix is not positive definite."""
    W = _workspace(G.shape[1], G)
    for n in range(len(G)):  # noqa: SIM110, as Numba has no generator expressions
        if not _invert(G[n], W):
            return False
    return True


@kernel
def block_lu(gemm: Callable[..., None], data: Array, table: Array) -> bool:
    """Overwrite the upper triangle of each G, and the lower one, by U and L in G = L U.

    L has identities as its diagonal blocks. Those of U are stored as their inverses.
    """
    W, blas = _workspace(_BLOCK, data), _arguments(gemm, data)
    for p in range(len(table)):
        G = _matrix(data, table[p])
        for k in range(0, len(G), _BLOCK):
            e = min(k + _BLOCK, len(G))
            _multiply(blas, -1, G[k:e, :k], False, G[:k, k:], 1, G[k:e, k:])
            if not _invert(G[k:e, k:e], W):
                return False
            _multiply(blas, 1, G[k:e, e:], True, G[k:e, k:e], 0, G[e:, k:e])
    return True


@kernel
def solve_from_right(
    gemm: Callable[..., None], factors: Array, table: Array, data: Array, targets: Array
) -> None:
    """Overwrite each B by B U⁻¹ L⁻¹, with the `factors` of `block_lu`."""
    blas = _arguments(gemm, data)
    for p in range(len(table)):
        G, B = _matrix(factors, table[p]), _matrix(data, targets[p])
        for k in range(0, len(G), _BLOCK):
            e = min(k + _BLOCK, len(G))
            _multiply(blas, -1, B[:, :k], False, G[:k, k:e], 1, B[:, k:e])
            _multiply(blas, 1, B[:, k:e].copy(), False, G[k:e, k:e], 0, B[:, k:e])
        for k in range((len(G) - 1) // _BLOCK * _BLOCK, -1, -_BLOCK):
            e = min(k + _BLOCK, len(G))
            _multiply(blas, -1, B[:, e:], False, G[e:, k:e], 1, B[:, k:e])


@helper
def _workspace(m: int, like: Array) -> Array:
    return np.zeros((m + 2, padded(m)), like.dtype)


@helper
def _invert(G: Array, W: Array) -> bool:
    """Gauss-Jordan elimination, from the upper triangle. It needs no pivoting here."""
    rows, columns, row, column = range(uintp(len(G))), range(uintp(W.shape[1])), W[-1], W[-2]
    W[...] = 0
    for i in rows:
        for j in range(i, uintp(len(G))):
            W[j, i], W[i, j] = G[i, j].conjugate(), G[i, j]
    for k in rows:
        if not W[k, k].real > 0:
            return False
        inverse = 1 / W[k, k].real
        for j in columns:
            row[j] = inverse * W[k, j]
        for i in rows:
            column[i] = W[i, k]
        for i in rows:
            factor = column[i]
            for j in columns:
                W[i, j] -= factor * row[j]
        for i in rows:
            W[i, k], W[k, i] = -inverse * column[i], row[i]
        W[k, k] = inverse
    for i in rows:
        for j in rows:
            G[i, j] = W[i, j]
    return True


@helper
def _matrix(data: Array, entry: Array) -> Array:
    start, rows, columns = entry[0], entry[1], entry[2]
    return data[start : start + rows * columns].reshape(rows, columns)


_Blas = tuple[Callable[..., None], Array, Array, Array]


@helper
def _arguments(gemm: Callable[..., None], like: Array) -> _Blas:
    """BLAS takes its letters, sizes and scalars by address."""
    return gemm, np.empty(2, np.uint8), np.empty(6, np.int32), np.empty(2, like.dtype)


@helper
def _multiply(
    blas: _Blas, alpha: int, A: Array, adjoint: bool, B: Array, beta: int, C: Array
) -> None:
    """C = α A B + β C, or with Aᴴ. To BLAS a matrix by rows is its transpose."""
    gemm, flags, sizes, scalars = blas
    if not (B.size and C.size):
        return
    flags[0], flags[1], scalars[0], scalars[1] = ord("N"), ord("C" if adjoint else "N"), alpha, beta
    sizes[0], sizes[1], sizes[2] = C.shape[1], C.shape[0], B.shape[0]
    sizes[3], sizes[4] = B.strides[0] // B.itemsize, A.strides[0] // A.itemsize
    sizes[5] = C.strides[0] // C.itemsize
    gemm(
        flags.ctypes, flags[1:].ctypes, sizes.ctypes, sizes[1:].ctypes, sizes[2:].ctypes,
        scalars.ctypes, B.ctypes, sizes[3:].ctypes, A.ctypes, sizes[4:].ctypes,
        scalars[1:].ctypes, C.ctypes, sizes[5:].ctypes,
    )  # fmt: skip
