"""A chunked Dask array, as an operator."""

import math
from itertools import pairwise
from operator import getitem
from typing import Any

import numpy as np
import scipy.sparse as sp

import oplowrank as olr
from operators._common import Array, large_graphs_allowed

_MARKS = 8  # entries of each chunk that are compared between passes
_FAN_IN = 8  # partial products that one task adds up


class DaskOperator(olr.LinearOperator):
    """A 2-D Dask array, which may be larger than memory. A block product is one pass over it.

    Each chunk is made or read, multiplied, and dropped. Dask's current scheduler does the work:
    that of a `distributed.Client` if there is one, and otherwise local threads.

    Parameters
    ----------
    array : dask.array.Array
        With known chunk sizes. Its chunks are NumPy arrays or SciPy sparse matrices, and must be
        the same each time that they are computed.
    hermitian, psd : bool
        Declares the array Hermitian, or Hermitian positive semidefinite.

    Examples
    --------
    >>> import dask.array as da
    >>> A = ops.DaskOperator(da.ones((900, 400), chunks=(300, 200)))
    >>> olr.svd(A, 1, method="one_pass", rng=0).s.round(8), A.passes
    (array([600.]), 1)
    """

    cheap_blocks = True
    out_of_core = True
    trusted_products = True
    trusted_adjoint = True

    def __init__(self, array: Any, *, hermitian: bool = False, psd: bool = False) -> None:
        try:
            import dask.array
        except ImportError as error:
            raise ImportError('DaskOperator needs Dask: pip install "oplowrank[dask]"') from error
        if not isinstance(array, dask.array.Array):
            raise TypeError(
                f"DaskOperator needs a Dask array, not {type(array).__name__}: "
                "dask.array.from_array makes one of anything that can be sliced"
            )
        if array.ndim != 2:
            raise ValueError(f"a matrix must be 2-D, not of shape {array.shape}")
        if any(map(math.isnan, array.shape)):
            raise ValueError("the array's chunk sizes are unknown: call its compute_chunk_sizes()")
        super().__init__(array.dtype, array.shape, hermitian=hermitian, psd=psd)
        self.passes = 0
        # A new array, since the user's can be assigned to. It ends in a step of its own, because
        # Dask 2025.1 loses chunks that are persisted on a cluster when they are the last step.
        self._array = array.map_blocks(_same, meta=np.empty((0, 0), array.dtype))
        self._marks: Array | None = None  # of the chunks, from the first pass

    def _matmat(self, X: Array) -> Array:
        return self._one_pass([(X, False)])[0]

    def _rmatmat(self, X: Array) -> Array:
        return self._one_pass([(X, True)])[0]

    def _matmat_and_rmatmat(self, X: Array, Y: Array) -> tuple[Array, Array]:
        AX, AhY = self._one_pass([(X, False), (Y, True)])
        return AX, AhY

    def _one_pass(self, blocks: list[tuple[Array, bool]]) -> list[Array]:
        """A X, or Aᴴ X if its flag is set, for each block X."""
        from dask import compute, delayed

        if not all(np.isfinite(X).all() for X, _ in blocks):
            raise ValueError(f"{self!r} was applied to a vector that contains NaN or infinity")
        spans = [
            [slice(*ends) for ends in pairwise(np.cumsum([0, *sizes]).tolist())]
            for sizes in self._array.chunks
        ]
        # A piece that several chunks share is one key of the graph, and is sent once.
        pieces = [
            [_piece(X[span], shared=len(spans[adjoint]) > 1) for span in spans[not adjoint]]
            for X, adjoint in blocks
        ]
        terms: list[list[list[Any]]] = [[[] for _ in spans[adjoint]] for _, adjoint in blocks]
        marks = []
        for at, chunk in np.ndenumerate(self._array.to_delayed()):
            shape = tuple(sizes[i] for sizes, i in zip(self._array.chunks, at, strict=True))
            operands = [(pieces[b][at[not side]], side) for b, (_, side) in enumerate(blocks)]
            results = delayed(_multiply)(chunk, shape, operands)
            marks.append(delayed(getitem)(results, -1))
            for b, (_, adjoint) in enumerate(blocks):
                terms[b][at[adjoint]].append(delayed(getitem)(results, b))

        with large_graphs_allowed():
            sums, found = compute([list(map(_total, parts)) for parts in terms], marks)
        self.passes += 1
        self._require_unchanged(np.array(found))
        products = [np.concatenate(parts) for parts in sums]
        if not all(np.isfinite(Y).all() for Y in products):
            raise ValueError("the Dask array contains NaN or infinity, or its products overflow")
        return products

    def _require_unchanged(self, marks: Array) -> None:
        if self._marks is None:
            self._marks = marks
        room = np.sqrt(np.finfo(self.dtype).eps) * np.abs(self._marks).max()
        if np.abs(marks - self._marks).max() > room:
            raise ValueError(
                "the Dask array has changed since the first pass: give each chunk that is random "
                "a seed of its own, and leave its files as they are"
            )


def _same(chunk: Any) -> Any:
    return chunk


def _piece(X: Array, shared: bool) -> Any:
    from dask import delayed

    return delayed(X, traverse=False) if shared else X


def _multiply(
    chunk: Any, shape: tuple[int, int], operands: list[tuple[Array, bool]]
) -> list[Array]:
    """The products of one chunk, and then a mark to know it by: a few of its entries."""
    if np.ma.is_masked(chunk):
        raise ValueError("the Dask array has masked entries: fill or remove them")
    M: Any = sp.csr_array(chunk) if sp.issparse(chunk) else np.asarray(chunk)
    if M.shape != shape:
        raise ValueError(f"a chunk has shape {M.shape}, where the Dask array declares {shape}")
    if M.dtype.kind == "c" and any(X.dtype.kind != "c" for X, _ in operands):
        raise ValueError("a chunk is complex, but the Dask array declares a real dtype")
    with np.errstate(all="ignore"):
        products = [
            np.asarray((X.conj().T @ M).conj().T if adjoint else M @ X).astype(X.dtype, copy=False)
            for X, adjoint in operands
        ]
    entries, mark = M.data if sp.issparse(M) else M, np.zeros(_MARKS, complex)
    if entries.size:
        mark[:] = entries.flat[np.linspace(0, entries.size - 1, len(mark)).astype(int)]
    return [*products, np.nan_to_num(mark, posinf=0, neginf=0)]


def _total(terms: list[Any]) -> Any:
    """The sum, by a tree that is fixed, so that rounding does not depend on the workers."""
    from dask import delayed

    while len(terms) > 1:
        terms = [delayed(sum)(terms[i : i + _FAN_IN]) for i in range(0, len(terms), _FAN_IN)]
    return terms[0]
