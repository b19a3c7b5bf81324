"""What the two factorizations of an HSS matrix have in common."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from oplowrank.core.errors import NotPositiveDefiniteError, SingularError, warn_of_accuracy
from oplowrank.core.operator.base import LinearOperator
from oplowrank.core.validation import as_finite
from oplowrank.hierarchical.hss import accuracy
from oplowrank.numerics.dense import Array, DType, double, eps, frobenius, gaussian

_NOISE = 32 * eps(np.dtype(float))  # that compressing and factoring leave, relative to ‖H‖
_CLEARLY_REGULAR = 1e-4  # of the limit: a rough condition number below this needs no second solve


class SlogdetResult(NamedTuple):
    sign: Any
    logabsdet: np.float64


class Factor(LinearOperator):
    """The inverse of an HSS matrix H, as `HSS.factor` returns it.

    `solve`, `slogdet`, `diagonal` and `sqrt` give an `AccuracyWarning` if the error of the
    compression may leave them no right digit. Products, which is how a solver uses `M`, never do.
    """

    trusted_products = True
    _origin = accuracy.Origin()  # that of H: exact, unless `HSS.factor` or a file says otherwise

    @property
    def nbytes(self) -> int:
        """The bytes stored."""
        raise NotImplementedError

    def solve(self, b: ArrayLike) -> Array:
        """H⁻¹ b, shaped as b. To solve with the original operator, pass this as `M` to a solver."""
        x = self._multiply(as_finite(b, "b"))
        self._warn_if_inaccurate("The solution")
        return x

    def slogdet(self) -> SlogdetResult:
        """The sign and the logarithm of the determinant of H (not of H⁻¹), as NumPy gives them."""
        result = self._slogdet()
        limit = accuracy.logdet_limit(self._sensitivity, float(result.logabsdet), self.shape[0])
        self._warn_if_inaccurate("The determinant", limit)
        return result

    def diagonal(self) -> Array:
        """The diagonal of H⁻¹, in time linear in n."""
        self._warn_if_inaccurate("The diagonal of the inverse")
        return self._inverse_diagonal()

    def sqrt(self) -> LinearOperator:
        """An n x n operator W with W Wᴴ = H. It turns white noise into noise of covariance H."""
        W = self._square_root()
        self._warn_if_inaccurate("In the directions of least variance, the square root")
        return W

    # What each factorization provides

    def _slogdet(self) -> SlogdetResult:
        raise NotImplementedError

    def _inverse_diagonal(self) -> Array:
        raise NotImplementedError

    def _matrix_norm(self) -> float:
        """A cheap estimate of ‖H‖₂."""
        raise NotImplementedError

    def _square_root(self) -> LinearOperator:
        if not self.hermitian:
            fault = (
                "not known to be Hermitian. If the operator is, declare hermitian=True before "
                "compressing it"
            )
        elif reason := self._inaccuracy():
            fault = f"indefinite, though the operator may be definite. {reason}"
        else:
            fault = (
                "indefinite. If the operator is definite, then the compression error exceeds its "
                "smallest eigenvalue: lower rtol, or add to the diagonal with H.shift(mu)"
            )
        raise NotPositiveDefiniteError(
            f"sqrt() needs a Hermitian positive definite matrix, and this one is {fault}"
        )

    # Accuracy

    @cached_property
    def _sensitivity(self) -> accuracy.Sensitivity:
        error = self._origin.error
        if error is None:
            error = accuracy.assumed_error(self._norm, self.dtype)
        return accuracy.sensitivity(self, error)

    @cached_property
    def _norm(self) -> float:
        return self._matrix_norm()

    def _inaccuracy(self, limit: float = math.inf) -> str | None:
        return accuracy.inaccuracy(
            self._sensitivity, limit, self._origin, lambda: self._norm, self.dtype
        )

    def _warn_if_inaccurate(self, what: str, limit: float = math.inf) -> None:
        if reason := self._inaccuracy(limit):
            warn_of_accuracy(f"{what} may have no right digit. {reason}")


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
        if growth < _CLEARLY_REGULAR * limit:
            return
        z = F._apply(y * (math.sqrt(size) / frobenius(y)), adjoint=True)
    if not np.isfinite(z).all():
        raise singular(F.dtype, F.hermitian)
    condition = frobenius(z) / math.sqrt(size) * norm()
    if condition > limit:
        raise singular(F.dtype, F.hermitian, condition)
