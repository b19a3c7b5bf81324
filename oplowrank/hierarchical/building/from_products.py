"""Attempts from products: sample, build, and tighten the thresholds for as long as that helps."""

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import chain
from typing import Generic, TypeVar

import numpy as np

from oplowrank.checks.accuracy import Origin
from oplowrank.checks.certificate import TEST_PRODUCTS
from oplowrank.checks.driver import Attempt, Driver
from oplowrank.checks.norms import norm_from_below, norm_from_sample
from oplowrank.core.errors import ToleranceError
from oplowrank.core.operator.base import LinearOperator
from oplowrank.core.validation import as_rtol
from oplowrank.hierarchical.building.drafts import Drafts, first_that_serves
from oplowrank.hierarchical.building.sample_budget import SampleBudget
from oplowrank.hierarchical.building.sampling import Sampler
from oplowrank.hierarchical.building.sketching import UnfitSketch, suits_the_leaves
from oplowrank.hierarchical.building.thresholds import RankRule
from oplowrank.hierarchical.goal import Goal
from oplowrank.hierarchical.matrix import Hierarchical
from oplowrank.hierarchical.trees.batches import blockwise
from oplowrank.hierarchical.trees.stacks import Stack
from oplowrank.hierarchical.trees.tree import Tree
from oplowrank.numerics.dense import eps, frobenius, gaussian
from oplowrank.sketches._sketcher import Sketcher

logger = logging.getLogger(__name__)

H = TypeVar("H", bound=Hierarchical)

_NORM_PRODUCTS = 4  # for a lower bound on the norm
_CHECK_PRODUCTS = 24  # kept back for the check
_SURVEY_PRODUCTS = _NORM_PRODUCTS + TEST_PRODUCTS
_TEST_COLUMNS = 16  # of the samples, by which the operator is tested
_PATIENCE = 1.2  # the check gives up on a tolerance within this factor of its lower bound
_EXACT = 8  # noise, in units of eps, up to which a copy of the matrix can stand in for it
_NOISE_PEAK, _ROUNDING_PEAK = 3, 2  # a singular value that each can cause, over its mean size

_ATTEMPTS = 4  # the most builds that are checked
_AIM, _MOST_TIGHTENING = 0.4, 1e-3  # of the tolerance, for the next attempt; and its limit
_MORE_SAMPLES = 1.4  # for a further attempt that has to amplify noise less
_OUT_OF_REACH = 50  # an error, over the tolerance, that more samples do not mend if noise caused it

_RESIDUAL_COLUMNS = 4  # of the samples, which estimate the error where there is no check
_OVERFIT = 3  # H was fitted to those samples, so they show less than its whole error


@dataclass
class Method(Generic[H]):
    """What a format adds to the attempts. Samples are counted for one side."""

    name: str
    # A matrix from all samples so far and any more that it asks for, and whether it got too few.
    build: Callable[[Sampler, SampleBudget, RankRule], tuple[H, bool]]
    rule: RankRule  # without its tolerance yet
    least_samples: int  # for the leaves
    first_samples: int
    most_samples: int  # by default
    more_samples: float  # the factor for each further attempt, which also uses all earlier ones
    copies: float  # peak memory, over the size of the samples Y
    no_structure: str  # what to do about an operator that has none


def from_products(
    A: LinearOperator,
    method: Method[H],
    tree: Tree,
    goal: Goal,
    sketcher: Sketcher,
    *,
    certify: bool,
    budget: int | None,
    drafts: Drafts | None = None,
) -> H:
    reserve = _CHECK_PRODUCTS if certify else 0 if sketcher.is_gaussian else _NORM_PRODUCTS
    if budget is None:
        budget = method.most_samples * (1 if A.hermitian else 2) + _SURVEY_PRODUCTS + reserve
    driver = Driver(A, sketcher.rng, budget, reserve, full_rank=True)
    builder = _Builder(driver, method, tree, goal, sketcher)
    attempts = builder.attempts() if certify else builder.unchecked()
    return driver.run(chain(builder.draft(drafts), attempts) if drafts else attempts, builder.cause)


def _largest_rms(X: Stack) -> float:
    """About the largest root mean square of the entries of a leaf."""
    squares = blockwise(lambda X: np.einsum("nij,nij->n", X, X.conj()).real[:, None, None], X)
    return math.sqrt(squares.data.max() / (X.rows[0] * X.cols[0]))


class _Builder(Generic[H]):
    """Makes matrices from the samples, under a rule for the ranks that it tightens."""

    def __init__(
        self, driver: Driver, method: Method[H], tree: Tree, goal: Goal, sketcher: Sketcher
    ) -> None:
        self.A, self.budget, self.certificate = driver.A, driver.budget, driver.certificate
        self.tree, self.goal, self.rng = tree, goal, driver.rng
        self.sampler = Sampler(tree, sketcher, self.A.hermitian)
        self.sample_budget = SampleBudget(self.A, self.sampler, self.budget, method.copies)
        self.method, self.rule, self.least_width = method, method.rule, method.least_samples
        self.short_of_samples = False  # in the last build
        self._draw_first_samples(sketcher)
        self._survey()

    def _draw_first_samples(self, sketcher: Sketcher) -> None:
        m = self.tree.leaf_rows
        self.budget.reserve += _SURVEY_PRODUCTS
        self.budget.require(
            min(self.sampler.sides * self.least_width, self.tree.n),
            otherwise=f"lower leaf_size, which gives leaves of {m} rows",
        )
        width = self.method.first_samples
        if self.sampler.structured and not suits_the_leaves(sketcher, self.tree, width):
            logger.info("the sketch has dependent rows in a leaf: sampling by Gaussian ones")
            self.sampler.switch_to_gaussian()
        self.sample_budget.grow(width)
        self.budget.reserve -= _SURVEY_PRODUCTS

    def _survey(self) -> None:
        """Find the norm and test the operator, which between them set the thresholds."""
        sampler, unit = self.sampler, eps(self.A.dtype)
        sides = sampler.first(_TEST_COLUMNS)
        Omega, Y = sides[0]
        source = self.sample_budget.source
        self.norm = self.goal.norm or norm_from_sample(source, Omega, Y, _NORM_PRODUCTS)
        self.tolerance = self.goal.tolerance(self.norm)
        spare = self.budget.left - TEST_PRODUCTS - self.budget.reserve // 2
        found = self.certificate.test(
            Omega, Y, lambda _: self.tolerance, adjoint=sides[-1], spare=spare, atol=self.goal.atol
        )
        exact = frobenius(found.noise) <= _EXACT * unit * found.size
        self.copy = self.sample_budget.copy if exact else None
        if not self.goal.fixed:
            measured = _largest_rms(self.tree.split(found.noise[:, None] / sampler.scale))
            rounding = unit * _largest_rms(self.tree.split(Y / sampler.scale))
            noise = max(_NOISE_PEAK * measured, _ROUNDING_PEAK * rounding)
            self.rule = self.rule._replace(tolerance=self.tolerance / sampler.scale, noise=noise)

    def draft(self, drafts: Drafts) -> Iterator[Attempt[H]]:
        """The one that serves, if any does. With a copy of A, a full build takes no products."""
        if self.copy is not None:
            return
        tolerance = min(self.tolerance, as_rtol(None, self.A.dtype) * self.norm)
        rule = self.rule._replace(tolerance=tolerance / self.sampler.scale)
        result = first_that_serves(
            lambda cap: self._build(rule._replace(cap=cap)), self.sampler, drafts.definite, self.rng
        )
        if result is None:
            return
        _, error = self.certificate.bounds(
            result, self.norm, math.inf, patience=_PATIENCE, most=drafts.check
        )
        attempt = self._attempt(result, error, certified=True, acceptable=True)
        yield replace(attempt, tolerance=math.inf)

    def attempts(self) -> Iterator[Attempt[H]]:
        sampler, sample_budget = self.sampler, self.sample_budget
        for _ in range(_ATTEMPTS):
            result = self._build(self.rule)
            _, error = self.certificate.bounds(
                result, self.norm, self.tolerance, patience=_PATIENCE, copy=self.copy
            )
            short_of_rank = self.goal.fixed and self.short_of_samples
            attempt = self._attempt(result, error, certified=True, acceptable=not short_of_rank)
            yield attempt

            blame_sketch = sampler.structured and error > self.tolerance
            if blame_sketch and sample_budget.start_over(self.least_width):
                continue
            noisy = self.rule.limited_by_noise() and error > _OUT_OF_REACH * self.tolerance
            spent = sample_budget.shortage or self.budget.left < _CHECK_PRODUCTS
            if attempt.stalled or noisy or spent:
                return
            self.rule = self.rule.tightened(max(_AIM * self.tolerance / error, _MOST_TIGHTENING))
            more = _MORE_SAMPLES if self.rule.limited_by_noise() else self.method.more_samples
            sample_budget.grow(int(more * sampler.width))

    def unchecked(self) -> Iterator[Attempt[H]]:
        """One attempt, which is taken to meet the tolerance unless that is known to be too low."""
        sampler, result = self.sampler, self._build(self.rule)
        if sampler.structured and self._is_plainly_wrong(result):
            self._start_over()
            result = self._build(self.rule)
        # Noise beyond rounding grows on the way up the tree, as the thresholds have to.
        rule = self.rule
        noise = rule.planned(rule.depth) if self.certificate.noise else rule.noise
        floor = max(self.certificate.allowance(self.norm), noise * sampler.scale)
        reachable = not self.short_of_samples and floor <= self.tolerance
        error = self._estimated_error(result)
        error = min(error, self.tolerance) if reachable else error
        yield self._attempt(result, error, certified=False, acceptable=reachable)

    def _attempt(self, result: H, error: float, certified: bool, acceptable: bool) -> Attempt[H]:
        result._recorded = Origin(error, self.norm)
        name = f"{self.method.name} with ranks up to {max(result.ranks)}"
        return Attempt(result, name, error, certified, self.tolerance, self.norm, acceptable)

    def _build(self, rule: RankRule) -> H:
        try:
            return self._build_once(rule)
        except UnfitSketch:
            self._start_over()
            return self._build_once(rule)

    def _build_once(self, rule: RankRule) -> H:
        result, self.short_of_samples = self.method.build(self.sampler, self.sample_budget, rule)
        return result

    def _start_over(self) -> None:
        if not self.sample_budget.start_over(self.least_width):
            raise ToleranceError(
                "the sketch does not suit this operator, and the budget leaves no room to start "
                "over: use sketch='gaussian', or raise max_products"
            ) from None

    def _is_plainly_wrong(self, result: H) -> bool:
        """Only Gaussian samples are sure to show their shortfall, so others get a rough test."""
        start = gaussian(self.rng, result.shape[0], 1, result.dtype)
        return norm_from_below(self.A - result, start, _NORM_PRODUCTS) > self.tolerance

    def _estimated_error(self, result: H) -> float:
        """About the Frobenius norm of A - H, from samples that are paid for."""
        residuals = [
            frobenius(Y - result._apply(Omega, adjoint=side == 1)) / frobenius(Omega)
            for side, (Omega, Y) in enumerate(self.sampler.first(_RESIDUAL_COLUMNS))
        ]
        estimate = _OVERFIT * math.sqrt(result.shape[0]) * max(residuals)
        return estimate + self.certificate.allowance(self.norm)

    def cause(self, best: Attempt[H]) -> str:
        if self.sample_budget.shortage:
            return (
                f"{self.sample_budget.shortage}, or loosen rtol. If the ranks do not level off, "
                f"{self.method.no_structure}"
            )
        if cause := self.goal.capping(best.result) or self.certificate.cause(best.tolerance):
            return cause
        if self.budget.left < _CHECK_PRODUCTS:
            return self.budget.spent
        return f"of rounding and noise in the {self.A.dtype} products: loosen rtol"
