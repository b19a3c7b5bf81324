"""The two solvers behind `SparseInverse`. Both work in double precision, and refuse singularity."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

import oplowrank as olr
from operators._common import Array, by_panels

_SINGULAR = (
    "the matrix is singular to working precision. If its null space is known (the constants, for "
    "a pure Neumann Laplacian), pass a basis of all of it as nullspace= to get the pseudo-inverse"
)


def _with_int32(M: Any) -> Any:
    """A copy of a CSR or CSC matrix with the 32-bit indices that SuperLU and PyAMG insist on."""
    if max(M.nnz, M.shape[0]) >= 2**31:
        raise ValueError(f"the matrix has {M.nnz} nonzeros, too many for 32-bit indices")
    parts = (M.data.copy(), M.indices.astype(np.int32), M.indptr.astype(np.int32))
    return type(M)(parts, shape=M.shape)


def _probe(M: Any) -> Array:
    return np.random.default_rng(0).standard_normal((M.shape[0], 1)).astype(M.dtype)


class LU:
    """SuperLU, on the matrix scaled by powers of two so that its rows and columns are of size 1."""

    def __init__(self, M: Any, hermitian: bool, eps: float) -> None:
        def reciprocal(sizes: Array) -> Array:
            return np.ldexp(1.0, -np.frexp(sizes)[1])[:, None]

        diagonal = M.diagonal().real
        options: dict[str, Any] = {}
        if hermitian and np.all(diagonal > 0) and _could_be_definite(M, diagonal):
            self.left = self.right = reciprocal(np.sqrt(diagonal))
            # Half the fill of the default ordering, as long as the pivots stay on the diagonal.
            options = {
                "permc_spec": "MMD_AT_PLUS_A",
                "diag_pivot_thresh": 0.01,
                "options": {"SymmetricMode": True},
            }
        else:
            self.left = reciprocal(abs(M).max(axis=1).toarray().ravel())
            self.right = reciprocal(abs(M * self.left).max(axis=0).toarray().ravel())
        scaled = sp.csc_array(M * self.left * self.right.T)
        try:
            self.lu = splu(_with_int32(scaled), **options)
        except RuntimeError as error:
            if "singular" not in str(error):
                raise
            raise olr.SingularError(_SINGULAR) from None

        # SuperLU objects to exact zero pivots only. Inverse iteration finds the rounded ones.
        x = _probe(M)
        with np.errstate(all="ignore"):
            for trans in "NHN":
                x = self.lu.solve(x / np.linalg.norm(x), trans)
            condition = np.linalg.norm(x) * abs(scaled).sum(axis=1).max()
        if not condition * eps < 1:
            raise olr.SingularError(_SINGULAR)

    def solve(self, B: Array, adjoint: bool) -> Array:
        first, last = (self.right, self.left) if adjoint else (self.left, self.right)

        def panel(columns: Array) -> Array:
            return np.multiply(last, self.lu.solve(first * columns, "H" if adjoint else "N"))

        # A column costs SuperLU more in a wide panel than in a narrow one.
        return by_panels(panel, B, len(B), 4, threaded=self.lu.nnz * B.shape[1] > 2**20)


def _could_be_definite(M: Any, diagonal: Array) -> bool:
    """Whether no entry exceeds the geometric mean of its two diagonal entries."""
    entries, root = M.tocoo(), np.sqrt(diagonal)
    return bool(np.all(np.abs(entries.data) <= 1.001 * root[entries.row] * root[entries.col]))


class Multigrid:
    """CG with a V-cycle of PyAMG, set up in the ways that draw no random numbers."""

    def __init__(self, M: Any, rtol: float, eps: float) -> None:
        import pyamg

        diagonal = M.diagonal().real
        _, component = connected_components(abs(M) > 0, directed=False)
        grounded = np.abs(M.sum(axis=1)) > 8 * eps * np.abs(diagonal)
        if not np.bincount(component, grounded).all():  # a constant is in the null space
            raise olr.SingularError(_SINGULAR)
        if np.any(diagonal <= 0):
            raise olr.NotPositiveDefiniteError(
                'solver="amg" needs a positive definite matrix, and this one has a diagonal entry '
                'that is not positive: use solver="lu"'
            )

        self.scale = float(np.ldexp(1.0, np.frexp(diagonal.max())[1]))
        scaled = _with_int32(M / self.scale)
        if M.dtype.kind != "c" and np.count_nonzero(M.data > 0) == len(diagonal):
            # An M-matrix: classical coarsening follows jumps in the coefficients.
            hierarchy = pyamg.ruge_stuben_solver(scaled, CF=("RS", {"second_pass": True}))
        else:
            smooth = ("jacobi", {"weighting": "local"})
            hierarchy = pyamg.smoothed_aggregation_solver(scaled, smooth=smooth)
        self.A = olr.aslinearoperator(M / self.scale, hermitian=True)
        self.cycle = olr.aslinearoperator(hierarchy.aspreconditioner(), hermitian=True)
        self.rtol = rtol

        # A random right-hand side has a part in any null space, which no iteration removes.
        trial = olr.cg(self.A, _probe(M), M=self.cycle, rtol=1e-6, maxiter=1000, strict=False)
        if not trial.converged:
            raise olr.SingularError(
                f'multigrid does not converge. Either it needs solver="lu", or {_SINGULAR}'
            )

    def solve(self, B: Array, adjoint: bool) -> Array:
        def panel(columns: Array) -> Array:
            try:
                solution = olr.cg(self.A, columns, M=self.cycle, rtol=self.rtol, maxiter=2000)
            except olr.ConvergenceError as error:
                raise olr.ConvergenceError(
                    f"multigrid reached a residual of {error.solution.residual.max():.1e}, not "
                    f'rtol={self.rtol:.1e}: loosen the rtol of the operator, or use solver="lu"',
                    error.solution,
                ) from None
            return solution.x / self.scale

        return by_panels(panel, B, len(B), 1, threaded=False)  # PyAMG holds the GIL
