"""The two solvers behind `SparseInverse`. Both work in double precision, and refuse singularity."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

import oplowrank as olr
from operators._common import Array, by_panels

_EPS = float(np.finfo(np.float64).eps)
_MAX_CONDITION = 0.02 / _EPS  # a singular matrix, once assembled and factored, stays above this
_NOT_DEFINITE = (
    'solver="amg" needs a positive definite matrix, and this one is not: use solver="lu"'
)
_SINGULAR = (
    "the matrix is singular to working precision. If its null space is known (the constants, for "
    "a pure Neumann Laplacian), pass a basis of all of it as nullspace= to get the pseudo-inverse"
)


@contextmanager
def _singular_factor_named() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        if "singular" not in str(error):
            raise
        raise olr.SingularError(_SINGULAR) from None


def _with_int32(M: Any) -> Any:
    """A copy of a CSR or CSC matrix with the 32-bit indices that SuperLU and PyAMG insist on."""
    if max(M.nnz, M.shape[0]) >= 2**31:
        raise ValueError(f"the matrix has {M.nnz} nonzeros, too many for 32-bit indices")
    parts = (M.data.copy(), M.indices.astype(np.int32), M.indptr.astype(np.int32))
    return type(M)(parts, shape=M.shape)


def largest(M: Any, axis: int) -> Array:
    """The largest magnitude of each column (axis 0) or row (axis 1)."""
    return np.ravel(abs(M).max(axis=axis).toarray())


def refuse_constant_null_vectors(M: Any, eps: float) -> None:
    """The usual way to be singular, which this finds even when M is rounded to single precision."""
    _, component = connected_components(abs(M) > 0, directed=False)
    grounded = np.abs(M.sum(axis=1)) > 4 * eps * abs(M).sum(axis=1)
    if not np.bincount(component, grounded).all():
        raise olr.SingularError(_SINGULAR)


def _inverse_root(sizes: Array) -> Array:
    """1 / sqrt(sizes) to the nearest power of two, as a column."""
    roots: Array = np.ldexp(1.0, -(np.frexp(sizes)[1] // 2))
    return roots[:, None]


def _equilibrate(M: Any) -> tuple[Array, Array]:
    """Ruiz's scalings of the rows and columns. Each pass halves the exponents that are left."""
    left, right = np.ones((2, M.shape[0], 1))
    for _ in range(20):
        scaled = sp.csr_array(M * left * right.T)
        rows, cols = _inverse_root(largest(scaled, 1)), _inverse_root(largest(scaled, 0))
        if np.all(rows == 1) and np.all(cols == 1):
            break
        left, right = left * rows, right * cols
    return left, right


def _probe(M: Any) -> Array:
    return np.random.default_rng(0).standard_normal((M.shape[0], 1)).astype(M.dtype)


class LU:
    """SuperLU, on the matrix scaled by powers of two so that its rows and columns are of size 1."""

    def __init__(self, M: Any, hermitian: bool) -> None:
        diagonal = M.diagonal().real
        options: dict[str, Any] = {}
        if hermitian and np.all(diagonal > 0) and _could_be_definite(M, diagonal):
            self.left = self.right = _inverse_root(diagonal)
            # Half the fill of the default ordering, as long as the pivots stay on the diagonal.
            options = {
                "permc_spec": "MMD_AT_PLUS_A",
                "diag_pivot_thresh": 0.01,
                "options": {"SymmetricMode": True},
            }
        else:
            self.left, self.right = _equilibrate(M)
        scaled = sp.csc_array(M * self.left * self.right.T)
        with _singular_factor_named():
            self.lu = splu(_with_int32(scaled), **options)

        # SuperLU objects to exact zero pivots only. Inverse iteration finds the rounded ones.
        x = _probe(M)
        with np.errstate(all="ignore"):
            for trans in "NHN":
                x = self.lu.solve(x / np.linalg.norm(x), trans)
            condition = np.linalg.norm(x) * abs(scaled).sum(axis=1).max()
        if not condition < _MAX_CONDITION:
            raise olr.SingularError(_SINGULAR)

    def solve(self, B: Array, adjoint: bool) -> Array:
        first, last = (self.right, self.left) if adjoint else (self.left, self.right)

        def panel(columns: Array) -> Array:
            solution: Array = self.lu.solve(first * columns, "H" if adjoint else "N")
            return np.multiply(last, solution)

        # A column costs SuperLU more in a wide panel than in a narrow one.
        return by_panels(panel, B, len(B), 4, threaded=self.lu.nnz * B.shape[1] > 2**20)


def _could_be_definite(M: Any, diagonal: Array) -> bool:
    """Whether no entry exceeds the geometric mean of its two diagonal entries."""
    entries, root = M.tocoo(), np.sqrt(diagonal)
    return bool(np.all(np.abs(entries.data) <= 1.001 * root[entries.row] * root[entries.col]))


class Multigrid:
    """CG with a V-cycle of PyAMG, set up in the ways that draw no random numbers."""

    def __init__(self, M: Any, rtol: float) -> None:
        import pyamg

        diagonal = M.diagonal().real
        if np.any(diagonal <= 0):
            raise olr.NotPositiveDefiniteError(_NOT_DEFINITE)

        self.scale = float(np.ldexp(1.0, np.frexp(diagonal.max())[1]))
        scaled = _with_int32(M / self.scale)
        self.A = olr.aslinearoperator(scaled, hermitian=True)
        # Coarsening can stall early, so the coarsest matrix is not taken to be small.
        if M.dtype.kind != "c" and np.count_nonzero(M.data > 0) == len(diagonal):
            # An M-matrix: classical coarsening follows jumps in the coefficients.
            splitting = ("RS", {"second_pass": True})
            levels = pyamg.ruge_stuben_solver(scaled, CF=splitting, coarse_solver="splu")
        else:
            smooth = ("jacobi", {"weighting": "local"})
            levels = pyamg.smoothed_aggregation_solver(scaled, smooth=smooth, coarse_solver="splu")
        self.cycle = olr.aslinearoperator(levels.aspreconditioner(), hermitian=True)
        self.rtol = rtol

        # A random right-hand side has a part in any null space, which no iteration removes.
        with _singular_factor_named():
            converged = self._iterate(_probe(M), 1e-6).residual.max() < 1e-3
        if not converged:
            raise olr.SingularError(
                f'multigrid does not converge. Either it needs solver="lu", or {_SINGULAR}'
            )

    def _iterate(self, b: Array, rtol: float) -> olr.Solution:
        try:
            return olr.cg(self.A, b, M=self.cycle, rtol=rtol, maxiter=1000, strict=False)
        except olr.NotPositiveDefiniteError:
            raise olr.NotPositiveDefiniteError(
                f"{_NOT_DEFINITE}, or pass nullspace= if it is only singular"
            ) from None

    def solve(self, B: Array, adjoint: bool) -> Array:
        def column(b: Array) -> Array:
            found = self._iterate(b, self.rtol)
            if not found.converged:
                rounding = 8 * _EPS * np.max(abs(self.A.stored()) @ abs(found.x))
                if np.abs(b - self.A @ found.x).max() > rounding:
                    raise olr.ConvergenceError(
                        f"multigrid reached a residual of {found.residual.max():.1e}, and not "
                        f'rtol={self.rtol:.1e}: loosen the rtol, or use solver="lu"',
                        found,
                    )
            return found.x / self.scale

        return by_panels(column, B, len(B), 1, threaded=False)  # PyAMG holds the GIL
