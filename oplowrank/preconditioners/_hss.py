"""The inverse of an HSS approximation, kept positive definite if the operator is."""

from __future__ import annotations

import logging
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from oplowrank.checks.norms import norm, norm_from_below
from oplowrank.core.adapters.convert import counted
from oplowrank.core.errors import NotPositiveDefiniteError, SingularError, ToleranceError
from oplowrank.core.operator.base import LinearOperator, require_adjoint, require_square
from oplowrank.core.progress import shows_progress
from oplowrank.core.validation import as_count, as_rtol, as_tolerance
from oplowrank.hierarchical.hss import compress
from oplowrank.hierarchical.hss.matrix import HSS
from oplowrank.numerics.dense import Array, Seed, eps, gaussian
from oplowrank.preconditioners._scaling import Scaling, if_uneven

logger = logging.getLogger(__name__)

_ROUNDING = 16  # over eps ‖H‖: a shift that outweighs the rounding in the factorization
_ONE_DIGIT = 0.1  # while the smallest rows keep it, a few more iterations cost less than scaling
_SCALING_SHARE = 1 / 8  # of `max_products`, that may go into finding a scaling
_NORM_STEPS = 4  # for ‖A‖ from below: too low an estimate only tightens the tolerance


class HSSPreconditioner(LinearOperator):
    """R (H + `regularization` I)⁻¹ L, for a compression H of L A R. `scaling` is (L, R) or None."""

    trusted_products = True

    def __init__(
        self, H: HSS, scaling: Scaling | None, definite: bool, rng: np.random.Generator
    ) -> None:
        inverse, self.regularization = _invert(H, definite, rng)
        self.error, self.products, self.ranks = H.error, H.products, H.ranks
        self._hold(inverse, scaling)

    def _hold(self, inverse: Any, scaling: Scaling | None) -> None:
        """Initialize from a factor. `olr.load` calls this too, with one that it has read."""
        super().__init__(inverse.dtype, inverse.shape, hermitian=inverse.hermitian, psd=inverse.psd)
        self._factor, self.scaling = inverse, scaling
        self._inverse = inverse if scaling is None else Scaling(*scaling[::-1]).of(inverse)
        self.nbytes = inverse.nbytes + sum(d.nbytes for d in scaling or ())

    def _matmat(self, X: Array) -> Array:
        return self._inverse._apply(X)

    def _rmatmat(self, X: Array) -> Array:
        return self._inverse._apply(X, adjoint=True)


def _invert(H: HSS, definite: bool, rng: np.random.Generator) -> tuple[Any, float]:
    """The factor of H, shifted only if it has none, and the shift."""
    factor = HSS._cholesky if definite else HSS.factor
    try:
        return factor(H), 0.0
    except (NotPositiveDefiniteError, SingularError):
        assert H.error is not None
        mu = H.error + _ROUNDING * eps(H.dtype) * norm(H, rtol=0.5, rng=rng)
    logger.debug("the compression is indefinite or singular: shifting it by %.2e", mu)
    try:
        return factor(H.shift(mu)), mu
    except (NotPositiveDefiniteError, SingularError):
        shifted = f"even when shifted by the whole compression error, {mu:.1e}"
        if not definite:
            raise SingularError(
                f"the compression of the operator A is singular, {shifted}. Add to its diagonal "
                "with A.shift(mu)"
            ) from None
        raise NotPositiveDefiniteError(
            f"the operator A is not positive definite: its compression is not, {shifted}. Check "
            "its sign, add to it with A.shift(mu), or pass definite=False and use GMRES"
        ) from None


@shows_progress
def hss(
    A: Any,
    *,
    rtol: float | None = None,
    atol: float = 0,
    rank: int | None = None,
    points: ArrayLike | None = None,
    leaf_size: int | None = None,
    method: Literal["auto", "products", "entries"] = "auto",
    max_products: int | None = None,
    definite: bool | None = None,
    equilibrate: bool = True,
    rng: Seed = None,
    progress: bool = False,
) -> HSSPreconditioner:
    """The inverse of a compression of A to HSS form, as a preconditioner.

    It compresses A to H with `olr.hss`, whose arguments it takes, and factors H. A loose H can be
    indefinite. Only then is it shifted, by its certified error, which makes it definite if A is.

    Parameters
    ----------
    definite : bool, optional
        Whether the result must be positive definite, as CG needs. By default it must if A is
        Hermitian. Otherwise it is for GMRES, and H is shifted only if it is singular.
    equilibrate : bool
        Whether to bring rows and columns to one size first, if they differ over a thousandfold, so
        that the small ones are not lost under the tolerance. Without entries or a stored matrix,
        looking takes 4 products a side and doing it about 50 more, so if `rtol` is the only goal
        they must also differ by over ``0.1 / rtol``. ``method="entries"`` skips it.

    Returns
    -------
    An operator with `.regularization` (the shift, usually 0), `.scaling` (the diagonals put to the
    left and right of A, or None), `.products`, `.nbytes`, and the `.error` and `.ranks` of H. The
    scaling is at least 1, so `.error` is a bound in the units of A as well.

    Raises
    ------
    NotPositiveDefiniteError
        If the result must be definite, and the compression proves that A is not, or is zero.

    Examples
    --------
    >>> A = ops.Toeplitz(1 / (1 + (np.arange(3000) / 50) ** 2)).shift(1e-3)
    >>> M = olr.preconditioners.hss(A, rng=0)
    >>> olr.cg(A, np.ones(3000), M=M).iterations <= 3
    True
    """
    op, generator = counted(A), np.random.default_rng(rng)
    n = require_square(op, "preconditioners.hss")
    require_adjoint(op)
    if definite and not op.hermitian:
        raise NotPositiveDefiniteError(
            "definite=True needs a Hermitian positive definite operator, and this one is not "
            "known to be Hermitian. If it is, pass olr.aslinearoperator(A, hermitian=True)"
        )
    relative, atol = as_rtol(rtol, op.dtype), as_tolerance(atol, "atol")
    budget = np.inf if max_products is None else as_count(max_products, "max_products")

    def build(scaling: Scaling | None, rtol: float | None, atol: float) -> HSSPreconditioner:
        H = compress.hss(
            op if scaling is None else scaling.of(op),
            rtol=rtol,
            atol=atol,
            rank=rank,
            points=points,
            leaf_size=leaf_size,
            method=method,
            max_products=None if max_products is None else max_products - op.products,
            rng=generator,
        )
        H.products = op.products
        return HSSPreconditioner(H, scaling, op.hermitian and definite is not False, generator)

    scaling = None
    if equilibrate and n and method != "entries":
        harmless = _ONE_DIGIT / relative if relative and rank is None and not atol else 0
        scaling = if_uneven(op, generator, _SCALING_SHARE * budget, harmless)
    if scaling is not None:
        tolerances = rtol, atol
        if op.hermitian and (rank is None or rtol is not None):  # relative to A, not to L A R
            start = gaussian(generator, n, 1, op.dtype)
            size = norm_from_below(op, start, int(min(_NORM_STEPS, budget)))
            tolerances = 0, max(atol, relative * size)
        try:
            return build(scaling, *tolerances)
        except ToleranceError as error:
            if op.products > budget / 2:
                raise
            logger.debug("compressing unscaled, as the small rows may be noise: %s", error)
    return build(None, rtol, atol)
