"""The inverse of a stored matrix, by SuperLU or LAPACK."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from oplowrank.core.adapters import aslinearoperator
from oplowrank.core.base import LinearOperator, require_square
from oplowrank.core.dense import Array, ct, double, eps, gaussian
from oplowrank.core.errors import SingularError
from oplowrank.core.memory import require_memory
from oplowrank.preconditioners._scaling import by_diagonal, by_entries, could_be_definite

_SINGULAR = (
    "the matrix is singular: its factorization met a zero pivot. Use olr.lstsq, or add to the "
    "diagonal with A.shift(mu)"
)


def stored_square(A: Any, purpose: str) -> tuple[LinearOperator, Any]:
    """A as an operator, and the matrix behind it."""
    op = aslinearoperator(A)
    if not require_square(op, purpose):
        raise ValueError(f"{purpose} needs a matrix with at least one row")
    stored = op.stored()
    if stored is None:
        raise TypeError(
            f"{purpose} needs a stored sparse matrix or array, not {op!r}. "
            "preconditioners.hss and preconditioners.nystrom need only products"
        )
    return op, stored


def with_int32(M: Any) -> Any:
    """A copy of a CSR or CSC matrix with the 32-bit indices that SuperLU and PyAMG insist on."""
    if max(M.nnz, M.shape[0]) >= 2**31:
        raise ValueError(f"the matrix has {M.nnz} nonzeros, too many for 32-bit indices")
    parts = (M.data.copy(), M.indices.astype(np.int32), M.indptr.astype(np.int32))
    return type(M)(parts, shape=M.shape)


class _SparseLU:
    name = "sparse LU"

    def __init__(self, M: Any, likely_definite: bool) -> None:
        self.M, self.likely_definite = with_int32(sp.csc_array(M)), likely_definite
        # Half the fill of the default ordering, as long as the pivots stay on the diagonal.
        symmetric = {
            "permc_spec": "MMD_AT_PLUS_A",
            "diag_pivot_thresh": 0.01,
            "options": {"SymmetricMode": True},
        }
        try:
            self.lu = splu(self.M, **(symmetric if likely_definite else {}))
        except RuntimeError as error:
            if "singular" not in str(error):
                raise
            raise SingularError(_SINGULAR) from None
        self.nbytes = (self.lu.nnz + M.nnz) * (M.dtype.itemsize + 4)

    def solve(self, B: Array, adjoint: bool) -> Array:
        return np.asarray(self.lu.solve(B, "H" if adjoint else "N"))

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        return _SparseLU, (self.M, self.likely_definite)  # SuperLU's factors cannot be pickled


class _DenseLU:
    def __init__(self, M: Array, likely_definite: bool) -> None:
        cholesky, lu = la.get_lapack_funcs(("potrf", "getrf"), (M,))
        self.name, self.pivots, self.nbytes = "Cholesky", None, M.nbytes
        self.factors: Array
        self.factors, failed = M, True
        if likely_definite:  # M is its own adjoint, which may be laid out as LAPACK wants it
            self.factors, failed = cholesky(M if M.flags.f_contiguous else ct(M), clean=False)
        if failed:
            self.name, (self.factors, self.pivots, failed) = "LU", lu(M, overwrite_a=True)
        if failed:
            raise SingularError(_SINGULAR)

    def solve(self, B: Array, adjoint: bool) -> Array:
        if self.pivots is None:
            return np.asarray(la.cho_solve((self.factors, False), B, check_finite=False))
        pair = self.factors, self.pivots.copy()  # SciPy shifts the pivots in place meanwhile
        return np.asarray(la.lu_solve(pair, B, trans=2 * adjoint, check_finite=False))


class Direct(LinearOperator):
    """R (L A R)⁻¹ L, for the powers of two L and R that equilibrate A. Held in double precision."""

    _trusted = True

    def __init__(self, A: LinearOperator, M: Any) -> None:
        dtype, sparse = double(A.dtype), sp.issparse(M)
        if not sparse:
            require_memory(2 * M.size * dtype.itemsize, f"factoring a matrix of shape {M.shape}")
        definite = A.hermitian and could_be_definite(M)
        left, right = by_diagonal(M.diagonal()) if definite else by_entries(M, hermitian=False)
        self._left, self._right = left[:, None], right[:, None]
        if sparse:
            scaled = M * self._left * right
            self._norm = float(abs(scaled).sum(axis=1).max())
        else:
            scaled = M * self._left
            scaled *= right
            self._norm = float(la.norm(scaled, np.inf, check_finite=False))
        self._factors = (_SparseLU if sparse else _DenseLU)(scaled, definite)
        self.method, self.nbytes, self.products = self._factors.name, self._factors.nbytes, 0
        super().__init__(
            A.dtype, A.shape, hermitian=A.hermitian, psd=A.psd or self.method == "Cholesky"
        )

    @functools.cached_property
    def condition(self) -> float:
        """An estimate for the equilibrated matrix. Near 1e16 it is singular but for rounding."""
        x = gaussian(np.random.default_rng(0), self.shape[0], 1, double(self.dtype))
        with np.errstate(all="ignore"):
            for adjoint in (False, True, False):  # inverse iteration
                x = self._factors.solve(x / np.linalg.norm(x), adjoint)
            condition = float(np.linalg.norm(x)) * self._norm
        return condition if math.isfinite(condition) else math.inf

    @property
    def _singular(self) -> bool:
        """A singular matrix, once assembled and factored, keeps a condition above this one."""
        return self.condition >= 0.02 / eps(double(self.dtype))

    def _solve(self, X: Array, adjoint: bool) -> Array:
        first, last = (self._right, self._left) if adjoint else (self._left, self._right)
        return np.asarray(last * self._factors.solve(first * X, adjoint), X.dtype)

    def _matmat(self, X: Array) -> Array:
        return self._solve(X, adjoint=False)

    def _rmatmat(self, X: Array) -> Array:
        return self._solve(X, adjoint=True)


def direct(A: Any) -> Direct:
    """The inverse of a stored matrix: by SuperLU if it is sparse, else by Cholesky or LU.

    The matrix is equilibrated first, and factored in double precision. The inverse of one matrix
    preconditions others near it, such as those of later time steps.

    Returns
    -------
    An operator with `.method`, `.nbytes`, and `.condition`, an estimate after equilibration.

    Raises
    ------
    SingularError
        If a pivot is exactly zero. One that rounding has spared shows in `.condition`.

    Examples
    --------
    >>> A = olr.aslinearoperator(ops.laplacian((30, 30)))
    >>> M = olr.preconditioners.direct(A)
    >>> olr.cg(A.shift(1e-3), np.ones(900), M=M).iterations <= 5
    True
    """
    return Direct(*stored_square(A, "preconditioners.direct"))
