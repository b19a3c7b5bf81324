"""What the catalogue's operators share: reading arguments, and column panels over threads."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

import oplowrank as olr
from operators._threads import map_in_threads, thread_limit

Array: TypeAlias = NDArray[Any]


def as_numbers(values: Any, name: str) -> Array:
    """A finite copy of `values`, in the dtype that an operator made of them would have."""
    array = np.asanyarray(values.toarray() if sp.issparse(values) else values)
    try:
        return olr.aslinearoperator(array.reshape(-1, 1)).to_dense().reshape(array.shape)
    except (TypeError, ValueError) as error:
        raise type(error)(str(error).replace("the matrix", name)) from None


def as_positive(values: Any, name: str) -> Array:
    """As `as_numbers`, for numbers that must be positive."""
    array = as_numbers(values, name)
    if array.dtype.kind == "c" or np.any(array <= 0):
        raise ValueError(f"{name} must be real and positive")
    return array


def as_sparse(M: Any, name: str) -> tuple[olr.LinearOperator, Any]:
    """A square matrix as an operator, for its flags and dtype, and as double-precision CSR."""
    op = olr.aslinearoperator(M)
    stored = op.stored()
    if stored is None and not hasattr(M, "matvec"):  # a large array that is read in panels
        stored = op.to_dense()
    if stored is None:
        raise TypeError(f"{name} needs a stored sparse matrix or array, not {op!r}")
    if op.shape[0] != op.shape[1]:
        raise ValueError(f"{name} needs a square matrix, not one of shape {op.shape}")
    return op, sp.csr_array(stored, dtype=np.promote_types(op.dtype, np.float64))


@contextmanager
def large_graphs_allowed() -> Iterator[None]:
    """Blocks go to Dask inside their tasks. Unlike scattered data, they then outlive any worker."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        yield


def by_panels(
    product: Callable[[Array], Array], X: Array, rows: int, width: int, *, threaded: bool = True
) -> Array:
    """`product` of X, at most `width` columns at a time, on as many threads as BLAS may use."""
    Y = np.empty((rows, X.shape[1]), X.dtype)
    threads = thread_limit() if threaded and X.shape[1] > 1 else 1
    width = min(width, -(-X.shape[1] // threads))

    def task(start: int) -> None:
        Y[:, start : start + width] = product(X[:, start : start + width])

    list(map_in_threads(task, range(0, X.shape[1], width), threads))
    return Y
