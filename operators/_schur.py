"""The Schur complement of a sparse matrix, as an operator."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import oplowrank as olr
from operators._common import Array, as_sparse, by_panels
from operators._inverse import SparseInverse, check_solver

_LEAST_WIDTH = 8  # columns of a panel, so that the solver has some for each thread
_PANEL = 2**22  # entries of the interior solution that are held at once


class SchurComplement(olr.LinearOperator):
    """M[k, k] - M[k, e] M[e, e]⁻¹ M[e, k], where k is `keep` and e are the other indices.

    Parameters
    ----------
    M : sparse matrix or array
    keep : indices, slice or mask
        The unknowns that remain, in the order that the result gives them.
    solver, rtol
        For the `SparseInverse` of M[e, e].

    Examples
    --------
    >>> ops.SchurComplement(ops.laplacian(3), [0, 2]).to_dense()
    array([[ 1.5, -0.5],
           [-0.5,  1.5]])
    """

    trusted_products = True

    def __init__(
        self, M: Any, keep: ArrayLike | slice, *, solver: str = "lu", rtol: float = 1e-10
    ) -> None:
        op, matrix = as_sparse(M, "SchurComplement")
        check_solver(solver, rtol, op.hermitian)
        n = op.shape[0]
        try:
            kept = olr.identity(n)[keep, :].stored().indices
        except IndexError as error:
            raise ValueError(f"keep does not fit the matrix: {error}") from None
        others = np.setdiff1d(np.arange(n), kept)
        if len(kept) + len(others) != n:
            raise ValueError("keep must not repeat an index")
        super().__init__(op.dtype, (len(kept),) * 2, hermitian=op.hermitian, psd=op.psd)

        blocks = olr.aslinearoperator(matrix, hermitian=op.hermitian)
        self._S = olr.aslinearoperator(blocks[kept, kept].stored())
        if others.size:
            interior = blocks[others, others].stored().astype(op.dtype)
            try:
                inverse = SparseInverse(
                    olr.aslinearoperator(interior, hermitian=op.hermitian), solver=solver, rtol=rtol
                )
            except olr.SingularError as error:
                raise olr.SingularError(
                    "the block of M that is eliminated is singular to working precision, or beyond "
                    "the solver: every connected part of M needs a kept index or a boundary"
                ) from error
            self._S -= blocks[kept, others].stored() @ inverse @ blocks[others, kept].stored()
        self._width = max(_LEAST_WIDTH, _PANEL // max(n, 1))

    def _matmat(self, X: Array) -> Array:
        return by_panels(self._S.matmat, X, len(X), self._width, threaded=False)

    def _rmatmat(self, X: Array) -> Array:
        return by_panels(self._S.rmatmat, X, len(X), self._width, threaded=False)
