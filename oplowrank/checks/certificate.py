"""How `.error` comes about, for every compression: test the operator, bound the difference from it,
and allow for what products cannot show.
"""

import math
from collections.abc import Callable
from itertools import islice
from typing import NamedTuple

import numpy as np

from oplowrank.checks.audit import MISMATCH, PROBES, Audit, audit, refuse_mismatch
from oplowrank.checks.budget import Budget
from oplowrank.checks.norms import FAILURE, SHARP, bracket, brackets
from oplowrank.checks.witnesses import Witnesses
from oplowrank.core.operator.base import LinearOperator
from oplowrank.core.operator.precision import hidden_rounding
from oplowrank.numerics.dense import Array, eps, frobenius, gaussian

ROUNDING = 4  # the part of `.error`, in units of eps ‖A‖, that no product can resolve
TEST_PRODUCTS = 2  # that `Certificate.test` takes beyond its sample, unless it is in doubt
_NOISY = 30  # noise, in units of eps, that is no longer put down to rounding
_FLOOR = 2  # singular values below so many eps ‖A‖, or half of the noise, are not those of A
_CLEAR = 4  # a singular value of so many times that floor stands clear of it
_LONG_SUMS = 0.25  # the rounding of a sum of n terms, in units of eps √n
_NEARLY_EXACT = 30  # a bound within so many times the allowance is not worth sharpening
_BLAME = 8  # a mismatch over an eighth of the tolerance takes up half of it

# Where a product costs the same at any width: the widest block, the fewest blocks that the budget
# is to allow, the most steps, and how near to a tolerance the lower bound must be to rule it out.
WIDE_BLOCK, _WIDE_BLOCKS, _WIDE_STEPS, _WIDE_PATIENCE = 32, 6, 20, 1.2
WIDE_TEST = 2 * PROBES + TEST_PRODUCTS  # the most products for testing the operator then


class Bounds(NamedTuple):
    """On the norm of an error. The upper one is wrong only with the probability of failure."""

    lower: float
    upper: float


class Certificate:
    """The checks of one compression of A, which share a probability FAILURE that any is wrong.

    A caller that has itself flagged A as Hermitian gives the `advice` for when it is not.
    A `full_rank` approximation can fit the noise of its samples in all directions at once.
    """

    def __init__(
        self,
        A: LinearOperator,
        budget: Budget,
        rng: np.random.Generator,
        *,
        advice: str | None = None,
        full_rank: bool = False,
    ) -> None:
        self.A, self.budget, self.rng = A, budget, rng
        self._advice, self._full_rank = advice, full_rank
        self.tested = False
        self.noise = 0.0  # in a product, over its size, if it is beyond rounding
        self.mismatch = 0.0  # of the adjoint
        self._size = 0.0  # the Frobenius norm of A
        self._checks = 0

    # The test of the operator

    def test(
        self,
        Omega: Array,
        Y: Array,
        tolerance: Callable[[float], float],
        *,
        adjoint: tuple[Array, Array] | None = None,
        spare: float = PROBES,
        atol: float = 0,
    ) -> Audit:
        """Measure the noise and test the adjoint by the sample Y = AΩ, as `audit` does.

        Raises if the adjoint is too far off for the `tolerance` at the Frobenius norm of A.
        """
        A, probes = self.A, int(min(spare, PROBES))
        found = audit(A, Omega, Y, self.rng, adjoint=adjoint, spare=probes, negligible=atol)
        self.refuse_mismatch(found, tolerance(found.size))
        noise = frobenius(found.noise) / (found.size or 1.0)
        self.noise = noise if noise > _NOISY * eps(A.dtype) else 0.0
        # The transpose of a stored matrix is exact, so a slight mismatch is the rounding of sums.
        exact = not (found.certain or A.hermitian) and A.trusted_adjoint
        self.mismatch, self._size, self.tested = 0.0 if exact else found.mismatch, found.size, True
        return found

    def refuse_mismatch(self, found: Audit, tolerance: float) -> None:
        refuse_mismatch(self.A, found, tolerance, self._advice)

    def floor(self, norm: float) -> float:
        """The size of the singular values that cannot be told from rounding and noise."""
        return max(_FLOOR * eps(self.A.dtype), self.noise / 2) * norm + self.mismatch

    def resolution(self, norm: float) -> float:
        """The size under which further steps would only find more rounding and noise."""
        long_sums = _LONG_SUMS * math.sqrt(max(self.A.shape)) * eps(self.A.dtype)
        return max(_CLEAR * self.floor(norm), long_sums * norm)

    def allowance(self, norm: float) -> float:
        """What every bound includes for the error that products cannot show."""
        noise = 0.0 if self._full_rank else self.noise
        return (ROUNDING * eps(self.A.dtype) + noise) * norm + MISMATCH * self.mismatch

    def cause(self, tolerance: float) -> str | None:
        """What beyond plain rounding the test has found that keeps an error above `tolerance`."""
        if cause := hidden_rounding(self.A):
            return cause
        if _BLAME * self.mismatch > tolerance:
            return "the adjoint's products do not quite match the operator's: loosen rtol"
        if self.noise:
            return "the products are noisy: tighten the operator's inner solver, or loosen rtol"
        return None

    # Three ways to bound ‖A - F‖, for an A whose norm is about `norm`

    def bounds(
        self,
        F: LinearOperator,
        norm: float,
        tolerance: float,
        *,
        patience: float,
        width: int = 1,
        copy: LinearOperator | None = None,
        most: float = math.inf,
    ) -> Bounds:
        """By the fewest products, and at `most` so many: see `bracket`. An exact `copy` of A serves
        for none at all.
        """
        # An inexact solver can hide some of the error from the check, about as much as its noise.
        hidden = self.noise * self._size if self._full_rank else 0.0
        allowed = tolerance - self.allowance(norm)
        lower, upper = bracket(
            (self.A if copy is None else copy) - F,
            self.rng,
            goal=max(allowed - hidden, allowed / 2) if hidden else allowed,
            failure=self._share_of_failure(),
            max_products=min(self.budget.left, most) if copy is None else math.inf,
            patience=patience,
            width=width,
        )
        return Bounds(lower, upper + min(hidden, upper) + self.allowance(max(norm, lower)))

    def bounds_in_few_calls(
        self, F: LinearOperator, norm: float, tolerance: Callable[[float], float], atol: float
    ) -> Bounds:
        """By wide blocks, and only until they meet the `tolerance` at a given error or plainly
        cannot. The first needs no adjoint, so only a second has the operator tested.
        """
        A, budget = self.A, self.budget
        width = int(min(WIDE_BLOCK, max(2, budget.left / _WIDE_BLOCKS)))
        for lower, upper in islice(
            brackets(A - F, width, self._share_of_failure(), self.rng), 1 + _WIDE_STEPS
        ):
            allowed = tolerance(upper + self.allowance(norm)) - self.allowance(norm)
            ruled_out = allowed == math.inf or _WIDE_PATIENCE * lower > allowed
            if upper <= allowed < math.inf or (upper <= SHARP * lower and ruled_out):
                break
            if width + WIDE_TEST * (not self.tested) > budget.left:
                break
            if not self.tested:
                Omega = gaussian(self.rng, A.shape[1], PROBES, A.dtype)
                self.test(Omega, A._apply(Omega), lambda _: tolerance(0), atol=atol)
        return Bounds(lower, upper + self.allowance(norm))

    def bounds_by_witnesses(
        self, F: LinearOperator, norm: float, witnesses: Witnesses, enough: float
    ) -> Bounds | None:
        """By no product. None if the bound is neither within `enough` nor near the allowance."""
        # Half of the share, because the witnesses may also have chosen between two results.
        lower, upper = witnesses.bracket(F, self._share_of_failure() / 2)
        if upper > max(enough, _NEARLY_EXACT * self.allowance(norm)):
            return None
        return Bounds(lower, upper + self.allowance(max(norm, lower)))

    def _share_of_failure(self) -> float:
        """For the next check. The shares 1/2, 1/6, 1/12, ... add up to one."""
        self._checks += 1
        return FAILURE / (self._checks * (self._checks + 1))
