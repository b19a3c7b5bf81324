"""Loops over views. A row of a table has the start, the rows, the columns and the stride of one."""

from collections.abc import Callable

import numpy as np
from numpy import uintp  # an unsigned index spares the test for a negative one

from oplowrank.numerics.compiled.jit import kernel
from oplowrank.numerics.dense import Array


@kernel
def gemms(
    gemm: Callable[..., None],
    flags: Array,
    scalars: Array,
    A: Array,
    B: Array,
    C: Array,
    tables: Array,
) -> None:
    """C = α A B + β C. To BLAS a matrix by rows is its transpose, so it gets B before A."""
    sizes = np.empty(6, np.int32)
    m, n, k, lda, ldb, ldc = sizes, sizes[1:], sizes[2:], sizes[3:], sizes[4:], sizes[5:]
    for p in range(len(tables)):
        a, b, c = tables[p, 0], tables[p, 1], tables[p, 2]
        m[0], n[0], k[0] = c[1], c[2], a[2] if flags[0] == ord("N") else a[1]
        lda[0], ldb[0], ldc[0] = max(a[3], 1), max(b[3], 1), max(c[3], 1)
        gemm(
            flags[1:].ctypes, flags.ctypes, n.ctypes, m.ctypes, k.ctypes,
            scalars.ctypes, B[b[0] :].ctypes, ldb.ctypes, A[a[0] :].ctypes, lda.ctypes,
            scalars[1:].ctypes, C[c[0] :].ctypes, ldc.ctypes,
        )  # fmt: skip


@kernel
def copies(
    factor: float, adjoint: bool, A: Array, sources: Array, C: Array, targets: Array
) -> None:
    """C = `factor` A, or with Aᴴ"""
    for p in range(len(sources)):
        source, stride = uintp(sources[p, 0]), uintp(sources[p, 3])
        for i in range(uintp(targets[p, 1])):
            target, columns = uintp(targets[p, 0]) + i * uintp(targets[p, 3]), uintp(targets[p, 2])
            if adjoint:
                for j in range(columns):
                    C[target + j] = factor * A[source + j * stride + i].conjugate()
            else:
                for j in range(columns):
                    C[target + j] = factor * A[source + i * stride + j]
