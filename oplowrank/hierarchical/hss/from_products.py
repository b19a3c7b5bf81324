"""Compression from products: sample, build, check, and tighten until the check passes."""

import math

import numpy as np

from oplowrank.checks.audit import MISMATCH, audit, refuse_mismatch
from oplowrank.checks.norms import FAILURE, norm_from_above, norm_from_below
from oplowrank.core.adapters.convert import counted
from oplowrank.core.errors import ToleranceError
from oplowrank.core.operator.base import LinearOperator
from oplowrank.core.operator.precision import hidden_rounding
from oplowrank.core.progress import show_status
from oplowrank.hierarchical.hss.accuracy import Origin
from oplowrank.hierarchical.hss.levels import build
from oplowrank.hierarchical.hss.matrix import HSS
from oplowrank.hierarchical.hss.ranks import Goal, RankRule, oversampling
from oplowrank.hierarchical.hss.sampling import Sampler, UnfitSketch
from oplowrank.hierarchical.hss.verdict import ATTEMPTS, ROUNDING, logger, missed
from oplowrank.hierarchical.trees.batches import blockwise
from oplowrank.hierarchical.trees.stacks import Stack
from oplowrank.hierarchical.trees.tree import Tree
from oplowrank.numerics.dense import eps, frobenius, gaussian
from oplowrank.sketches._supply import Supply

_NORM_PRODUCTS = 4
_SURVEY_PRODUCTS = _NORM_PRODUCTS + 2
_CHECK_PRODUCTS = 24
_RESIDUAL_COLUMNS = 4  # of the samples, which estimate the error where there is no check
_OVERFIT = 3  # H was fitted to those samples, so they show less than its whole error


def from_products(
    A: LinearOperator, tree: Tree, goal: Goal, supply: Supply, *, certify: bool, budget: int | None
) -> HSS:
    n = tree.n
    reserve = _CHECK_PRODUCTS if certify else 0 if supply.is_gaussian else _NORM_PRODUCTS
    if budget is None:
        samples = max(min(max(2**26 // n, 512), 2048), 2 * tree.leaf_rows)
        samples = max(samples, 4 * goal.cap + 64) if goal.capped else samples
        budget = (1 if A.hermitian else 2) * samples + _SURVEY_PRODUCTS + reserve
    sampler = Sampler(counted(A), tree, supply, budget, reserve)

    rule = RankRule(tree.depth, goal.cap, None if goal.fixed else 0.0)
    _draw_first_samples(sampler, rule)
    job = _Compression(sampler, rule, goal)
    return job.certified() if certify else job.unchecked()


def _draw_first_samples(sampler: Sampler, rule: RankRule) -> None:
    m, n = sampler.tree.leaf_rows, sampler.tree.n
    least = min(sampler.sides * (m + oversampling(m)), n) + _SURVEY_PRODUCTS + sampler.reserve
    if sampler.budget < least:
        raise ToleranceError(
            f"max_products={sampler.budget} is too small a budget to start: leaves of {m} rows "
            f"take at least {least} products. Raise max_products, or lower leaf_size"
        )
    width = m + rule.first_guess(m) + oversampling(m)
    sampler.try_sketch(width)
    sampler.reserve += _SURVEY_PRODUCTS
    sampler.grow(width)
    sampler.reserve -= _SURVEY_PRODUCTS


def _loudest(X: Stack) -> float:
    """About the largest root mean square of the entries of a leaf."""
    squares = blockwise(lambda X: np.einsum("nij,nij->n", X, X.conj()).real[:, None, None], X)
    return math.sqrt(squares.data.max() / (X.rows[0] * X.cols[0]))


class _Compression:
    """One call of `hss`, from its first samples on."""

    def __init__(self, sampler: Sampler, rule: RankRule, goal: Goal) -> None:
        A, tree = sampler.A, sampler.tree
        sides = sampler.first(16)
        Omega, Y = sides[0]
        start = (Y[:, :1] / sampler.scale).astype(A.dtype)
        self.norm = norm_from_below(sampler.source.H, start, _NORM_PRODUCTS)
        self.tolerance = goal.tolerance(self.norm)
        spare = sampler.budget - A.products - 2 - sampler.reserve // 2
        found = audit(
            A, Omega, Y, sampler.rng, adjoint=sides[-1], spare=spare, negligible=goal.atol
        )
        refuse_mismatch(A, found, self.tolerance)

        self.sampler, self.mismatch = sampler, found.mismatch
        noise = frobenius(found.noise)
        self.noise = noise if noise > 30 * eps(A.dtype) * found.size else 0.0  # beyond rounding
        self.unresolved = ROUNDING * eps(A.dtype) * self.norm + MISMATCH * found.mismatch
        # A copy that was read entry by entry from an exact operator can stand in for it.
        self.exact_copy = sampler.source is not A and noise <= 8 * eps(A.dtype) * found.size

        if not goal.fixed:
            # The largest singular value that noise, or rounding, gives a leaf's samples.
            floor = max(
                3 * _loudest(tree.split(found.noise[:, None] / sampler.scale)),
                2 * eps(A.dtype) * _loudest(sampler.kept[0][0].image),
            )
            rule = rule._replace(tolerance=self.tolerance / sampler.scale, noise=floor)
        self.rule = rule

    def _build(self) -> HSS:
        try:
            return build(self.sampler, self.rule)
        except UnfitSketch:
            self._start_over()
            return build(self.sampler, self.rule)

    def _start_over(self) -> None:
        if not self.sampler.start_over():
            raise ToleranceError(
                "the sketch does not suit this operator, and the budget leaves no room to start "
                "over: use sketch='gaussian', or raise max_products"
            ) from None

    def _is_plainly_wrong(self, H: HSS) -> bool:
        """Only Gaussian samples are sure to show their own shortfall, so others get a glance."""
        A = self.sampler.A
        start = gaussian(self.sampler.rng, A.shape[0], 1, A.dtype)
        return norm_from_below(A - H, start, _NORM_PRODUCTS) > self.tolerance

    def _estimated_error(self, H: HSS) -> float:
        """About the Frobenius norm of A - H, from samples that are paid for."""
        residuals = [
            frobenius(Y - H._apply(Omega, adjoint=side == 1)) / frobenius(Omega)
            for side, (Omega, Y) in enumerate(self.sampler.first(_RESIDUAL_COLUMNS))
        ]
        estimate = _OVERFIT * math.sqrt(H.shape[0]) * max(residuals)
        return min(estimate + self.unresolved, self.tolerance)

    def unchecked(self) -> HSS:
        H = self._build()
        if self.sampler.structured and self._is_plainly_wrong(H):
            self._start_over()
            H = self._build()
        H.products = self.sampler.A.products
        H._recorded = Origin(self._estimated_error(H), self.norm)
        floor = max(self.unresolved, self.rule.noise * self.sampler.scale)
        if self.sampler.starved or self.tolerance < floor:
            raise ToleranceError(f"the tolerance is out of reach, because {self._cause(H)}", H)
        return H

    def certified(self) -> HSS:
        sampler, best, least = self.sampler, None, math.inf
        for _ in range(ATTEMPTS):
            H = self._build()
            H.error = error = self._check(H)
            H._recorded = Origin(error, self.norm)
            logger.debug("ranks %s: error <= %.2e of %.2e", H.ranks, error, self.tolerance)
            show_status("error <= %.1e", error)
            progress = error < least / 1.5
            if best is None or error < least:
                best, least = H, error
            if error > self.tolerance and sampler.structured and sampler.start_over():
                continue
            if (
                error <= self.tolerance
                or not progress
                or sampler.shortage
                or (self.rule.limited_by_noise() and error > 50 * self.tolerance)
                or sampler.budget - sampler.A.products < _CHECK_PRODUCTS
            ):
                break
            self.rule = self.rule.tightened(max(0.4 * self.tolerance / error, 1e-3))
            sampler.grow(sampler.width * 7 // 5)  # all samples so far are used again

        assert best is not None
        best.products = sampler.A.products
        if least > self.tolerance or (self.rule.tolerance is None and sampler.starved):
            raise missed(best, least, self.tolerance, self.norm, self._cause(best))
        return best

    def _check(self, H: HSS) -> float:
        sampler = self.sampler
        A = sampler.source if self.exact_copy else sampler.A
        allowed = self.tolerance - self.unresolved
        bound = norm_from_above(
            A - H,
            sampler.rng,
            goal=max(allowed - self.noise, allowed / 2),
            failure=FAILURE / ATTEMPTS,
            width=1,
            max_products=math.inf if self.exact_copy else sampler.budget - sampler.A.products,
        )
        # An inexact solver can hide some of the error from the check, about as much as its noise.
        return bound + min(self.noise, bound) + self.unresolved

    def _cause(self, H: HSS) -> str:
        sampler, dtype = self.sampler, H.dtype
        if sampler.shortage:
            return (
                f"{sampler.shortage}, or loosen rtol. If the ranks do not level off, the operator "
                "has no HSS structure in this ordering: pass points=, or reorder it as A[p, p] so "
                "that rows that interact strongly are close in index"
            )
        if max(H.ranks) == self.rule.cap < H.shape[0]:
            return f"rank={self.rule.cap} caps the ranks: raise rank, or loosen rtol"
        if cause := hidden_rounding(sampler.A):
            return cause
        if self.mismatch > self.tolerance / 8:
            return "the adjoint's products do not quite match the operator's: loosen rtol"
        if self.noise:
            return "the products are noisy: tighten the operator's inner solver, or loosen rtol"
        if sampler.budget - sampler.A.products < _CHECK_PRODUCTS:
            return f"the budget of {sampler.budget} products is spent: raise max_products"
        return f"of rounding and noise in the {dtype} products: loosen rtol"
