"""From a result to an attempt: when the operator is tested, and how the error is measured."""

import math
from typing import NamedTuple

import numpy as np

from oplowrank.checks.audit import PROBES
from oplowrank.checks.certificate import TEST_PRODUCTS, Bounds
from oplowrank.checks.driver import Attempt, Driver
from oplowrank.checks.norms import norm_from_below
from oplowrank.checks.witnesses import WITNESSES
from oplowrank.core.operator.base import LinearOperator
from oplowrank.lowrank.algorithms.operations import normalized, sample
from oplowrank.lowrank.algorithms.records import Approximation, Projection, TwoSamples
from oplowrank.lowrank.forms import Form
from oplowrank.lowrank.methods import Inputs, TwoStage
from oplowrank.lowrank.request import NEEDS_HERMITIAN, Request
from oplowrank.lowrank.results import LowRank
from oplowrank.lowrank.sampler import Sampler
from oplowrank.lowrank.wrappers import CachedColumns, Gram, InDouble, WithWitnesses
from oplowrank.numerics.dense import Array, ct, eps, frobenius, gaussian, norm2
from oplowrank.sketches._sketcher import Sketcher

# Products: to test the operator, to bound ‖A‖, to bound the error, and to estimate it.
_TEST_COLUMNS = 3
_TEST_PRODUCTS = _TEST_COLUMNS + TEST_PRODUCTS
_NORM_PRODUCTS, _CHECK_PRODUCTS, _ESTIMATE_PRODUCTS = 2, 20, 8

_PATIENCE = 1.05  # the check gives up on a tolerance within this factor of its lower bound
_SHORTFALL = 1.2  # the error, over the lower bound that serves as an estimate of it
_LOOSE = 5  # the witnesses' bound over the error, beyond which more passes sharpen it
_NEAR_ROUNDING = 1000  # an error within so many times the rounding of a sum calls for the test
_DOT_ROUNDING = 10  # of an entry in the dot test, in units of eps
_NOISE_LEVEL = 30  # an error within so many times the allowance is put down to rounding and noise
_BEYOND_CACHE = 2**24  # the entries of an array whose product with a vector waits on memory
_FROM_MEMORY = 8  # vectors then take about twice as long as one


class Candidate(NamedTuple):
    """An approximation that can be cut to any rank."""

    form: Form
    norm: float  # a lower bound on ‖A‖, if the result is to be certified
    tolerance: float  # infinite for a fixed rank
    is_projection: bool  # then its singular values are below those of A


class Assessor:
    """It owns the `driver`, and the `inputs` of the algorithms, whose products that counts."""

    def __init__(self, A: LinearOperator, request: Request, sketcher: Sketcher) -> None:
        self._request, self._sketcher, self._rng = request, sketcher, sketcher.rng
        # Passes are the cost of an array that is not in memory, so its check rides on the first.
        # That takes a sample whose singular values tell whether the witnesses' bound is loose.
        by_rank = request.tolerance is None
        two_stage = isinstance(request.method, TwoStage)
        witnessed = A.out_of_core and request.certify and by_rank and two_stage
        self.driver = Driver(
            A,
            self._rng,
            request.budget,
            _reserve(request) + WITNESSES * witnessed,
            advice=NEEDS_HERMITIAN if request.assumed_hermitian else None,
        )
        self._A, self.certificate = self.driver.A, self.driver.certificate
        self._norm = 0.0  # the best lower bound on ‖A‖ that products have shown

        in_double = InDouble(self._A)
        self._witnessed = WithWitnesses(in_double, A.dtype, self._rng) if witnessed else None
        self._operand = CachedColumns(self._witnessed or in_double, A.dtype)
        sampled, raw = (B.H if request.by_rows else B for B in (self._operand, self._A))
        AhA = Gram(raw) if request.cheap_products and A.trusted_adjoint else None
        self.inputs = Inputs(sampled, sketcher, request.least_rank, request.power_iters, AhA)

        # Without a check, no test may spoil a single pass or the sparing of entries.
        frugal = not request.certify and (request.sparing or request.method.one_pass)
        trusted = self._A.trusted_adjoint
        wanted = request.assumed_hermitian or not frugal
        self._test_is_due = wanted and not (trusted and A.out_of_core)
        # With a trusted adjoint it can find only rounding, which a fixed rank seldom comes near.
        self._test_waits = self._test_is_due and trusted and by_rank and request.budget is None

    @property
    def products(self) -> int:
        return self._A.products

    # The test of the operator

    def begin(self, least_price: int, price: int) -> None:
        """Refuse a budget under the `least_price`. Test A, but leave the `price` of a result."""
        budget = self.driver.budget
        budget.require(least_price + _TEST_PRODUCTS * self._test_is_due)
        if self._test_is_due and not self._test_waits:
            self._test(spare=budget.spare - price - _TEST_PRODUCTS)

    def _test_if_near_rounding(self, error: float, norm: float) -> None:
        """Take the test that has waited, if the error may be so small."""
        rounding = math.sqrt(max(self._A.shape)) * eps(self._A.dtype) * norm
        if self._test_waits and not self.certificate.tested and error <= _NEAR_ROUNDING * rounding:
            self._test(spare=PROBES)

    def _test(self, spare: float) -> None:
        rtol, atol = self._request.tolerance or (1.0, 0.0)
        Omega = gaussian(self._rng, self._A.shape[1], _TEST_COLUMNS, self._A.dtype)
        Y = self._operand @ Omega
        self.certificate.test(Omega, Y, lambda size: max(rtol * size, atol), spare=spare, atol=atol)

    def _test_if_samples_disagree(self, found: TwoSamples, spare: float) -> None:
        """The dot test on samples that are there already: Ψᴴ (AΩ) = (AᴴΨ)ᴴ Ω."""
        first, second = ct(ct(found.Q) @ found.Psi) @ found.R, ct(found.Z) @ found.Omega
        # Where a sparse Ψ misses all of the sample, both sides are zero but for rounding.
        rounding = _DOT_ROUNDING * eps(found.R.dtype) * math.sqrt(math.prod(found.Psi.shape))
        allowed = math.sqrt(eps(self._A.dtype)) * frobenius(first) + rounding * frobenius(found.R)
        if frobenius(first - second) > allowed:
            if spare < _TEST_PRODUCTS:
                raise ValueError("the adjoint is wrong, or the products are noisy: check rmatmat")
            self._test(spare=0)

    # From samples to a candidate, and from that to an attempt

    def candidate(self, sampler: Sampler) -> Candidate:
        request, is_projection = self._request, isinstance(sampler.found, Projection)
        if isinstance(sampler.found, TwoSamples) and not self.certificate.tested:
            self._test_if_samples_disagree(sampler.found, sampler.spare)
        approximation = sampler.approximate()
        form = request.form(approximation, self._operand, self._A.dtype)
        norm = form.value(0)
        if request.certify and request.tolerance and not is_projection:  # its values can overshoot
            norm = self._norm_by_leading_vector(approximation)
        return Candidate(form, norm, request.tolerance_at(norm), is_projection)

    def _norm_by_leading_vector(self, found: Approximation) -> float:
        if len(found.V):
            return self.norm_from(found.V @ found.X[:, :1])
        return self.norm_from(found.Q @ found.W[:, :1], adjoint=True)

    def norm_from(self, direction: Array, adjoint: bool = False) -> float:
        """A lower bound on ‖A‖, from a guess at its leading right, or left, singular vector."""
        A = self._A.H if adjoint else self._A
        self._norm = max(self._norm, norm_from_below(A, direction.astype(A.dtype), _NORM_PRODUCTS))
        return self._norm

    def attempt(self, candidate: Candidate, k: int) -> Attempt[LowRank]:
        """The result of rank k."""
        form, norm, _, is_projection = candidate
        known = form.value(k) if is_projection else 0.0
        enough = _LOOSE * form.error(k) if self._witnessed else 0.0
        return self.measure(form.result(k), norm, known, enough)

    def measure(
        self, F: LowRank, norm: float, known: float = 0.0, enough: float = 0.0
    ) -> Attempt[LowRank]:
        """With bounds on its error, or with an estimate of it, or for a fixed rank with neither.

        The error is `known` to be at least so much. The witnesses' bound stands if within `enough`.
        """
        request, tolerance = self._request, self._request.tolerance_at(norm)
        self._test_if_near_rounding(known, norm)
        if request.certify:
            lower, upper = self._bounds(F, norm, tolerance, enough)
        else:
            lower = upper = self._estimate(F) if request.tolerance else known
        reachable = tolerance >= self.certificate.allowance(norm)
        name = f"rank {F.rank}"
        return Attempt(F, name, upper, request.certify, tolerance, norm, reachable, lower=lower)

    def _bounds(self, F: LowRank, norm: float, tolerance: float, enough: float) -> Bounds:
        certificate, witnesses = self.certificate, self._witnessed and self._witnessed.witnesses
        enough = math.inf if self._request.method.one_pass else enough
        if witnesses and (bounds := certificate.bounds_by_witnesses(F, norm, witnesses, enough)):
            return bounds
        large = self._request.budget is None and math.prod(F.shape) > _BEYOND_CACHE
        width = _FROM_MEMORY if large and isinstance(self._A.stored(), np.ndarray) else 1
        return certificate.bounds(F, norm, tolerance, patience=_PATIENCE, width=width)

    def _estimate(self, F: LowRank) -> float:
        """A guess at the error, from one more sketch if the entries are to be spared."""
        n = F.shape[1]
        if self._request.sparing:
            self._sketcher.scattered = True  # neighbours of the columns that were read prove little
            S = self._sketcher.another(n, _ESTIMATE_PRODUCTS)
            S, Y = normalized(S, sample(self._operand, S))
            return norm2(Y - sample(F, S)) / math.sqrt(_ESTIMATE_PRODUCTS)
        start = gaussian(self._rng, n, 2, F.dtype)
        return _SHORTFALL * norm_from_below(self._A - F, start, _ESTIMATE_PRODUCTS // 2)

    # Failure

    def is_at_noise_level(self, attempt: Attempt[LowRank]) -> bool:
        return attempt.error < _NOISE_LEVEL * self.certificate.allowance(attempt.norm)

    def cause(self, best: Attempt[LowRank], sampler: Sampler | None = None) -> str:
        """Why the tolerance was missed."""
        k = best.result.rank
        if not self.is_at_noise_level(best):
            if self._request.rank == k != min(self._A.shape):
                return f"rank={k} is a cap: raise rank, or loosen rtol"
            if sampler and (sampler.shortage or not sampler.can_finish):
                return f"{sampler.shortage or self.driver.budget.spent}, or loosen rtol"
        stable = sampler and isinstance(sampler.found, Projection)
        advice = "loosen rtol" if stable else "loosen rtol, or use method='krylov'"
        rounding = f"of rounding and noise in the {self._A.dtype} products: {advice}"
        return self.certificate.cause(best.error) or rounding


def _reserve(request: Request) -> int:
    """The products that sampling has to leave for measuring a result."""
    norms = 2 * _NORM_PRODUCTS  # a candidate may be set aside for one with more samples
    if request.certify:
        return norms + _CHECK_PRODUCTS
    return norms + (_ESTIMATE_PRODUCTS if request.tolerance else 0)
