"""The inverse of a sparse matrix, as an operator."""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy.typing import ArrayLike

import oplowrank as olr
from operators._common import Array, as_numbers, as_sparse
from operators._sparse_solvers import LU, Multigrid


class SparseInverse(olr.LinearOperator):
    """The inverse of a sparse matrix, or its pseudo-inverse if a null space is given.

    Parameters
    ----------
    M : sparse matrix or array
    solver : {"lu", "amg"}
        SuperLU; or, for a Hermitian positive definite matrix, CG preconditioned by PyAMG.
    nullspace : array_like, shape (n,) or (n, k), optional
        A basis of the whole null space of a singular M.
    rtol : float
        The residual to which "amg" solves. Its products are noisy at about that level.

    Raises
    ------
    SingularError
        If M is singular to working precision, beyond `nullspace`.

    Examples
    --------
    >>> L = ops.laplacian(3, boundary="neumann")
    >>> ops.SparseInverse(L, nullspace=np.ones(3)) @ [3, -3, 0]
    array([ 2., -1., -1.])
    """

    _trusted = True

    def __init__(
        self, M: Any, *, solver: str = "lu", nullspace: ArrayLike | None = None, rtol: float = 1e-10
    ) -> None:
        op, matrix = as_sparse(M, "SparseInverse")
        check_solver(solver, rtol, op.hermitian)
        n = op.shape[0]
        if n == 0:
            raise ValueError("SparseInverse needs a matrix with at least one row")
        super().__init__(op.dtype, op.shape, hermitian=op.hermitian, psd=op.psd)
        self._method, self._rtol = solver, rtol

        # Adding to k well-chosen diagonal entries removes a null space of dimension k, and leaves
        # a solution of every consistent system. Projections then make it the least one.
        right = self._null_basis(matrix, nullspace)
        pins = scipy.linalg.qr(right.T, mode="r", pivoting=True)[1][: right.shape[1]]
        if pins.size:
            weights = abs(matrix[pins]).max(axis=1).toarray().ravel()
            weights[weights == 0] = abs(matrix).max() or 1
            weights[matrix.diagonal()[pins].real < 0] *= -1
            matrix = matrix + sp.csr_array((weights, (pins, pins)), shape=op.shape)
        self._matrix = matrix
        self._solver = self._set_up()
        left = right
        if pins.size and not self.hermitian:
            units = np.equal.outer(np.arange(n), pins).astype(matrix.dtype)
            left = np.linalg.qr(self._solver.solve(units, adjoint=True)).Q
        self._null = (left, right)

    def _null_basis(self, matrix: Any, nullspace: ArrayLike | None) -> Array:
        """An orthonormal basis of the null space that was given."""
        n = matrix.shape[0]
        N = np.zeros((n, 0)) if nullspace is None else as_numbers(nullspace, "nullspace")
        if N.ndim not in (1, 2) or len(N) != n:
            raise ValueError(f"nullspace must have shape ({n},) or ({n}, k), not {N.shape}")
        if not N.size:
            return N
        room = 1e4 * max(np.finfo(N.dtype).eps, np.finfo(self.dtype).eps) ** 0.75
        room = min(float(room), 1e-4)
        if N.dtype.kind == "c" and self.dtype.kind != "c":
            N = np.column_stack([N.real, N.imag])
        basis: Array = scipy.linalg.orth(N.reshape(n, -1).astype(matrix.dtype), rcond=room / 100)
        if not basis.size or np.abs(matrix @ basis).max() > room * (
            abs(matrix) @ abs(basis)
        ).max() + (np.finfo(self.dtype).eps * abs(matrix).max()):
            raise ValueError("nullspace must hold nonzero vectors v with M @ v = 0, and does not")
        return basis

    def _set_up(self) -> LU | Multigrid:
        eps = float(np.finfo(self.dtype).eps)
        if self._method == "amg":
            return Multigrid(self._matrix, self._rtol, eps)
        return LU(self._matrix, self.hermitian, eps)

    def _solve(self, X: Array, adjoint: bool) -> Array:
        B = X.astype(self._matrix.dtype, copy=False)
        Y = self._solver.solve(_without(self._null[adjoint], B), adjoint)
        return _without(self._null[not adjoint], Y).astype(X.dtype, copy=False)

    def _matmat(self, X: Array) -> Array:
        return self._solve(X, adjoint=False)

    def _rmatmat(self, X: Array) -> Array:
        return self._solve(X, adjoint=True)

    def __reduce__(self) -> tuple[Any, ...]:
        """Neither solver can be pickled, so a copy sets its own up again."""
        state = dict(super().__getstate__())
        del state["_solver"]
        return _restore, (type(self), state)


def _restore(kind: type[SparseInverse], state: dict[str, Any]) -> SparseInverse:
    op = kind.__new__(kind)
    getattr(op, "__setstate__", vars(op).update)(state)  # SciPy has one from version 1.18 on
    op._solver = op._set_up()
    return op


def _without(basis: Array, X: Array) -> Array:
    return X - basis @ (basis.conj().T @ X) if basis.size else X


def check_solver(solver: str, rtol: float, hermitian: bool) -> None:
    if solver not in ("lu", "amg"):
        raise ValueError(f'solver must be "lu" or "amg", not {solver!r}')
    if not 0 < rtol < 1:
        raise ValueError(f"rtol must be between 0 and 1, not {rtol}")
    if solver == "amg" and not hermitian:
        raise ValueError('solver="amg" needs a Hermitian positive definite matrix: use solver="lu"')
