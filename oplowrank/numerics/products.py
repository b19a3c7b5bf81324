"""Products of stored matrices with blocks, where the plain `@` leaves much of the machine idle."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from oplowrank.numerics.dense import Array, DType
from oplowrank.numerics.parallel import CHUNK, spread

PANEL = 5  # the long vectors that a sparse matrix takes at once: more would not stay in cache


def matrix_product(M: Any, X: Array) -> Array:
    """M @ X, for an array or a sparse matrix M whose dtype is no wider than that of X."""
    narrower = M.dtype != X.dtype == np.promote_types(M.dtype, X.dtype)
    if narrower and M.size > 8 * CHUNK and not sp.issparse(M):
        return converting_product(M, X)
    if X.shape[1] == 1:
        return np.asarray(M @ X[:, 0]).reshape(-1, 1)
    if sp.issparse(M):
        return _sparse_product(M, X)
    if is_tall(M):
        out = np.empty_like(M, np.result_type(M, X), shape=(len(M), X.shape[1]))
        return tall_product(M, X, out)
    if is_tall(M.T):
        return np.asarray(sum(spread(lambda i: M[:, i] @ X[i], len(X), len(M))))
    if 1 < X.shape[1] <= 3 and M.size > 8 * CHUNK and M.dtype == X.dtype:
        # For a block, BLAS first copies M, which costs as much as four products with a vector.
        return np.stack([M @ x for x in X.T.copy()], axis=1)
    if 3 < X.shape[1] <= 64 and M.size > 8 * CHUNK and M.flags.f_contiguous:
        return np.asarray(X.T @ M.T).T  # BLAS makes that copy in half of the time this way round
    return np.asarray(M @ X)


def converting_product(M: Array, X: Array) -> Array:
    """M @ X in the dtype of X. NumPy would convert all of M at once, and M may be a huge file."""
    by_rows, Y = M.strides[0] >= M.strides[1], np.zeros((len(M), X.shape[1]), X.dtype)
    height, width = (256, 4096) if by_rows else (4096, 256)
    for i in (slice(start, start + height) for start in range(0, M.shape[0], height)):
        for j in (slice(start, start + width) for start in range(0, M.shape[1], width)):
            Y[i] += M[i, j].astype(X.dtype, copy=False) @ X[j]
    return Y


def is_tall(M: Array) -> bool:
    """Whether M is so long and thin that threads do better by its rows than inside BLAS."""
    return M.size > 8 * CHUNK and M.shape[1] <= 256 and len(M) > 64 * M.shape[1]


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
    spread(lambda i: np.copyto(Y[i], X[i]), len(X), 8 * X.shape[1] + 1)
    return Y


def _sparse_product(M: Any, X: Array) -> Array:
    """SciPy's product runs on one thread, and first copies an X that is not laid out by rows."""
    rows, width = M.shape[0], X.shape[1]
    if width < 8 or max(M.nnz * width, X.size) < 8 * CHUNK:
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
        spread(by_rows, rows, width * (1 + M.nnz // (64 * rows)) // 4)
    return Y
