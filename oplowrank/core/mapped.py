"""A large memory map whose entries BLAS cannot read: integers, half precision, or swapped bytes."""

from typing import Any

import numpy as np

from oplowrank.core.base import LinearOperator
from oplowrank.core.dense import Array
from oplowrank.core.matrix import _tiles
from oplowrank.core.products import converting_product
from oplowrank.core.validation import as_finite, float_dtype

_LARGE = 2**24  # entries, up to which one conversion of the whole is better


def is_large_foreign_map(A: Any) -> bool:
    mapped = isinstance(A, np.memmap) and A.ndim == 2 and A.size > _LARGE
    return mapped and A.dtype != float_dtype(A.dtype, "the matrix")


class Mapped(LinearOperator):
    """Each product converts a panel at a time, so the matrix is never copied."""

    _trusted = True

    def __init__(self, M: Array, *, detect: bool) -> None:
        """With `detect`, it is Hermitian if it equals its conjugate transpose exactly."""
        self._M, (m, n) = np.asarray(M), M.shape
        for line in (M if M.flags.c_contiguous else M.T) if M.dtype.kind in "fc" else ():
            as_finite(line, "the matrix")
        tiles = _tiles(m)
        mirrored = (np.array_equal(M[i, j], M[j, i].T.conj()) for i in tiles for j in tiles)
        super().__init__(M.dtype, (m, n), hermitian=detect and m == n and all(mirrored))

    def _matmat(self, X: Array) -> Array:
        return converting_product(self._M, X)

    def _rmatmat(self, X: Array) -> Array:
        return converting_product(self._M.T, X.conj()).conj()

    def _entries(self, rows: Array, cols: Array) -> Array:
        return np.asarray(self._M[np.ix_(rows, cols)])
