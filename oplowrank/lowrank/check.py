"""What is known of the quality of the products, and how far a result is from the operator."""

import math

import numpy as np

from oplowrank.checks.audit import MISMATCH, audit, refuse_mismatch
from oplowrank.checks.norms import FAILURE, bracket, norm_from_below
from oplowrank.checks.witnesses import Witnesses
from oplowrank.core.operator.base import LinearOperator
from oplowrank.lowrank.request import Tolerance
from oplowrank.lowrank.sketched import TwoSided
from oplowrank.lowrank.source import Source
from oplowrank.numerics.dense import ct, eps, frobenius, gaussian, norm2

ROUNDING = 4  # the part of `.error`, in units of eps ‖A‖, that no product can resolve
AUDIT_PRODUCTS = 5
CHECK_PRODUCTS = 20
ESTIMATE_PRODUCTS = 8
_CLEAR = 4  # a value that is so many times the floor stands clear of it
_LONG_SUMS = 0.25  # the rounding of a sum of n terms, in units of eps √n
_BEYOND_CACHE = 2**24  # the entries of an array whose product with a vector waits on memory
_FROM_MEMORY = 8  # vectors then take about twice as long as one
NEEDS_HERMITIAN = (
    "An eigendecomposition needs a Hermitian operator, which a product of two such operators "
    "seldom is. For any other, use olr.svd"
)


def _waits_on_memory(A: LinearOperator) -> bool:
    return (
        A._is_matrix and math.prod(A.shape) > _BEYOND_CACHE and isinstance(A.stored(), np.ndarray)
    )


class Check:
    def __init__(self, source: Source, tolerance: Tolerance | None, assumed: bool) -> None:
        """With `assumed`, it was not the user who flagged the operator as Hermitian."""
        self.advice = NEEDS_HERMITIAN if assumed else None
        self.source, self.A, self.rng = source, source.counted, source.rng
        self.tolerance = tolerance
        self.noise = 0.0  # in a product, relative to the norm, if it is beyond rounding
        self.mismatch = 0.0  # of the adjoint
        self.audited = False
        self.checks = 0
        self.witnesses: Witnesses | None = None

    def audit(self, spare: float) -> None:
        """Measure the noise and test the adjoint, with `spare` more products if in doubt."""
        A, rtol, atol = self.A, *(self.tolerance or (1.0, 0.0))
        Omega = gaussian(self.rng, A.shape[1], AUDIT_PRODUCTS - 2, A.dtype)
        Y = self.source.times(Omega)
        found = audit(A, Omega, Y, self.rng, spare=int(min(spare, 4)), negligible=atol)
        refuse_mismatch(A, found, max(rtol * found.size, atol), self.advice)
        noise = frobenius(found.noise) / (found.size or 1.0)
        self.noise = noise if noise > 30 * eps(A.dtype) else 0.0
        # The transpose of a stored matrix is exact, so a slight mismatch is the rounding of sums.
        exact = A.stored() is not None and not A.hermitian and not found.certain
        self.mismatch, self.audited = 0.0 if exact else found.mismatch, True

    def is_suspect(self, found: TwoSided) -> bool:
        """The dot test on samples that are there already: Ψᴴ (AΩ) = (AᴴΨ)ᴴ Ω."""
        first, second = ct(ct(found.Q) @ found.Psi) @ found.R, ct(found.Z) @ found.Omega
        # Where a sparse Ψ misses all of the sample, both sides are zero but for rounding.
        rounding = 10 * eps(found.R.dtype) * math.sqrt(math.prod(found.Psi.shape))
        allowed = math.sqrt(eps(self.A.dtype)) * frobenius(first) + rounding * frobenius(found.R)
        return frobenius(first - second) > allowed

    def floor(self, norm: float) -> float:
        """The size of the singular values that cannot be told from rounding and noise."""
        return max(2 * eps(self.A.dtype), self.noise / 2) * norm + self.mismatch

    def least_value(self, norm: float) -> float:
        """The size under which further steps would only find more rounding and noise."""
        long_sums = _LONG_SUMS * math.sqrt(max(self.A.shape)) * eps(self.A.dtype)
        return max(_CLEAR * self.floor(norm), long_sums * norm)

    def unresolved(self, norm: float) -> float:
        """What `certify` adds to its bound, for the error that products cannot show."""
        return (ROUNDING * eps(self.A.dtype) + self.noise) * norm + MISMATCH * self.mismatch

    def certify(
        self,
        result: LinearOperator,
        norm: float,
        goal: float,
        products: float,
        enough: float,
        known: float,
    ) -> tuple[float, float]:
        """Bounds on the error, below and above. All of a compression's fail with FAILURE in all.

        The witnesses' bound stands if it is within `enough`, or at rounding. The error is `known`
        to be at least so much.
        """
        self.checks += 1
        failure = FAILURE / (self.checks * (self.checks + 1))
        if self.witnesses and self.witnesses.image is not None:
            failure /= 3  # they also choose between two results, and the check below may follow
            lower, upper = self.witnesses.bracket(result, failure)
            if upper <= max(enough, 30 * self.unresolved(norm)):
                return lower, upper + self.unresolved(max(norm, lower))
        lower, upper = bracket(
            self.A - result,
            self.rng,
            goal=goal - self.unresolved(norm),
            failure=failure,
            max_products=products,
            patience=1.05,
            width=_FROM_MEMORY if products == math.inf and _waits_on_memory(self.A) else 1,
            known=known,
        )
        return lower, upper + self.unresolved(max(norm, lower))

    def estimate(self, result: LinearOperator, sparing: bool) -> float:
        """A guess at the error, from one more sketch if the entries are to be spared."""
        A = self.source
        if sparing:
            A.sketcher.scattered = True  # the neighbours of the columns that were read prove little
            Y, S = A.normalized_sample(A.sketcher.another(A.n, ESTIMATE_PRODUCTS))
            return norm2(Y - result._sample(S)) / math.sqrt(ESTIMATE_PRODUCTS)
        start = gaussian(self.rng, A.n, 2, self.A.dtype)
        return 1.2 * norm_from_below(self.A - result, start, ESTIMATE_PRODUCTS // 2)

    def norm(self, direction: np.ndarray, adjoint: bool) -> float:
        """A lower bound on ‖A‖, for two products, from a guess at a leading singular vector."""
        return norm_from_below(self.A.H if adjoint else self.A, direction.astype(self.A.dtype), 2)
