"""A kernel matrix, evaluated in tiles and never stored."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import oplowrank as olr
from operators._common import Array, as_numbers
from operators._compiled_matrix import CompiledMatrix
from operators._radial import Covariance, Radial, isotropic
from operators._self_covariance import own_diagonal

_TILE = 384  # points a side of the blocks that are evaluated at once
# Bytes. Until it has freed an array as large, glibc's allocator gives the temporaries of each tile
# back to the system, and fetching them again costs up to three times as much as the tile.
_TEMPORARIES = 2**24
_USUAL = tuple(map(np.dtype, "dDfF"))
_PROBES = 16  # rows that are compared with their columns to detect symmetry
_ROUNDING = 64  # the asymmetry, in units of eps, of a kernel that still counts as Hermitian
_EXACT_INTEGERS = 2**53  # float64 holds every integer up to this
_FIRST_BLOCK = 2, 3  # not square, so that a transposed result shows
_NOT_HERMITIAN = (
    "the kernel matrix was taken for Hermitian but is not Hermitian: pass hermitian=False to Kernel"
)


class Kernel(olr.LinearOperator):
    """The matrix of a kernel between the points `x` and `y`.

    A product evaluates every entry, so a wide block costs little more than one vector.

    Parameters
    ----------
    kernel : callable
        ``kernel(X, Y)`` gives the ``len(X)`` x ``len(Y)`` block for some points of x and of y.
        If `y` is not given and ``kernel(X)`` works too, the matrix is ``kernel(x)``. That is where
        the kernels of scikit-learn hold their white noise. `kernels` has ready-made ones.
    x, y : array_like, shape (n,) or (n, d)
        The points of the rows and of the columns. `y` defaults to `x`, and `x` becomes `.points`.
        If one of `kernels` has a length for each axis, `.points` is in units of those.
    hermitian : bool, optional
        By default it is decided from the tiles on the diagonal and from 16 whole rows. The first
        product checks all entries, and raises if they disagree. Later ones evaluate half of them.
    psd : bool
        Declares the matrix positive semidefinite.
    thread_safe : bool, optional
        Whether several threads may call `kernel` at once, so that it is evaluated on all cores.
        That is the default for the functions of `kernels` only.

    Examples
    --------
    >>> ops.Kernel(lambda X, Y: np.exp(-np.subtract.outer(X, Y) ** 2), np.linspace(0, 1, 1000))
    <1000x1000 Kernel, float64, Hermitian>
    """

    trusted_products = True
    cheap_blocks = True

    def __init__(
        self,
        kernel: Callable[..., Any],
        x: ArrayLike,
        y: ArrayLike | None = None,
        *,
        hermitian: bool | None = None,
        psd: bool = False,
        thread_safe: bool | None = None,
    ) -> None:
        if not callable(kernel):
            raise TypeError(f"kernel must be a function, not {type(kernel).__name__}")
        if isinstance(kernel, type) and issubclass(kernel, Radial):
            raise TypeError(f"kernel must be an instance, such as {kernel.__name__}(...)")
        ours = type(kernel).__call__ is Radial.__call__
        np.empty(_TEMPORARIES, np.uint8)  # and free it at once
        self._kernel: Callable[..., Any] = kernel
        self.thread_safe = ours if thread_safe is None else bool(thread_safe)
        self._x = _points(x, "x")
        self._y = self._x if y is None else _points(y, "y")
        if self._x.shape[1:] != self._y.shape[1:]:
            raise ValueError(f"x and y differ in dimension: {self._x.shape} and {self._y.shape}")
        shape = (len(self._x), len(self._y))
        dtype = self._evaluate(*map(np.arange, np.minimum(_FIRST_BLOCK, shape))).dtype
        self._own_diagonal = own_diagonal(kernel, self._x) if y is None and not ours else None
        if self._own_diagonal is not None:
            dtype = np.promote_types(dtype, self._own_diagonal.dtype)

        if psd and hermitian is False:
            raise ValueError("psd=True implies hermitian=True, but hermitian=False was given")
        super().__init__(dtype, shape, hermitian=bool(hermitian), psd=psd)
        self.points = isotropic(kernel, self._x)

        # A kernel that is declared symmetric may lose digits, as |x|² - 2 x y + |y|² does.
        eps = float(np.finfo(dtype).eps)
        self._rtol = eps**0.5 if self.hermitian else _ROUNDING * eps
        self._size = 0.0  # of the entries
        self._verified = False
        may_be_hermitian = hermitian is not False and np.array_equal(self._x, self._y)
        if may_be_hermitian and ours and dtype.kind == "f":
            self.hermitian = self._verified = True
            self.psd |= isinstance(kernel, Covariance)
        elif self.hermitian:
            if not self._seems_hermitian():
                raise ValueError(_NOT_HERMITIAN)
        elif may_be_hermitian:
            self.hermitian = self._seems_hermitian()

    def _evaluate(self, rows: Array, cols: Array) -> Array:
        X, Y = self._x.take(rows, axis=0), self._y.take(cols, axis=0)
        shape = (len(X), len(Y))
        block = self._kernel(X, Y)
        # The usual block needs no conversion, which would cost more than many a kernel does.
        if (
            type(block) is not np.ndarray
            or block.dtype not in _USUAL
            or not np.isfinite(block).all()
        ):
            block = as_numbers(block, "the block that the kernel returned")
        if block.shape != shape:
            raise ValueError(f"the kernel returned shape {block.shape}, where {shape} was expected")
        return np.asarray(block)

    @cached_property
    def _compiled(self) -> CompiledMatrix | None:
        ours = type(self._kernel).__call__ is Radial.__call__
        return CompiledMatrix.of(self._kernel, self._x, self._y) if ours else None

    def __getstate__(self) -> dict[str, Any]:
        """Whoever loads a pickle may not have Numba."""
        state: Any = super().__getstate__()
        return {name: value for name, value in state.items() if name != "_compiled"}

    def _tile(self, rows: Array, cols: Array) -> Array:
        if self._compiled is not None:
            return self._compiled.tile(rows, cols).astype(self.dtype, copy=False)
        block = self._evaluate(rows, cols)
        if block.dtype.kind == "c" and self.dtype.kind != "c":
            raise ValueError("the kernel returned complex values, after real ones at first")
        if self._own_diagonal is None:
            return block
        on_diagonal = np.equal.outer(rows, cols)
        if not on_diagonal.any():
            return block
        return np.where(on_diagonal, self._own_diagonal[rows, None], block)

    def _mirrored(self, block: Array, rows: Array, cols: Array) -> bool:
        """Whether the block of `rows` by `cols` is the adjoint of the one opposite."""
        block = block.conj().T.copy()  # before the kernel can reuse its buffer
        opposite = self._tile(cols, rows)
        if np.array_equal(block, opposite):
            return True
        gap = np.abs(block - opposite).max()
        return bool(gap <= self._rtol * max(self._size, np.abs(block).max()))

    def _seems_hermitian(self) -> bool:
        n = self.shape[0]
        probes = np.random.default_rng(0).choice(n, min(n, _PROBES), replace=False)
        tiles = np.split(np.arange(n), range(_TILE, n, _TILE))
        for i in tiles:
            square = self._tile(i, i)
            self._size = max(self._size, float(np.abs(square).max()))
            declared = {"hermitian": True, "psd": self.psd} if self.hermitian else {}
            if not olr.aslinearoperator(square, **declared).hermitian:
                return False
        return all(self._mirrored(self._tile(probes, i), probes, i) for i in tiles)

    def _verified_tile(self, rows: Array, cols: Array) -> Array:
        block = self._tile(rows, cols).copy()  # before the kernel can reuse its buffer
        if not self._mirrored(block, rows, cols):
            raise ValueError(_NOT_HERMITIAN)
        return block

    def _by_tiles(self, *, verify: bool = False) -> olr.LinearOperator:
        return olr.from_function(
            self.shape,
            entries=self._verified_tile if verify else self._tile,
            dtype=self.dtype,
            hermitian=self.hermitian,
            thread_safe=self.thread_safe,
            trusted_products=True,
        )

    def _matmat(self, X: Array) -> Array:
        # Making a tile and then reading it would take much longer than using each entry at once.
        # A more precise X would show that these entries are not rounded to the dtype.
        one_vector = X.shape[1] == 1 and X.dtype == self.dtype
        if one_vector and self._compiled is not None and self._compiled.symmetric:
            return self._compiled.symmetric_product(X[:, 0]).astype(X.dtype)[:, None]
        Y = self._by_tiles(verify=self.hermitian and not self._verified).matmat(X)
        self._verified = True
        return Y

    def _rmatmat(self, X: Array) -> Array:
        return self._by_tiles().rmatmat(X)

    def _entries(self, rows: Array, cols: Array) -> Array:
        if len(rows) * len(cols) <= _TILE**2:
            return self._tile(rows, cols)
        return self._by_tiles().entries(rows, cols)

    def to_dense(self) -> Array:
        """The matrix as a new array, for which each entry is evaluated once."""
        return self._by_tiles().to_dense()


def _points(values: ArrayLike, name: str) -> Array:
    points = as_numbers(values, name)
    if points.ndim not in (1, 2) or not points.size:
        raise ValueError(f"{name} must have shape (n,) or (n, d) with n > 0, not {points.shape}")
    if np.asarray(values).dtype.kind in "iu" and np.abs(points).max() > _EXACT_INTEGERS:
        raise ValueError(f"{name} holds integers too large for float64: subtract an offset")
    return points
