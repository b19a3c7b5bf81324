"""What the two factorizations of an HSS matrix have in common."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from oplowrank.core.base import LinearOperator
from oplowrank.core.dense import Array, DType, double, eps, frobenius, gaussian
from oplowrank.core.errors import NotPositiveDefiniteError, SingularError
from oplowrank.core.validation import as_finite

_NOISE = 32 * eps(np.dtype(float))  # that compressing and factoring leave, relative to ‖H‖


class SlogdetResult(NamedTuple):
    sign: Any
    logabsdet: np.float64


class Factor(LinearOperator):
    """The inverse of an HSS matrix H, as `HSS.factor` returns it."""

    _trusted = True

    @property
    def nbytes(self) -> int:
        """The bytes stored."""
        raise NotImplementedError

    def solve(self, b: ArrayLike) -> Array:
        """H⁻¹ b, shaped as b. To solve with the original operator, pass this as `M` to a solver."""
        return self._multiply(as_finite(b, "b"))

    def slogdet(self) -> SlogdetResult:
        """The sign and the logarithm of the determinant of H (not of H⁻¹), as NumPy gives them."""
        raise NotImplementedError

    def diagonal(self) -> Array:
        """The diagonal of H⁻¹, in time linear in n."""
        raise NotImplementedError

    def sqrt(self) -> LinearOperator:
        """An n x n operator W with W Wᴴ = H. It turns white noise into noise of covariance H."""
        raise NotPositiveDefiniteError(
            "sqrt() needs a Hermitian positive definite matrix, and this one is "
            + (
                "indefinite. If the operator is definite, then the compression error exceeds its "
                "smallest eigenvalue: lower rtol, or add to the diagonal with H.shift(mu)"
                if self.hermitian
                else "not known to be Hermitian. If the operator is, declare hermitian=True "
                "before compressing it"
            )
        )


class _SingularHermitianError(SingularError, NotPositiveDefiniteError):
    """Either name is true of a singular Hermitian matrix, and either catches this."""


def singular(dtype: DType, hermitian: bool, condition: float = math.inf) -> SingularError:
    estimate = f" (its condition number is at least {condition:.0e})" * (condition < math.inf)
    return (_SingularHermitianError if hermitian else SingularError)(
        f"the HSS matrix is singular to the precision of {dtype}{estimate}. If the operator is "
        "not, lower rtol or scale its rows and columns; otherwise regularize it with H.shift(mu)"
    )


def require_regular(F: Factor, size: float, norm: Callable[[], float]) -> None:
    """Raise SingularError if rounding could make H singular, given its inverse F.

    No pivot need be small in a singular matrix, so this estimates the condition number. `size`
    bounds ‖H‖ from above, and `norm`, which is seldom needed, from below.
    """
    limit = 1 / max(eps(F.dtype), _NOISE)
    x = gaussian(np.random.default_rng(0), F.shape[0], 1, double(F.dtype))
    with np.errstate(over="ignore", invalid="ignore"):
        y = F._apply(math.sqrt(size) * x)
        if not np.isfinite(y).all():
            raise singular(F.dtype, F.hermitian)
        # x has a component of about 1 along the worst direction, so this seldom leaves a doubt.
        growth = frobenius(y) * math.sqrt(size)
        if growth < 1e-4 * limit:
            return
        z = F._apply(y * (math.sqrt(size) / frobenius(y)), adjoint=True)
    if not np.isfinite(z).all():
        raise singular(F.dtype, F.hermitian)
    condition = frobenius(z) / math.sqrt(size) * norm()
    if condition > limit:
        raise singular(F.dtype, F.hermitian, condition)
