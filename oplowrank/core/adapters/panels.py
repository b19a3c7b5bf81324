"""Large arrays that BLAS cannot read as they are, so that each product converts them in panels.

They are either not in memory (h5py, zarr, Dask), or hold integers, booleans, half precision or
swapped bytes.
"""

import copy
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from oplowrank.core.adapters.matrix import NOT_HERMITIAN, ROUNDING, Matrix
from oplowrank.core.operator.base import LinearOperator, require_square
from oplowrank.core.validation import as_finite, float_dtype
from oplowrank.numerics.dense import Array, double, eps, gaussian
from oplowrank.numerics.memory import require_memory
from oplowrank.numerics.products import converting_product

_LARGE = 2**24  # entries, up to which one conversion of the whole is better
_PANEL = 2**21  # entries that are read at once, unless one chunk has more
_CORNER = 64  # rows and columns that show most matrices not to be Hermitian, without a pass
_PROBES = 16  # vectors in the test of symmetry: enough that no row's size is missed by chance
_CHUNK = "one chunk of the array (rechunk it, or use operators.DaskOperator on a cluster)"


def needs_panels(A: Any) -> bool:
    sliceable = isinstance(getattr(A, "dtype", None), np.dtype) and hasattr(A, "__getitem__")
    if not sliceable or sp.issparse(A) or A.dtype.kind not in "biufc":
        return False
    large = len(A.shape or ()) == 2 and not math.prod(A.shape) <= _LARGE  # Dask's may be NaN
    return large and not (_is_addressable(A) and A.dtype == float_dtype(A.dtype, "the matrix"))


def _is_addressable(A: Any) -> bool:
    """Whether NumPy can see the array without a copy, as it can a memory map or one of JAX's."""
    return hasattr(A, "__dlpack__")


class Panels(LinearOperator):
    """An array that is never held whole. A pass reads each of its chunks once."""

    trusted_products = trusted_adjoint = True

    def __init__(self, M: Any, *, hermitian: bool | None = None, psd: bool | None = None) -> None:
        if any(map(math.isnan, M.shape)):
            raise ValueError("the shape of the array is unknown: call its compute_chunk_sizes()")
        super().__init__(M.dtype, M.shape, hermitian=bool(hermitian), psd=bool(psd))
        self.cheap_blocks = self.out_of_core = not _is_addressable(M)
        if not self.out_of_core and not np.ma.is_masked(M):
            M = np.asarray(M)
        self._M, self._spans, self._checked = M, _spans(M), False
        largest = math.prod(max(span.stop - span.start for span in axis) for axis in self._spans)
        require_memory(2 * largest * M.dtype.itemsize, _CHUNK)
        if not self.out_of_core:  # a test for NaN, which the others leave to their first product
            self._one_pass([])
        if self.hermitian:
            self._require_hermitian()
        elif hermitian is None and self.shape[0] == self.shape[1]:
            sums = 2 * math.sqrt(self.shape[0]) * eps(double(self.dtype))
            corner = Matrix(M[:_CORNER, :_CORNER])
            rounding = ROUNDING * eps(self.dtype) + sums
            self.hermitian = corner.hermitian and self._is_hermitian(rounding)

    def with_flags(self, *, hermitian: bool, psd: bool) -> LinearOperator:
        """The same array under other flags. Only a new claim of symmetry costs a pass."""
        if hermitian and not self.hermitian:
            self._require_hermitian()
        other = copy.copy(self)
        other.hermitian, other.psd = hermitian, psd
        return other

    def _require_hermitian(self) -> None:
        """As for an array in memory, a claim is given more room than rounding needs."""
        require_square(self, "hermitian=True")
        if not self._is_hermitian(math.sqrt(eps(self.dtype))):
            raise ValueError(NOT_HERMITIAN)

    def _is_hermitian(self, rtol: float) -> bool:
        """Whether each row of A X agrees with that of Aᴴ X. One pass does it in any layout."""
        X = gaussian(np.random.default_rng(0), self.shape[0], _PROBES, double(self.dtype))
        Y, Z = self._one_pass([(X, False), (X, True)])
        return bool(np.all(np.abs(Y - Z).max(axis=1) <= rtol * np.abs(Y).max(axis=1)))

    def _read(self, i: slice, j: slice) -> Array:
        panel = self._M[i, j]
        if type(panel) is np.ndarray and (self._checked or panel.dtype.kind in "biu"):
            return panel
        return as_finite(panel, "the matrix")

    def _panels(self) -> Iterator[tuple[slice, slice, Array]]:
        for i, j in itertools.product(*self._spans):
            yield i, j, self._read(i, j)
        self._checked = True

    def _one_pass(self, blocks: Sequence[tuple[Array, bool]]) -> list[Array]:
        """A X, or Aᴴ X if its flag is set, for each block X."""
        products = [np.zeros((self.shape[adjoint], X.shape[1]), X.dtype) for X, adjoint in blocks]
        for i, j, panel in self._panels():
            for Y, (X, adjoint) in zip(products, blocks, strict=True):
                if adjoint:
                    Y[j] += converting_product(panel.T, X[i].conj()).conj()
                else:
                    Y[i] += converting_product(panel, X[j])
        return products

    def _matmat(self, X: Array) -> Array:
        return self._one_pass([(X, False)])[0]

    def _rmatmat(self, X: Array) -> Array:
        return self._one_pass([(X, True)])[0]

    def _matmat_and_rmatmat(self, X: Array, Y: Array) -> tuple[Array, Array]:
        AX, AhY = self._one_pass([(X, False), (Y, True)])
        return AX, AhY

    def _entries(self, rows: Array, cols: Array) -> Array:
        if not self.out_of_core:
            return np.asarray(self._M[np.ix_(rows, cols)])
        # Slices are all that every such array takes, so each panel gives the box around its share.
        block = np.empty((len(rows), len(cols)), self.dtype)
        shares = map(_shares, (rows, cols), self._spans)
        for (r, i), (c, j) in itertools.product(*shares):
            block[np.ix_(r, c)] = self._read(i, j)[np.ix_(rows[r] - i.start, cols[c] - j.start)]
        return block

    def to_dense(self) -> Array:
        m, n = self.shape
        require_memory(m * n * self.dtype.itemsize, f"a dense {m} x {n} matrix")
        dense = np.empty((m, n), self.dtype)
        for i, j, panel in self._panels():
            dense[i, j] = panel
        return dense


def _shares(index: Array, spans: list[slice]) -> Iterator[tuple[Array, slice]]:
    """For each span that has any: the positions in `index` that fall in it, and their extent."""
    for span in spans:
        if (inside := np.flatnonzero((span.start <= index) & (index < span.stop))).size:
            yield inside, slice(int(index[inside].min()), int(index[inside].max()) + 1)


def _spans(M: Any) -> tuple[list[slice], list[slice]]:
    """The rows and the columns of the panels: whole chunks, joined along the rows first."""
    rows, cols = map(_chunk_edges, getattr(M, "chunks", None) or (1, 1), M.shape)
    if isinstance(M, np.ndarray):  # any shape is as cheap to read, and BLAS likes none too thin
        side = math.isqrt(_PANEL)
        across = _joined(cols, max(side, _PANEL // M.shape[0]))
    else:
        across = _joined(cols, _PANEL // int(np.diff(rows).max()))
    return _joined(rows, _PANEL // max(j.stop - j.start for j in across)), across


def _chunk_edges(chunks: int | tuple[int, ...], size: int) -> Array:
    """h5py and zarr give one size for all the chunks along an axis, and Dask gives each one's."""
    if isinstance(chunks, tuple):
        return np.unique(np.cumsum([0, *chunks]))
    return np.append(np.arange(0, size, chunks), size)


def _joined(edges: Array, longest: int) -> list[slice]:
    """Runs of neighbouring chunks, each of one chunk or else of a length up to `longest`."""
    spans, first = [], 0
    while first < len(edges) - 1:
        last = max(first + 1, int(np.searchsorted(edges, edges[first] + longest, "right")) - 1)
        spans.append(slice(int(edges[first]), int(edges[last])))
        first = last
    return spans
