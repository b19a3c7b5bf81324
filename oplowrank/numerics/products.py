"""Products of stored matrices with blocks, where the plain `@` leaves much of the machine idle."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from oplowrank.numerics.blas_threads import has_small_kernels
from oplowrank.numerics.dense import Array, DType
from oplowrank.numerics.parallel import CHUNK, spread

PANEL = 5  # the long vectors that a sparse matrix takes at once: more would not stay in cache
_FEW_COLUMNS = 64  # up to which the time of a dense product is that of reading the matrix
_LARGE = 8 * CHUNK  # entries of a matrix that does not stay in cache
_BY_VECTORS = 3  # columns: for a block BLAS first copies M, which costs four products with a vector
_TILE = (256, 4096)  # converted at once, with the long side along the matrix's layout
_THIN, _ASPECT = 256, 64  # the most columns of a tall matrix, and its least rows for each column
# OpenBLAS's kernels for small matrices: the rows that they take at once, the widths that they are
# twice as fast for, and the most multiplications in a call.
_STRIP, _STRIP_WIDTHS, _STRIP_WORK = 6, range(8, 17), 10**6
_SPARSE_COLUMNS = 8  # the fewest for which a sparse product is split over threads
_ROW_TASK = 4  # chunks of the result in one task, since slicing a sparse matrix takes time
_ROW_NONZEROS = 64  # in a row, that cost as much as writing its result
_COPY_TASKS = 8  # in a chunk: a copy that changes the layout needs the fastest cache


def matrix_product(M: Any, X: Array) -> Array:
    """M @ X, for an array or a sparse matrix M whose dtype is no wider than that of X."""
    width = X.shape[1]
    if sp.issparse(M):
        return _sparse_product(M, X)
    if M.size <= _LARGE:
        return np.asarray(M @ X)
    if M.dtype != X.dtype == np.promote_types(M.dtype, X.dtype):
        return converting_product(M, X)
    if width > 1 and is_tall(M):
        return tall_product(M, X, np.empty_like(M, np.result_type(M, X), shape=(len(M), width)))
    if width > 1 and is_tall(M.T):
        return np.asarray(sum(spread(lambda i: M[:, i] @ X[i], len(X), len(M))))
    if 1 < width <= _BY_VECTORS and M.dtype == X.dtype:
        return np.stack([M @ x for x in X.T.copy()], axis=1)
    if _suits_strips(M, X):
        return _by_strips(M, np.ascontiguousarray(X))
    if _BY_VECTORS < width <= _THIN and (M.flags.f_contiguous or _has_wide_kernels(M, X)):
        return np.asarray(X.T @ M.T).T  # BLAS copies M in half of the time this way round
    return np.asarray(M @ X)


def adjoint_product(M: Any, X: Array) -> Array:
    """Mᴴ X, likewise. It conjugates the block, which is usually the smaller."""
    return matrix_product(M.T, X.conj()).conj()


def symmetric_product(M: Any, X: Array) -> Array:
    """M @ X for M = Mᵀ, by whichever of the two `matrix_product` is faster with."""
    by_rows = isinstance(M, np.ndarray) and M.flags.c_contiguous and not _suits_strips(M, X)
    return matrix_product(M.T if by_rows and _BY_VECTORS < X.shape[1] <= _FEW_COLUMNS else M, X)


def absolute(M: Any) -> Any:
    """|M|. That of a sparse matrix by rows, with no repeated entries, shares its indices."""
    if sp.issparse(M) and M.format == "csr" and M.has_canonical_format:
        return sp.csr_array((np.abs(M.data), M.indices, M.indptr), shape=M.shape)
    return abs(M)


def _has_wide_kernels(M: Array, X: Array) -> bool:
    """Whether the product is one of doubles by OpenBLAS with AVX-512."""
    return M.dtype == X.dtype == np.float64 and has_small_kernels()


def _suits_strips(M: Array, X: Array) -> bool:
    sizes = M.size > _LARGE and X.shape[1] in _STRIP_WIDTHS and _STRIP * X.size <= _STRIP_WORK
    return sizes and M.flags.c_contiguous and _has_wide_kernels(M, X)


def _by_strips(M: Array, X: Array) -> Array:
    """M @ X by a few rows at a time, which spares BLAS its copy of M."""
    Y, whole = np.empty((len(M), X.shape[1])), len(M) - len(M) % _STRIP
    strips, out = (Z[:whole].reshape(-1, _STRIP, Z.shape[1]) for Z in (M, Y))
    spread(lambda i: np.matmul(strips[i], X, out=out[i]), len(strips), len(X))
    Y[whole:] = M[whole:] @ X
    return Y


def converting_product(M: Array, X: Array) -> Array:
    """M @ X in the dtype of X. NumPy would convert all of M at once, and M may be a huge file."""
    by_rows, Y = M.strides[0] >= M.strides[1], np.zeros((len(M), X.shape[1]), X.dtype)
    height, width = _TILE if by_rows else _TILE[::-1]
    for i in (slice(start, start + height) for start in range(0, M.shape[0], height)):
        for j in (slice(start, start + width) for start in range(0, M.shape[1], width)):
            Y[i] += M[i, j].astype(X.dtype, copy=False) @ X[j]
    return Y


def is_tall(M: Array) -> bool:
    """Whether M is so long and thin that threads do better by its rows than inside BLAS."""
    return M.size > _LARGE and M.shape[1] <= _THIN and len(M) > _ASPECT * M.shape[1]


def tall_product(M: Array, X: Array, out: Array) -> Array:
    """M @ X by panels of rows, so `out` may be M."""
    spread(lambda i: np.matmul(M[i], X, out=out[i]), len(M), M.shape[1])
    return out


def transposed(X: Array) -> Array:
    """Xᵀ laid out by rows, as a new array, for an X that fits in cache.

    X is made compact first, because long strides that are a power of two thrash the cache.
    """
    if X.flags.forc or X.strides[0] < X.strides[1]:
        return X.T.copy()
    return X.copy().T.copy()


def by_columns(X: Array, dtype: DType) -> Array:
    """A copy of a tall X that is laid out by columns."""
    Y = np.empty(X.shape, dtype, order="F")
    spread(lambda i: np.copyto(Y[i], X[i]), len(X), _COPY_TASKS * X.shape[1] + 1)
    return Y


def _sparse_product(M: Any, X: Array) -> Array:
    """SciPy's product runs on one thread, and first copies an X that is not laid out by rows."""
    rows, width = M.shape[0], X.shape[1]
    if width < _SPARSE_COLUMNS or max(M.nnz * width, X.size) < _LARGE:
        return np.asarray(M @ X)

    def by_rows(i: slice) -> None:
        Y[i] = M[i] @ X

    def by_panels(j: slice) -> None:
        Y[:, j] = M @ transposed(X[:, j].T)

    if X.strides[0] < X.strides[1]:
        Y = np.empty((rows, width), X.dtype, order="F")
        spread(by_panels, width, min(len(X), CHUNK // PANEL))
    else:
        M, X, Y = M.tocsr(), np.ascontiguousarray(X), np.empty((rows, width), X.dtype)
        spread(by_rows, rows, width * (1 + M.nnz // (_ROW_NONZEROS * rows)) // _ROW_TASK)
    return Y
