"""SuperLU, with the ordering and the pivoting that keep its fill low."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, maximum_flow, reverse_cuthill_mckee
from scipy.sparse.linalg import spilu, splu

from oplowrank.core.errors import SingularError
from oplowrank.numerics.dense import Array

ZERO_PIVOT = (
    "the matrix is singular: its factorization met a zero pivot. Use olr.lstsq, or add to the "
    "diagonal with A.shift(mu)"
)
# Half the fill of the default ordering while the pivots stay on the diagonal, and ten times if not.
_ON_THE_DIAGONAL: dict[str, Any] = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0.01,
    "options": {"SymmetricMode": True},
}
_STRONG = 0.05  # a diagonal entry, over the largest of its column, that is likely to stay a pivot
_WEAK_SHARE = 0.01  # of the diagonal entries, which may be weaker
_DAMPING = 2.0**-5  # of a dense row, so that it is the pivot only where the others are far smaller
_DENSE = 10  # a line is dense if it has so many times the usual entries, and over 2 √n
# Nested dissection takes about so many dense blocks of its widest separator, in operations and in
# entries, and so many entries for each row beside those.
_DISSECTION_FLOPS, _DISSECTION_ENTRIES, _ROW_ENTRIES = 15, 10, 40


def with_int32(M: Any, copy: bool = True) -> Any:
    """A CSR or CSC matrix with the 32-bit indices that SuperLU and PyAMG insist on."""
    if max(M.nnz, M.shape[0]) > np.iinfo(np.int32).max:
        raise ValueError(f"the matrix has {M.nnz} nonzeros, too many for 32-bit indices")
    indices = (X.astype(np.int32, copy=copy) for X in (M.indices, M.indptr))
    return type(M)((M.data.astype(M.dtype, copy=copy), *indices), shape=M.shape)


def _dense_lines(M: Any) -> tuple[Array, Array]:
    """Masks of the rows and columns of a CSR or CSC matrix that are far longer than the rest."""
    along, across = np.diff(M.indptr), np.bincount(M.indices, minlength=M.shape[0])
    rows, columns = (along, across) if M.format == "csr" else (across, along)
    longest = max(2 * math.sqrt(M.shape[0]), _DENSE * np.median(rows))
    return rows > longest, columns > longest


def _has_strong_diagonal(M: Any) -> bool:
    weak = np.abs(M.diagonal()) < _STRONG * np.ravel(abs(M).max(axis=0).toarray())
    return bool(weak.mean() <= _WEAK_SHARE)


def _dense_lines_last(M: Any, dense: Array) -> Array:
    """An order by minimum degree, which would take time quadratic in the length of a dense line.

    SciPy gives SuperLU's orderings only with a factorization, so we ask for the cheapest.
    """
    rest = np.flatnonzero(~dense)
    pattern = (M != 0)[rest][:, rest] + sp.eye_array(len(rest)) * (len(rest) + 1)
    cheapest = spilu(with_int32(pattern.tocsc()), drop_tol=1, fill_factor=1, **_ON_THE_DIAGONAL)
    return np.concatenate([rest[np.argsort(cheapest.perm_c)], np.flatnonzero(dense)])


def _is_structurally_singular(M: Any) -> bool:
    """Whether no order of the rows puts nonzeros on the whole diagonal.

    It is asked as a flow from the rows to the columns. SciPy's `structural_rank` can take far
    longer than the factorization.
    """
    if M.diagonal().all():
        return False
    n, ones = M.shape[0], sp.csr_array(np.ones((1, M.shape[0]), bool))
    edges = sp.block_diag([ones, M != 0, ones.T], format="coo", dtype=np.int32)
    network = sp.csr_array((edges.data, (edges.row, edges.col + 1)), shape=(2 * n + 2,) * 2)
    return bool(maximum_flow(with_int32(network), 0, 2 * n + 1).flow_value < n)


def _parity(order: Array) -> int:
    """The determinant of a permutation, from the number of its cycles."""
    n = len(order)
    cycles = connected_components(sp.csr_array((np.ones(n), order, np.arange(n + 1))))[0]
    return -1 if (n - cycles) % 2 else 1


class SparseLU:
    """The factors of an equilibrated matrix or of its transpose.

    A dense row fills every row that it is the pivot for, while a dense column does no harm. So we
    factor the side with fewer dense rows, and scale those down.
    """

    name = "sparse LU"

    def __init__(self, M: Any, likely_definite: bool) -> None:
        self.M, self.likely_definite = with_int32(sp.csc_array(M)), likely_definite
        self.M.eliminate_zeros()
        if _is_structurally_singular(self.M):
            raise SingularError(ZERO_PIVOT)  # on which SuperLU fails in several ways
        rows, columns = _dense_lines(self.M)
        self.plain = not (rows | columns).any()
        self.transposed = rows.sum() > columns.sum()
        F, dense = (self.M.T, columns) if self.transposed else (self.M, rows)
        self.weights = np.where(dense, _DAMPING, 1)[:, None]
        F = sp.csc_array(F * self.weights if dense.any() else F)
        self.order: Array | slice = slice(None)
        options = _ON_THE_DIAGONAL if likely_definite or _has_strong_diagonal(F) else {}
        if options and not self.plain:
            self.order = _dense_lines_last(F, rows | columns)
            F, options = F[self.order][:, self.order], options | {"permc_spec": "NATURAL"}
        try:
            self.lu = splu(F, **options)
        except MemoryError:
            raise MemoryError(
                f"the sparse LU factors of a matrix of order {M.shape[0]} with {M.nnz} nonzeros do "
                "not fit in memory: use olr.solve, which iterates, or preconditioners.amg"
            ) from None
        except RuntimeError as error:
            if not any(word in str(error) for word in ("singular", "failed to factorize")):
                raise
            raise SingularError(ZERO_PIVOT) from None
        self.nbytes = (self.lu.nnz + M.nnz) * (M.dtype.itemsize + self.M.indices.itemsize)

    def root(self) -> Callable[[Array], Array] | None:
        """The product with a W such that M = W Wᴴ, or None if the Hermitian M is not definite."""
        if not self.likely_definite:
            return None
        lu, rows = self.lu, np.arange(self.M.shape[0])[self.order]
        if not (self.plain and np.array_equal(lu.perm_r, lu.perm_c)):
            options = _ON_THE_DIAGONAL | {"diag_pivot_thresh": 0}
            options |= {} if self.plain else {"permc_spec": "NATURAL"}
            try:
                lu = splu(with_int32(self.M[rows][:, rows]), **options)
            except RuntimeError:
                raise SingularError(ZERO_PIVOT) from None
        pivots = lu.U.diagonal().real
        if not (np.array_equal(lu.perm_r, lu.perm_c) and np.all(pivots > 0)):
            return None
        L, places = lu.L, lu.perm_r[np.argsort(rows)]
        return lambda X: (L @ (np.sqrt(pivots)[:, None] * X))[places]

    def solve(self, B: Array, adjoint: bool) -> Array:
        if self.transposed:
            return self._solve(B.conj(), not adjoint).conj()
        return self._solve(B, adjoint)

    def _solve(self, B: Array, adjoint: bool) -> Array:
        if self.plain:
            return np.asarray(self.lu.solve(B, "H" if adjoint else "N"))
        B = B if adjoint else self.weights * B
        X = np.empty_like(B, self.M.dtype)
        X[self.order] = self.lu.solve(B[self.order], "H" if adjoint else "N")
        return self.weights * X if adjoint else X

    def determinant(self) -> Array:
        """Numbers whose product is the determinant."""
        sign = _parity(self.lu.perm_r) * _parity(self.lu.perm_c)
        return np.concatenate([self.lu.U.diagonal(), 1 / self.weights[:, 0], [sign]])

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        return SparseLU, (self.M, self.likely_definite)  # SuperLU's factors cannot be pickled


def estimated_cost(M: Any) -> tuple[float, float]:
    """The operations and the entries of the factors, from the fronts of a band ordering.

    A front is a separator, so nested dissection would need a few dense blocks of the widest one.
    Dense rows and columns come last, and so are in every front.
    """
    dense = np.logical_or(*_dense_lines(M))
    pattern = sp.csr_array(M != 0)
    pattern = pattern[~dense][:, ~dense] if dense.any() else pattern
    n, border = pattern.shape[0], float(dense.sum())
    if not n:
        return border**3, border**2
    graph = sp.csr_array(pattern + pattern.T + sp.eye_array(n, dtype=bool))
    place = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
    first = np.minimum.reduceat(place[graph.indices], graph.indptr[:-1])
    fronts = np.cumsum(np.bincount(first, minlength=n) - 1.0)
    flops = min(fronts @ fronts, _DISSECTION_FLOPS * fronts.max() ** 3)
    entries = min(fronts.sum(), _DISSECTION_ENTRIES * fronts.max() ** 2 + _ROW_ENTRIES * n)
    return flops + border * (entries + border * (n + border)), entries + border * (n + border)
