"""A kernel matrix, evaluated in tiles and never stored."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import oplowrank as olr
from operators._common import Array, as_numbers

_TILE = 384  # points a side: the kernel's temporaries then stay in cache
_PROBES = 16  # rows that are compared with their columns to detect symmetry


class Kernel(olr.LinearOperator):
    """The matrix of a kernel between the points `x` and `y`.

    A product evaluates every entry, so a wide block costs little more than one vector.

    Parameters
    ----------
    kernel : callable
        ``kernel(X, Y)`` gives the ``len(X)`` x ``len(Y)`` block for some points of x and of y.
    x, y : array_like, shape (n,) or (n, d)
        The points of the rows and of the columns. `y` defaults to `x`.
    hermitian : bool, optional
        By default this is decided by comparing 16 whole rows with their columns.
    psd : bool
        Declares the matrix positive semidefinite.

    Examples
    --------
    >>> ops.Kernel(lambda X, Y: np.exp(-np.subtract.outer(X, Y) ** 2), np.linspace(0, 1, 1000))
    <1000x1000 Kernel, float64, Hermitian>
    """

    _trusted = True
    _wide = True

    def __init__(
        self,
        kernel: Callable[[Array, Array], Any],
        x: ArrayLike,
        y: ArrayLike | None = None,
        *,
        hermitian: bool | None = None,
        psd: bool = False,
    ) -> None:
        if not callable(kernel):
            raise TypeError(f"kernel must be a function, not {type(kernel).__name__}")
        self._kernel = kernel
        self._x = _points(x, "x")
        self._y = self._x if y is None else _points(y, "y")
        if self._x.shape[1:] != self._y.shape[1:]:
            raise ValueError(f"x and y differ in dimension: {self._x.shape} and {self._y.shape}")
        dtype = self._evaluate(slice(2), slice(3)).dtype

        if hermitian is None or hermitian or psd:
            symmetric = np.array_equal(self._x, self._y) and self._seems_hermitian(dtype)
            if (hermitian or psd) and not symmetric:
                raise ValueError("the kernel matrix is declared Hermitian, but is not Hermitian")
            hermitian = symmetric
        super().__init__(dtype, (len(self._x), len(self._y)), hermitian=hermitian, psd=psd)

    def _evaluate(self, rows: slice | Array, cols: slice | Array) -> Array:
        X, Y = self._x[rows].copy(), self._y[cols].copy()
        shape = (len(X), len(Y))
        block = as_numbers(self._kernel(X, Y), "the block that the kernel returned")
        if block.shape != shape:
            raise ValueError(f"the kernel returned shape {block.shape}, where {shape} was expected")
        return block

    def _tile(self, rows: slice | Array, cols: slice | Array) -> Array:
        block = self._evaluate(rows, cols)
        if block.dtype.kind == "c" and self.dtype.kind != "c":
            raise ValueError("the kernel returned complex values, after real ones at first")
        return block

    def _seems_hermitian(self, dtype: np.dtype[Any]) -> bool:
        n = len(self._x)
        probes = np.random.default_rng(0).choice(n, min(n, _PROBES), replace=False)
        gap = size = 0.0
        for others in _tiles(n):
            rows, cols = self._evaluate(probes, others), self._evaluate(others, probes)
            gap, size = max(gap, np.abs(rows - cols.conj().T).max()), max(size, np.abs(rows).max())
        return bool(gap <= 64 * np.finfo(dtype).eps * size)

    def _matmat(self, X: Array) -> Array:
        Y = np.zeros((self.shape[0], X.shape[1]), X.dtype)
        for i in _tiles(self.shape[0]):
            for j in _tiles(self.shape[1]):
                Y[i] += self._tile(i, j) @ X[j]
        return Y

    def _rmatmat(self, X: Array) -> Array:
        Y = np.zeros((self.shape[1], X.shape[1]), X.dtype)
        for j in _tiles(self.shape[1]):
            for i in _tiles(self.shape[0]):
                Y[j] += self._tile(i, j).conj().T @ X[i]
        return Y

    def _entries(self, rows: Array, cols: Array) -> Array:
        row_tiles, col_tiles = _tiles(len(rows)), _tiles(len(cols))
        return np.block([[self._tile(rows[i], cols[j]) for j in col_tiles] for i in row_tiles])


def _points(values: ArrayLike, name: str) -> Array:
    points = as_numbers(values, name)
    if points.ndim not in (1, 2) or not points.size:
        raise ValueError(f"{name} must have shape (n,) or (n, d) with n > 0, not {points.shape}")
    return points


def _tiles(n: int) -> list[slice]:
    return [slice(start, start + _TILE) for start in range(0, n, _TILE)]
