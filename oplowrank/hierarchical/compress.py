"""`hss`: sample, build, check, and tighten until the check passes."""

import logging
import math
from typing import Any

import numpy as np

from oplowrank.core.adapters import aslinearoperator, counted
from oplowrank.core.audit import audit, describe_mismatch
from oplowrank.core.base import require_adjoint, require_square
from oplowrank.core.dense import Array, Seed, eps, frobenius
from oplowrank.core.errors import ToleranceError
from oplowrank.core.norms import FAILURE, norm_from_above, norm_from_below
from oplowrank.core.validation import as_count, as_rtol, as_tolerance
from oplowrank.hierarchical.levels import build
from oplowrank.hierarchical.matrix import HSS
from oplowrank.hierarchical.ranks import RankRule, oversampling
from oplowrank.hierarchical.sampling import Sampler
from oplowrank.hierarchical.tree import Tree

logger = logging.getLogger(__name__)

_LEAF_SIZE = 48
_ATTEMPTS = 4
_NORM_PRODUCTS = 4
_SURVEY_PRODUCTS = _NORM_PRODUCTS + 2
_CHECK_PRODUCTS = 24
_ROUNDING = 4  # the part of `.error`, in units of eps ‖A‖, that no product can resolve


def hss(
    A: Any,
    *,
    rtol: float | None = None,
    atol: float = 0,
    rank: int | None = None,
    leaf_size: int | None = None,
    certify: bool = True,
    max_products: int | None = None,
    rng: Seed = None,
) -> HSS:
    """Compress a square operator to HSS form, from its block products alone.

    The result H satisfies ``‖A - H‖₂ <= H.error <= max(atol, rtol * ‖A‖₂)``, except with
    probability 1e-9. The ranks are low when rows that interact strongly are close in index.

    Parameters
    ----------
    A : operator, array or sparse matrix
        It needs an adjoint unless it is Hermitian. A Hermitian operator takes half of the samples,
        and gives an exactly Hermitian result.
    rtol, atol : float
        The tolerance. `rtol` defaults to 1e-8, and to 1e-4 in single precision.
    rank : int, optional
        Alone, the rank of every level, whatever the error. With a tolerance, a cap.
    leaf_size : int, optional
        The most rows in a leaf. The default is 48.
    certify : bool
        False skips the check, and leaves `.error` as None.
    max_products : int, optional
        A budget that is never exceeded. The default allows 2,048 samples of A and as many of its
        adjoint, falling to 512 as n goes from 32,768 to 131,072, or what `rank` needs.
    rng : int or numpy.random.Generator, optional

    Raises
    ------
    ToleranceError
        If rounding, noise in the products, `rank`, the budget or the memory puts the tolerance
        out of reach. Its `.result` is the best matrix that was reached, with its own `.error`.
    ValueError
        If the products show a wrong adjoint, or a false ``hermitian=True``.

    Examples
    --------
    >>> A = ops.Toeplitz(1 / (1 + np.arange(2000)))
    >>> H = olr.hss(A, rtol=1e-6, rng=0)
    >>> bool(np.linalg.norm(A.to_dense() - H.to_dense(), "fro") < 1e-3), H.products < 150
    (True, True)
    """
    op = aslinearoperator(A)
    n = require_square(op, "hss")
    if n == 0:
        raise ValueError("hss needs an operator with at least one row")
    require_adjoint(op)
    atol = as_tolerance(atol, "atol")
    fixed = rank is not None and rtol is None and atol == 0
    rtol = as_rtol(rtol, op.dtype)
    cap = n if rank is None else as_count(rank, "rank")
    if cap > n:
        raise ValueError(f"rank {cap} exceeds the order of the operator, {n}")
    if leaf_size is None:
        leaf_size = max(_LEAF_SIZE, 2 * cap) if fixed else _LEAF_SIZE
    tree = Tree.over(n, as_count(leaf_size, "leaf_size", 1))

    reserve = _CHECK_PRODUCTS if certify else 0
    if max_products is None:
        samples = max(min(max(2**26 // n, 512), 2048), 2 * tree.leaf_rows, 4 * (rank or 0) + 64)
        max_products = (1 if op.hermitian else 2) * samples + _SURVEY_PRODUCTS + reserve
    budget = as_count(max_products, "max_products")
    sampler = Sampler(counted(op), tree, np.random.default_rng(rng), budget, reserve)

    rule = RankRule(tree.depth, cap, None if fixed else 0.0)
    _draw_first_samples(sampler, rule)
    job = _Compression(sampler, rule, None if fixed else (rtol, atol))
    return job.certified() if certify else job.unchecked()


def _draw_first_samples(sampler: Sampler, rule: RankRule) -> None:
    m, n = sampler.tree.leaf_rows, sampler.tree.n
    least = min(sampler.sides * (m + oversampling(m)), n) + _SURVEY_PRODUCTS + sampler.reserve
    if sampler.budget < least:
        raise ToleranceError(
            f"max_products={sampler.budget} is too small a budget to start: leaves of {m} rows "
            f"take at least {least} products. Raise max_products, or lower leaf_size"
        )
    sampler.reserve += _SURVEY_PRODUCTS
    sampler.grow(m + rule.first_guess(m) + oversampling(m))
    sampler.reserve -= _SURVEY_PRODUCTS


def _noise_floor(tree: Tree, noise: Array, Y: Array) -> float:
    """The largest singular value that noise, or the rounding of Y, gives a leaf's samples."""

    def loudest(X: Array) -> float:
        squares, rows = (np.abs(tree.to_tree(X)) ** 2).mean(axis=1), tree.rows()
        return math.sqrt(np.bincount(np.arange(len(rows)).repeat(rows), squares).max() / rows[0])

    return max(3 * loudest(noise[:, None]), 2 * eps(Y.dtype) * loudest(Y))


class _Compression:
    """One call of `hss`, from its first samples on."""

    def __init__(
        self, sampler: Sampler, rule: RankRule, tolerances: tuple[float, float] | None
    ) -> None:
        A, tree = sampler.A, sampler.tree
        sides = sampler.first(16)
        Omega, Y = sides[0]
        scaled = (Y / sampler.scale).astype(A.dtype, copy=False)
        self.norm = norm_from_below(sampler.source.H, scaled[:, :1], _NORM_PRODUCTS)
        self.tolerance = math.inf
        if tolerances is not None:
            self.tolerance = max(tolerances[0] * self.norm, tolerances[1])
        spare = sampler.budget - A.products - 2 - sampler.reserve // 2
        atol = tolerances[1] if tolerances else 0
        found = audit(A, Omega, Y, sampler.rng, adjoint=sides[-1], spare=spare, negligible=atol)
        if fault := describe_mismatch(A, found, allowed=min(self.tolerance / 4, 1e-3 * found.size)):
            raise ValueError(fault)

        self.sampler, self.mismatch = sampler, found.mismatch
        noise = frobenius(found.noise)
        self.noise = noise if noise > 30 * eps(A.dtype) * found.size else 0.0  # beyond rounding
        self.unresolved = _ROUNDING * eps(A.dtype) * self.norm + 2 * found.mismatch
        # A copy that was read entry by entry from an exact operator can stand in for it.
        self.exact_copy = sampler.source is not A and noise <= 8 * eps(A.dtype) * found.size

        if tolerances is not None:
            floor = _noise_floor(tree, found.noise / sampler.scale, scaled)
            rule = rule._replace(tolerance=self.tolerance / sampler.scale, noise=floor)
        self.rule = rule

    def unchecked(self) -> HSS:
        H = build(self.sampler, self.rule)
        H.products = self.sampler.A.products
        floor = max(self.unresolved, self.rule.noise * self.sampler.scale)
        if self.sampler.starved or self.tolerance < floor:
            raise ToleranceError(f"the tolerance is out of reach, because {self._cause(H)}", H)
        return H

    def certified(self) -> HSS:
        sampler, best, least = self.sampler, None, math.inf
        for _ in range(_ATTEMPTS):
            H = build(sampler, self.rule)
            H.error = error = self._check(H)
            logger.debug("ranks %s: error <= %.2e of %.2e", H.ranks, error, self.tolerance)
            progress = error < least / 1.5
            if best is None or error < least:
                best, least = H, error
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
            raise ToleranceError(self._report(best, least), best)
        return best

    def _check(self, H: HSS) -> float:
        sampler = self.sampler
        A = sampler.source if self.exact_copy else sampler.A
        allowed = self.tolerance - self.unresolved
        bound = norm_from_above(
            A - H,
            sampler.rng,
            goal=max(allowed - self.noise, allowed / 2),
            failure=FAILURE / _ATTEMPTS,
            max_products=math.inf if self.exact_copy else sampler.budget - sampler.A.products,
        )
        # An inexact solver can hide some of the error from the check, about as much as its noise.
        return bound + min(self.noise, bound) + self.unresolved

    def _report(self, H: HSS, error: float) -> str:
        reached = f"error {error:.1e}"
        if self.norm:
            reached += f" (rtol={error / self.norm:.1e})"
        goal = "rank" if self.rule.tolerance is None else f"tolerance of {self.tolerance:.1e}"
        return (
            f"hss reached {reached} with ranks up to {max(H.ranks)}, but not the {goal} that was "
            f"asked for, because {self._cause(H)}. The exception's .result holds what was reached"
        )

    def _cause(self, H: HSS) -> str:
        sampler, dtype = self.sampler, H.dtype
        if sampler.shortage:
            return (
                f"{sampler.shortage}, or loosen rtol. If the ranks do not level off, the operator "
                "has no HSS structure in this ordering: reorder it as A[p, p], so that points "
                "that are close in space are close in index"
            )
        if max(H.ranks) == self.rule.cap < H.shape[0]:
            return f"rank={self.rule.cap} caps the ranks: raise rank, or loosen rtol"
        if self.mismatch > self.tolerance / 8:
            return "the adjoint's products do not quite match the operator's: loosen rtol"
        if self.noise:
            return "the products are noisy: tighten the operator's inner solver, or loosen rtol"
        if sampler.budget - sampler.A.products < _CHECK_PRODUCTS:
            return f"the budget of {sampler.budget} products is spent: raise max_products"
        return f"of rounding and noise in the {dtype} products: loosen rtol"
