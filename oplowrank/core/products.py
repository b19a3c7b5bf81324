"""Products of stored matrices with blocks, where the plain `@` leaves much of the machine idle."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from oplowrank.core.dense import Array
from oplowrank.core.parallel import CHUNK, spread


def matrix_product(M: Any, X: Array) -> Array:
    """M @ X, for an array or a sparse matrix M whose dtype is no wider than that of X."""
    if sp.issparse(M):
        return _sparse_product(M, X)
    if 1 < X.shape[1] <= 3 and M.size > 8 * CHUNK and M.dtype == X.dtype:
        # For a block, BLAS first copies M, which costs as much as four products with a vector.
        return np.stack([M @ x for x in X.T.copy()], axis=1)
    return np.asarray(M @ X)


def transposed(X: Array) -> Array:
    """Xᵀ laid out by rows, as a new array, for an X that fits in cache.

    X is made compact first, because long strides that are a power of two thrash the cache.
    """
    if X.flags.forc or X.strides[0] < X.strides[1]:
        return X.T.copy()
    return X.copy().T.copy()


def _sparse_product(M: Any, X: Array) -> Array:
    """SciPy's product runs on one thread, and first copies an X that is not laid out by rows."""
    rows, width = M.shape[0], X.shape[1]
    if width < 8 or max(M.nnz * width, X.size) < 8 * CHUNK:
        return np.asarray(M @ X)
    M, Y = M.tocsr(), np.empty((rows, width), X.dtype)

    def by_rows(i: slice) -> None:
        Y[i] = M[i] @ X

    def by_columns(j: slice) -> None:
        Y[:, j] = M @ transposed(X[:, j].T)

    if X.strides[0] < X.strides[1] and 8 * len(X) <= CHUNK:
        spread(by_columns, width, len(X))
    else:
        X = np.ascontiguousarray(X)
        spread(by_rows, rows, width * (1 + M.nnz // (64 * rows)) // 4)
    return Y
