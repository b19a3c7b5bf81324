"""Sparse factorizations for least squares: of the normal equations, and of the augmented system."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from oplowrank.core.errors import SingularError
from oplowrank.core.operator.base import LinearOperator
from oplowrank.numerics.dense import Array, DType, ct, double, eps, gaussian
from oplowrank.numerics.memory import fits
from oplowrank.preconditioners._direct import direct
from oplowrank.solvers.lstsq.problem import Problem, tolerable_loss
from oplowrank.solvers.lstsq.scaling import expected_sizes

_SHIFTS = (4e-15, 1e-12, 1e-9)  # of TᴴT, tried in turn until rounding leaves its pivots positive
_DENSE_ROW = 4  # over √n: the entries of a row that would fill TᴴT
_ENTRY_BYTES = 24  # for an entry of the envelope: the factors fill much less, but are copied
_FIRST_BLOCK = 4  # vectors in the search for the null space
_LAST_BLOCK = 1024
_INVERSE_STEPS = 6  # each shrinks what lies outside the block by _CLEAR² or more
_CLEAR = 30  # over the root of the shift: a singular value that the shift does not disturb
_BLOCK_GROWTH = 4
_BLOCK_COPIES = 4  # of a block and its product that are alive at once
_DENSE_SHARE = 1 / 4  # of n: with more dense rows, a sparse factorization saves nothing
_GRAM_COST = 10  # in products with T: the most that forming TᴴT may take, to speed up an iteration
_ROUNDS = 10  # of refinement on the augmented system


def _split(T: Any) -> tuple[Any, Any]:
    """The sparse rows of T, and the dense ones."""
    T = sp.csr_array(T, dtype=double(T.dtype))
    dense = np.diff(T.indptr) > _DENSE_ROW * math.sqrt(T.shape[1])
    return T[~dense], T[dense]


def small_gram(T: LinearOperator) -> Any:
    """TᴴT if T is sparse, and that is quick to form and quicker to apply. Otherwise None."""
    if not sp.issparse(M := T.stored()):
        return None
    M = sp.csr_array(M)
    pairs = float(np.sum(np.diff(M.indptr).astype(float) ** 2))
    if pairs > _GRAM_COST * M.nnz or not fits(_ENTRY_BYTES * pairs):
        return None
    G = M.conj().T @ M
    return G if G.nnz <= M.nnz else None


def factoring_cost(T: Any) -> float:
    """A bound on the operations, from the envelope of TᴴT. Infinite if memory may not suffice."""
    (S, dense), n = _split(T), T.shape[1]
    pairs = float(np.sum(np.diff(S.indptr).astype(float) ** 2))
    entries = min(pairs, n * n) + dense.shape[0] * n
    if dense.shape[0] > _DENSE_SHARE * n or not fits(_ENTRY_BYTES * entries):
        return math.inf
    S.data = np.ones(S.nnz, np.float32)
    G = sp.csr_array(S.T @ S + sp.eye_array(n, dtype=np.float32))
    hubs = np.diff(G.indptr) > _DENSE_ROW * math.sqrt(n)  # such as an intercept: they go last
    G = G[~hubs][:, ~hubs]
    widths = np.arange(np.count_nonzero(hubs), dtype=float)
    if G.shape[0]:
        place = np.argsort(reverse_cuthill_mckee(G, symmetric_mode=True))
        first = np.minimum.reduceat(place[G.indices], G.indptr[:-1])
        widths = np.r_[widths, place - first + len(widths)]
    return float(pairs + widths @ widths) if fits(_ENTRY_BYTES * widths.sum()) else math.inf


def _lu(M: Any, ordering: str) -> Any:
    """SuperLU's factors with every pivot on the diagonal."""
    M = sp.csc_array(M)
    M.indices, M.indptr = sp.safely_cast_index_arrays(M, np.int32, "SuperLU")
    return splu(M, ordering, diag_pivot_thresh=0, options={"SymmetricMode": True})


class NormalFactor(LinearOperator):
    """A P for which [T; Nᴴ] P has nearly orthonormal columns, where N spans the null space of T.

    T is sparse, with columns of length one. P is the inverse of a Cholesky factor of TᴴT, shifted
    by its rounding. Dense rows and N are left out of that product, and enter as updates. N is
    `null`, for singular values up to `rounding`, or None if it has too many columns to hold.
    """

    trusted_products = True

    def __init__(self, T: Any, rounding: float, rng: np.random.Generator) -> None:
        (S, dense), n = _split(T), T.shape[1]
        super().__init__(S.dtype, (n, n))
        G = S.conj().T @ S
        for shift in _SHIFTS:
            factors = _lu(G + shift * sp.eye_array(n), "MMD_AT_PLUS_A")
            U = factors.U
            if (U.diagonal().real > 0).all():
                break
        self._order, self._roots = factors.perm_c.copy(), np.sqrt(np.abs(U.diagonal()))[:, None]
        del factors
        self._triangle = _lu(U, "NATURAL")  # SciPy's fastest triangular solver
        self._updates: list[tuple[Array, Array]] = []
        self._include(ct(dense.toarray()))
        self.null = self._null_space(T, shift, rounding, rng)
        if self.null is not None:
            self._include(self.null)

    def _include(self, rows: Array) -> None:
        """Update P for further rows of T, which are given as columns."""
        if rows.size:
            V, s, _ = la.svd(self._rmatmat(rows), full_matrices=False)
            self._updates.append((V, 1 - 1 / np.hypot(1, s[:, None])))

    def _null_space(
        self, T: Any, shift: float, rounding: float, rng: np.random.Generator
    ) -> Array | None:
        """By inverse iteration, on a block that grows to hold all that the shift hides."""
        n, width = T.shape[1], _FIRST_BLOCK
        column_bytes = _BLOCK_COPIES * sum(T.shape) * self.dtype.itemsize
        while width <= _LAST_BLOCK and fits(width * column_bytes):
            Z = gaussian(rng, n, min(width, n), self.dtype)
            for _ in range(_INVERSE_STEPS):
                Z = la.qr(Z, mode="economic")[0]
                Z -= self._matmat(self._rmatmat(T.conj().T @ (T @ Z)))
            Z = la.qr(Z, mode="economic")[0]
            _, s, Vh = la.svd(T @ Z, full_matrices=False)
            if s[0] > max(_CLEAR * math.sqrt(shift), rounding) or width >= n:
                return np.asarray(Z @ ct(Vh[s <= rounding]))
            width *= _BLOCK_GROWTH
        return None

    def _matmat(self, X: Array) -> Array:
        for V, share in reversed(self._updates):
            X = X - V @ (share * (ct(V) @ X))
        return np.asarray(self._triangle.solve(self._roots * X)[self._order])

    def _rmatmat(self, X: Array) -> Array:
        permuted = np.empty_like(X)
        permuted[self._order] = X
        X = self._roots * self._triangle.solve(permuted, "H")
        for V, share in self._updates:
            X = X - V @ (share * (ct(V) @ X))
        return X


def solve_augmented(problem: Problem, rows: Array, D: Array, null: Array) -> Array | None:
    """The minimizer for a sparse A = diag(rows) T diag(D), or None if refinement does not settle.

    It solves [W⁻² T; Tᴴ 0] [s; D x] = [b / rows; 0], in which a heavy row tends to a constraint.
    For each vector in the `null` space of T, one unknown keeps its value in X0.
    """
    dtype: DType = double(problem.B.dtype)
    kept = np.arange(len(D))
    if null.size:
        kept = np.sort(la.qr(ct(null), mode="r", pivoting=True)[1][null.shape[1] :])
    T = sp.csr_array(problem.A.stored() * (1 / rows[:, None]) * (1 / D), dtype=dtype)[:, kept]
    m, pivot_weight = len(rows), np.sort(rows)[-min(len(kept) + 1, len(rows))]
    slack = np.clip(pivot_weight / rows, eps(dtype), 1 / eps(dtype)) ** 2
    K = sp.block_array([[sp.diags_array(slack), T], [T.conj().T, None]], format="csr")
    try:
        inverse = direct(K)
    except SingularError:
        return None
    right = np.zeros((K.shape[0], problem.B.shape[1]), dtype)
    right[:m] = problem.residual(problem.X0) / rows[:, None]
    Z, X = np.zeros_like(right), problem.X0.astype(dtype)
    for _ in range(_ROUNDS):
        step = inverse._apply(right - K @ Z)
        Z += step
        X[kept] = problem.X0[kept] + Z[m:] / D[kept, None]
        sizes = np.column_stack([D * expected_sizes(x, D) for x in X.T])[kept]
        if np.all(np.abs(step[m:]) <= tolerable_loss(problem.A.dtype) * sizes):
            return X
    return None
