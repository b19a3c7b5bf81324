"""The inverse of an HSS approximation, kept positive definite."""

import logging
from typing import Any

import numpy as np

from oplowrank.core.adapters import aslinearoperator
from oplowrank.core.base import LinearOperator, require_adjoint, require_square
from oplowrank.core.dense import Array, Seed, eps
from oplowrank.core.errors import NotPositiveDefiniteError
from oplowrank.core.norms import norm
from oplowrank.hierarchical import compress
from oplowrank.hierarchical.cholesky import CholeskyInverse
from oplowrank.hierarchical.matrix import HSS

logger = logging.getLogger(__name__)


class HSSPreconditioner(LinearOperator):
    """(H + `regularization` I)⁻¹, for a compression H of the operator."""

    _trusted = True

    def __init__(self, H: HSS, inverse: CholeskyInverse, regularization: float) -> None:
        super().__init__(H.dtype, H.shape, psd=True)
        self._inverse = inverse
        self.regularization = regularization
        self.error, self.products, self.ranks = H.error, H.products, H.ranks
        self.nbytes = inverse.nbytes

    def _matmat(self, X: Array) -> Array:
        return self._inverse._matmat(X)


def hss(
    A: Any,
    *,
    rtol: float | None = None,
    atol: float = 0,
    rank: int | None = None,
    leaf_size: int | None = None,
    max_products: int | None = None,
    rng: Seed = None,
) -> HSSPreconditioner:
    """A preconditioner for a Hermitian positive definite operator, itself always definite.

    It compresses A to H with `olr.hss`, whose arguments it takes, and factors H. A loose H can be
    indefinite. Only then is it shifted, by its certified error, which makes it definite if A is.

    Returns
    -------
    An operator with `.regularization` (the shift, usually 0), `.nbytes`, and the `.error`,
    `.products` and `.ranks` of H.

    Raises
    ------
    NotPositiveDefiniteError
        If the compression proves that A has a negative eigenvalue, or that A is zero.

    Examples
    --------
    >>> A = ops.Toeplitz(1 / (1 + (np.arange(3000) / 50) ** 2)).shift(1e-3)
    >>> M = olr.preconditioners.hss(A, rng=0)
    >>> olr.cg(A, np.ones(3000), M=M).iterations <= 3
    True
    """
    op, generator = aslinearoperator(A), np.random.default_rng(rng)
    require_square(op, "preconditioners.hss")
    require_adjoint(op)
    if not op.hermitian:
        raise NotPositiveDefiniteError(
            "preconditioners.hss needs a Hermitian positive definite operator, and this one is not "
            "known to be Hermitian. If it is, pass olr.aslinearoperator(A, hermitian=True)"
        )
    H = compress.hss(
        op,
        rtol=rtol,
        atol=atol,
        rank=rank,
        leaf_size=leaf_size,
        max_products=max_products,
        rng=generator,
    )
    try:
        return HSSPreconditioner(H, H._cholesky(), 0.0)
    except NotPositiveDefiniteError:
        assert H.error is not None
        # The second term outweighs the rounding in the factorization, even if A is singular.
        mu = H.error + 16 * eps(H.dtype) * norm(H, rtol=0.5, rng=generator)
    logger.debug("the compression is indefinite: shifting it by %.2e", mu)
    try:
        return HSSPreconditioner(H, H.shift(mu)._cholesky(), mu)
    except NotPositiveDefiniteError:
        raise NotPositiveDefiniteError(
            "the operator A is not positive definite: its compression is not, even when shifted by "
            f"the whole compression error, {mu:.1e}. Check its sign, or add to it with A.shift(mu)"
        ) from None
