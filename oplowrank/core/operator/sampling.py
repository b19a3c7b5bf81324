"""The ways to form A S, or Aᴴ S, for an operator A and a sketch S, which is an operator too."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from oplowrank.core.operator.base import LinearOperator
from oplowrank.numerics.dense import Array, DType, ct
from oplowrank.numerics.products import matrix_product

_PANEL = 2**23  # entries of A that are held at once
_LEAST_ROWS = 16  # of a panel, so that a transform has several to work on
_FEW = 64  # columns of entries that are taken to cost no more than one product
_TRANSFORM = 16  # the cost of a fast transform for each entry, in multiplications


def sample(A: LinearOperator, S: LinearOperator, adjoint: bool) -> Array:
    """From as few entries as S needs if A offers them, and otherwise from products.

    With `cheap_blocks` a product evaluates all entries anyway, so they may as well go through the
    fast transform of S.
    """

    def entries(i: slice, j: Array | slice) -> Array:
        return ct(A.entries(j, i)) if adjoint else A.entries(i, j)

    if A.out_of_core:
        return samples_in_one_pass(A, [(S, adjoint)])[0]
    if (touched := touched_entries(A, S)) is not None:
        weights = _explicit(S)[touched].T.conj()
        return _by_panels(A, S, adjoint, len(touched), lambda i: weights @ ct(entries(i, touched)))
    if A.cheap_blocks and A.has_entries and not isinstance(S.stored(), np.ndarray):
        return transform(A, S, adjoint, lambda i: entries(i, slice(None)))
    return A._apply(_dense(S), adjoint)


def samples_in_one_pass(
    A: LinearOperator, requests: Sequence[tuple[LinearOperator, bool]]
) -> list[Array]:
    """A S, or Aᴴ S where the flag is set. The sketches of each side are joined into one block."""
    dtypes = [np.promote_types(A.dtype, S.dtype) for S, _ in requests]
    sides = [adjoint and not A.hermitian for _, adjoint in requests]
    common = np.result_type(A.dtype, *(np.finfo(dtype).dtype for dtype in dtypes))

    def joined(side: bool) -> Array:
        chosen = (S for (S, _), own in zip(requests, sides, strict=True) if own == side)
        blocks = [_operand(S, common) for S in chosen] or [np.empty((A.shape[not side], 0), common)]
        return np.hstack(blocks) if len(blocks) > 1 else blocks[0]

    images, samples = list(A._apply_both(joined(False), joined(True))), []
    for (S, _), side, dtype in zip(requests, sides, dtypes, strict=True):
        split = dtype.kind != common.kind
        Y, images[side] = np.hsplit(images[side], [S.shape[1] * (2 if split else 1)])
        parts = np.finfo(dtype).dtype if split else dtype
        samples.append(np.ascontiguousarray(Y, parts).view(dtype))
    return samples


def _operand(S: LinearOperator, dtype: DType) -> Array:
    """S as an array of `dtype`. If only S is complex, its two parts go side by side."""
    X = np.asarray(_dense(S), np.promote_types(dtype, S.dtype))
    return X if X.dtype == dtype else np.ascontiguousarray(X).view(dtype)


def sample_stored(A: LinearOperator, S: LinearOperator, adjoint: bool) -> Array:
    """For an operator that holds its matrix."""
    M, columns = A.stored(), S.stored()
    if isinstance(columns, np.ndarray):
        return A._apply(columns, adjoint)
    if not sp.issparse(M):
        return transform(A, S, adjoint, lambda i: ct(M[:, i]) if adjoint else M[i])
    M = M.conj().T.tocsr() if adjoint else M
    if columns is not None:
        return np.asarray((M @ columns).toarray())
    if M.nnz * S.shape[1] > _TRANSFORM * M.shape[0] * M.shape[1]:
        return transform(A, S, adjoint, lambda i: M[i].toarray())
    return matrix_product(M, S.to_dense().astype(np.promote_types(A.dtype, S.dtype), copy=False))


def transform(
    A: LinearOperator, S: LinearOperator, adjoint: bool, rows: Callable[[slice], Array]
) -> Array:
    """By the fast product of S, with the `rows` of A or of Aᴴ."""
    return _by_panels(A, S, adjoint, S.shape[0], lambda i: S._apply(ct(rows(i)), adjoint=True))


def _by_panels(
    A: LinearOperator, S: LinearOperator, adjoint: bool, read: int, panel: Callable[[slice], Array]
) -> Array:
    """`panel` gives some rows of the sample, as their adjoint, and reads `read` entries a row."""
    Y = np.empty((A.shape[adjoint], S.shape[1]), np.promote_types(A.dtype, S.dtype))
    step = max(_LEAST_ROWS, _PANEL // max(read, 1))
    for start in range(0, len(Y), step):
        Y[start : start + step] = ct(panel(slice(start, start + step)))
    return Y


def _explicit(S: LinearOperator) -> Any:
    """The entries of S, in a sparse matrix that can be sliced by rows or in an array."""
    columns = S.stored()
    if columns is None:
        return S.to_dense()
    return columns.tocsr() if sp.issparse(columns) else columns


def _dense(S: LinearOperator) -> Array:
    columns = _explicit(S)
    return np.asarray(columns.toarray() if sp.issparse(columns) else columns)


def touched_entries(A: LinearOperator, S: LinearOperator) -> Array | None:
    """The nonzero rows of S, if A has entries and those rows are few enough to read."""
    if not A.has_entries:
        return None
    n, l = S.shape
    touched = np.flatnonzero(S._apply(1 + np.random.default_rng(0).random((l, 1))))
    return touched if len(touched) < n and (A.cheap_blocks or len(touched) <= _FEW * l) else None
