"""Products of many matrices of different shapes, which lie within a few large arrays."""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

from oplowrank.numerics.cholesky import right_solver
from oplowrank.numerics.compiled import definite, jit
from oplowrank.numerics.compiled import grouped as kernels
from oplowrank.numerics.dense import Array, DType
from oplowrank.numerics.parallel import each, in_turn
from oplowrank.numerics.routines import address_of

_TASK = 2**24  # the multiplications that are worth a task of their own
_THREADED = 2**16  # and, for one result, below which threads would wait for the interpreter
_GEMM_ARGUMENTS = 13
_LARGE_ORDER = 512  # above which LAPACK's factorization is as quick as the kernel's


@dataclass(frozen=True)
class Views:
    """Matrix p has rows[p] x cols[p] entries of `data`, by rows that lie strides[p] apart."""

    data: Array
    starts: Array
    rows: Array
    cols: Array
    strides: Array
    adjoint: bool = False  # whether they stand for their adjoints

    @classmethod
    def empty(cls, rows: Array, cols: Array, dtype: DType) -> Views:
        sizes = rows * cols
        return cls(np.empty(sizes.sum(), dtype), sizes.cumsum() - sizes, rows, cols, cols)

    @classmethod
    def cut(cls, X: Array, rows: Array) -> Views:
        """A tall block that is laid out by rows, cut into pieces of so many rows."""
        assert X.flags.c_contiguous
        cols = np.full_like(rows, X.shape[1])
        return cls(X.ravel(), (rows.cumsum() - rows) * cols, rows, cols, cols)

    @property
    def H(self) -> Views:
        return replace(self, adjoint=not self.adjoint)

    @property
    def shapes(self) -> tuple[Array, Array]:
        return (self.cols, self.rows) if self.adjoint else (self.rows, self.cols)

    def __getitem__(self, p: Array | slice) -> Views:
        tables = (self.starts[p], self.rows[p], self.cols[p], self.strides[p])
        return Views(self.data, *tables, adjoint=self.adjoint)

    def above(self, k: Array) -> Views:
        """The first k[p] rows of each."""
        return replace(self, rows=k)

    def below(self, k: Array) -> Views:
        """All but those."""
        return replace(self, starts=self.starts + k * self.strides, rows=self.rows - k)

    def left(self, k: Array) -> Views:
        """The first k[p] columns of each."""
        return replace(self, cols=k)

    def right(self, k: Array | int) -> Views:
        """All but those."""
        return replace(self, starts=self.starts + k, cols=self.cols - k)

    def matrices(self) -> list[Array]:
        """As NumPy's views, or copies for complex adjoints. Repeats are made only once."""
        data, size = self.data, self.data.itemsize
        starts = size * np.where(self.rows * self.cols, self.starts, 0)
        steps = [size * self.strides, np.full_like(starts, size)][:: -1 if self.adjoint else 1]
        layouts = list(zip(*(X.tolist() for X in (*self.shapes, starts, *steps)), strict=True))
        views = {
            x: np.ndarray(x[:2], data.dtype, data, x[2], x[3:]) for x in dict.fromkeys(layouts)
        }
        if self.adjoint and data.dtype.kind == "c":
            views = {layout: X.conj() for layout, X in views.items()}
        return [views[layout] for layout in layouts]

    def table(self) -> Array:
        """For a kernel, which tests no index: the start, the shape and the stride of each."""
        table = np.column_stack([self.starts, self.rows, self.cols, self.strides]).astype(np.int64)
        ends = self.starts + (self.rows - 1) * self.strides + self.cols
        inside = (ends <= len(self.data)) | (self.rows * self.cols == 0)
        if table.min(initial=0) < 0 or not inside.all() or np.any(self.cols > self.strides):
            raise IndexError("a view reaches beyond its array")
        return table


class Grouped:
    """By a loop over NumPy's products. All operands have one dtype."""

    compiled = False

    def product(self, A: Views, B: Views) -> Views:
        C = Views.empty(A.shapes[0], B.shapes[1], A.data.dtype)
        self.multiply(A, B, C)
        return C

    def hstack(self, parts: Sequence[Views]) -> Views:
        """A copy of the parts, side by side."""
        widths = np.array([part.shapes[1] for part in parts])
        C = Views.empty(parts[0].shapes[0], widths.sum(axis=0), parts[0].data.dtype)
        for part, start, width in zip(parts, widths.cumsum(axis=0) - widths, widths, strict=True):
            self.assign(part, C.right(start).left(width))
        return C

    def multiply(self, A: Views, B: Views, C: Views, add: int = 0) -> None:
        """C = A B, or C ± A B by the sign of `add`. Then adjacent views in C may be the same."""
        firsts = _firsts(C)
        ends, tasks = np.append(firsts, len(C.starts)), _tasks(A, C, firsts)

        def run(some: slice) -> None:
            runs = slice(*ends.searchsorted([some.start, some.stop]))
            As, Bs, Cs = A[some].matrices(), B[some].matrices(), C[firsts[runs]].matrices()
            edges = (ends[runs.start : runs.stop + 1] - some.start).tolist()
            for (first, last), c in zip(pairwise(edges), Cs, strict=True):
                a, b = As[first], Bs[first]
                if last > first + 1:
                    a, b = np.concatenate(As[first:last], axis=1), np.concatenate(Bs[first:last])
                if add:
                    (np.add if add > 0 else np.subtract)(c, a @ b, c)
                else:
                    np.matmul(a, b, c)

        (each if _work(A, C).sum() > _THREADED * len(firsts) else in_turn)(run, tasks)

    def assign(self, A: Views, C: Views, factor: float = 1.0) -> None:
        """C = `factor` A."""
        for a, c in zip(A.matrices(), C.matrices(), strict=True):
            c[...] = a if factor == 1 else factor * a

    def right_solver(self, G: Views) -> Callable[[Views], None]:
        """What overwrites each B by B G⁻¹, for well conditioned, positive definite G.

        It reads their upper triangles, and may overwrite them.
        """
        solvers = [right_solver(matrix) for matrix in G.matrices()]

        def solve(B: Views) -> None:
            for times_inverse, b in zip(solvers, B.matrices(), strict=True):
                b[...] = times_inverse(b)

        return solve


class _Compiled(Grouped):
    compiled = True

    def multiply(self, A: Views, B: Views, C: Views, add: int = 0) -> None:
        (m, k), (l, n), dtype = A.shapes, B.shapes, C.data.dtype
        if not np.array_equal([m, k, n], [C.rows, l, C.cols]):
            raise ValueError("the shapes of the views do not match")
        if (gemm := _gemm(dtype)) is None or not A.data.dtype == B.data.dtype == dtype:
            return super().multiply(A, B, C, add)
        data, tables = (A.data, B.data, C.data), np.stack([X.table() for X in (A, B, C)], axis=1)
        flags = np.array([ord("C" if X.adjoint else "N") for X in (A, B)], np.uint8)
        scalars = np.array([add or 1, abs(add)], dtype)
        each(
            lambda some: kernels.gemms(gemm, flags, scalars, *data, tables[some]),
            _tasks(A, C, _firsts(C)),
        )

    def assign(self, A: Views, C: Views, factor: float = 1.0) -> None:
        if not np.array_equal(A.shapes, C.shapes):
            raise ValueError("the shapes of the views do not match")
        kernels.copies(factor, A.adjoint, A.data, A.table(), C.data, C.table())

    def right_solver(self, G: Views) -> Callable[[Views], None]:
        if (gemm := _gemm(G.data.dtype)) is None or G.rows.max() > _LARGE_ORDER:
            return super().right_solver(G)

        def table(X: Views) -> Array:
            if not np.array_equal([X.cols, X.strides], [G.rows, G.rows]):
                raise ValueError("the shapes of the views do not match")
            return X.table()

        if not definite.block_lu(gemm, G.data, factors := table(G)):
            raise np.linalg.LinAlgError("a matrix is not positive definite")
        return lambda B: definite.solve_from_right(gemm, G.data, factors, B.data, table(B))


def grouped(entries: int) -> Grouped:
    """For a job on so many array entries."""
    return _Compiled() if jit.pays(entries) else Grouped()


def _firsts(C: Views) -> Array:
    """Where each run of views of one matrix starts."""
    return _changes(C.starts, C.rows, C.cols)


def _changes(*tables: Array) -> Array:
    """The first place, and those where a table differs from the place before."""
    changed = np.ones(len(tables[0]), bool)
    changed[1:] = np.any([table[1:] != table[:-1] for table in tables], axis=0)
    return changed.nonzero()[0]


def _work(A: Views, C: Views) -> Array:
    return np.asarray(A.rows * A.cols * C.cols)


def _tasks(A: Views, C: Views, firsts: Array) -> list[slice]:
    """Runs of about equal work, no two of which write to one matrix."""
    shares = np.cumsum(_work(A, C))[firsts] // _TASK
    edges = firsts[_changes(shares)].tolist()
    return [slice(*ends) for ends in pairwise([*edges, len(C.starts)])]


@cache
def _gemm(dtype: DType) -> Any:
    address = address_of("gemm", dtype)
    return address and ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * _GEMM_ARGUMENTS)(address)
