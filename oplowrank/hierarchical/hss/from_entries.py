"""Compression from entries: build, compare with a few whole rows, check, and try harder if need be.

A product costs n² here at any width, so the build aims at the Frobenius norm of the error. That
costs a little rank, and lets one wide product certify the result.
"""

import math

import numpy as np

from oplowrank.checks.audit import MISMATCH, Audit, audit, refuse_mismatch
from oplowrank.checks.norms import FAILURE, _brackets
from oplowrank.core.adapters.convert import counted
from oplowrank.core.errors import ToleranceError
from oplowrank.core.operator.base import LinearOperator
from oplowrank.core.progress import show_status
from oplowrank.hierarchical.hss.accuracy import Origin
from oplowrank.hierarchical.hss.form import Form
from oplowrank.hierarchical.hss.matrix import HSS
from oplowrank.hierarchical.hss.ranks import Goal
from oplowrank.hierarchical.hss.skeletons import skeletonize
from oplowrank.hierarchical.hss.truncation import orthonormalize, truncate
from oplowrank.hierarchical.hss.verdict import ATTEMPTS, ROUNDING, logger, missed
from oplowrank.hierarchical.trees.neighbours import Surroundings
from oplowrank.hierarchical.trees.tree import Tree
from oplowrank.numerics.dense import Array, binary_scale, ct, double, eps, frobenius, gaussian

_PROBES = 32  # whole rows, and as many whole columns
_SHARE = 0.1  # of the tolerance, for the skeletons and again for truncating them
_MAX_RANK = 2048  # by default: beyond it, the work is that of a dense matrix
_AFFORDABLE = 2**15  # the order up to which all entries are read at last, even without the check
_CHECK_WIDTH, _CHECK_STEPS, _AUDIT_PRODUCTS = 32, 20, 10
_NO_STRUCTURE = (
    "loosen rtol. If the ranks do not level off, the operator has no HSS structure in the ordering "
    "that these points give"
)


class Probes:
    """Some whole rows and columns of A. They estimate its norm, and the error of a compression."""

    def __init__(self, A: LinearOperator, rng: np.random.Generator) -> None:
        n = A.shape[0]
        self.indices = rng.choice(n, min(n, _PROBES), replace=False)
        self.weight = math.sqrt(n / len(self.indices))
        self.rows = A.entries(self.indices, slice(None)).astype(double(A.dtype), copy=False)
        self.cols = ct(A.entries(slice(None), self.indices)).astype(self.rows.dtype, copy=False)
        self.size = self.weight * frobenius(self.rows)

    def norm(self) -> float:
        """‖A v‖ as half of the rows show it, for the v that the other half suggest."""
        scale = float(binary_scale(self.rows))
        first, second = self.rows[0::2] / scale, self.rows[1::2] / scale
        v = ct(first) @ np.linalg.eigh(first @ ct(first)).eigenvectors[:, -1]
        at_least = frobenius(v)
        estimate = math.sqrt(2) * self.weight * frobenius(second @ v) / (at_least or 1.0)
        return scale * max(at_least, estimate)

    def distance(self, H: HSS) -> float:
        """An estimate of the Frobenius norm of A - H."""
        units = np.zeros((H.shape[0], len(self.indices)), self.rows.dtype)
        units[self.indices, np.arange(len(self.indices))] = 1
        sides = [(self.rows, True)] if H.hermitian else [(self.rows, True), (self.cols, False)]
        return self.weight * max(frobenius(ct(X) - H._apply(units, side)) for X, side in sides)


def from_entries(
    A: LinearOperator,
    tree: Tree,
    points: Array,
    goal: Goal,
    *,
    certify: bool,
    budget: int | None,
    rng: np.random.Generator,
) -> HSS:
    if certify and budget is not None and budget < 2:
        raise ToleranceError(
            f"max_products={budget} is too small a budget for the check: raise max_products, or "
            "pass certify=False, which takes none"
        )
    job = _Compression(A, tree, points, goal, math.inf if budget is None else budget, rng)
    return job.run(certify)


class _Compression:
    """One call of `hss`."""

    def __init__(
        self,
        A: LinearOperator,
        tree: Tree,
        points: Array,
        goal: Goal,
        budget: float,
        rng: np.random.Generator,
    ) -> None:
        self.A, self.tree, self.points, self.goal = counted(A), tree, points, goal
        self.budget, self.rng = budget, rng
        self.cap = goal.cap if goal.capped else _MAX_RANK
        self.probes = probes = Probes(A, rng)
        self.mismatch: float | None = None  # of the adjoint, once products have tested it
        self.norm = probes.norm()  # and later, a lower bound on that of the last matrix
        if A.hermitian:
            asymmetry = probes.weight * frobenius(probes.rows - probes.cols)
            certain = asymmetry > math.sqrt(eps(A.dtype)) * probes.size
            self._refuse(Audit(probes.size, np.zeros(0), asymmetry, certain))

    def _refuse(self, found: Audit) -> None:
        refuse_mismatch(self.A, found, self.goal.tolerance(self.norm))

    def run(self, certify: bool) -> HSS:
        goal, share = self.goal, _SHARE
        efforts = (1, 2, 4, None if certify or self.tree.n <= _AFFORDABLE else 8)
        for effort in efforts:
            H, dropped = self._build(effort, share * goal.tolerance(self.norm))
            error, self.norm = self.probes.distance(H), H._norm()
            H._recorded = Origin(error + ROUNDING * eps(H.dtype) * self.norm, self.norm)
            logger.debug("effort %s: ranks %s, error about %.2e", effort, H.ranks, error)
            show_status("error about %.1e", error)

            # No effort mends what was dropped knowingly, or what rounding explains.
            rounding = 100 * eps(double(H.dtype)) * self.norm + eps(H.dtype) * self.probes.size
            limited = dropped > goal.tolerance(self.norm)
            final = limited or effort == efforts[-1]
            if final or error <= max(rounding, self._tolerance(error) / 3):
                if certify:
                    H.error = error = self._check(H)
                H.products = self.A.products
                if error <= self._tolerance(error):
                    return H
                limited = limited or error <= 3 * rounding
                if final or limited or (certify and self.budget - self.A.products < 2):
                    break
            share /= 3
        raise missed(H, error, goal.tolerance(self.norm), self.norm, self._cause(H, limited))

    def _tolerance(self, error: float) -> float:
        """The least that the tolerance can be, if the last matrix has this error."""
        return self.goal.tolerance(max(self.norm - error, 0.0))

    def _build(self, effort: int | None, tolerance: float) -> tuple[HSS, float]:
        """A matrix, and an estimate of the error that is knowingly left in it."""
        A, fixed = self.A, self.goal.fixed
        around = Surroundings(self.tree, self.points, effort)
        # Skeletons need a few more rows than singular vectors for the same accuracy.
        cap = self.cap + (10 + self.cap // 4 if self.goal.capped else 0)
        try:
            (D, levels), dropped = skeletonize(A, around, 0.0 if fixed else tolerance, cap)
        except MemoryError as shortage:
            raise ToleranceError(f"{shortage}: {_NO_STRUCTURE}") from None
        levels, change = truncate(
            orthonormalize(levels), None if fixed else max(tolerance, dropped), self.cap
        )
        H = HSS(self.tree, Form(D, levels), hermitian=A.hermitian, dtype=A.dtype)
        return H, dropped + change

    def _check(self, H: HSS) -> float:
        """A certified bound, which is refined only until it meets the tolerance or plainly cannot.

        Its first step needs no adjoint, so only a second one has the adjoint audited.
        """
        A, goal = self.A, self.goal
        width = int(min(_CHECK_WIDTH, max(2, (self.budget - A.products) / 6)))
        steps = _brackets(A - H, width, FAILURE / ATTEMPTS, self.rng)
        unresolved = ROUNDING * eps(A.dtype) * self.norm
        lower, upper = next(steps)
        for _ in range(_CHECK_STEPS):
            allowed = self._tolerance(upper + unresolved) - unresolved
            sharp = upper <= 2.5 * lower and (goal.fixed or 1.2 * lower > allowed)
            cost = width + (_AUDIT_PRODUCTS if self.mismatch is None else 0)
            if sharp or (upper <= allowed and not goal.fixed) or cost > self.budget - A.products:
                break
            unresolved = ROUNDING * eps(A.dtype) * self.norm + MISMATCH * self._audit()
            lower, upper = next(steps, (lower, upper))
        return upper + unresolved

    def _audit(self) -> float:
        if self.mismatch is None:
            Omega = gaussian(self.rng, self.tree.n, 4, self.A.dtype)
            found = audit(self.A, Omega, self.A._apply(Omega), self.rng, negligible=self.goal.atol)
            self._refuse(found)
            self.mismatch = found.mismatch
        return self.mismatch

    def _cause(self, H: HSS, limited: bool) -> str:
        if max(H.ranks) == self.cap < self.tree.n:
            if self.goal.capped:
                return f"rank={self.cap} caps the ranks: raise rank, or loosen rtol"
            return f"ranks are capped at {self.cap} by default: raise rank, or {_NO_STRUCTURE}"
        if limited:
            return f"of rounding and noise in the {H.dtype} entries: loosen rtol"
        if self.budget - self.A.products < _CHECK_WIDTH + _AUDIT_PRODUCTS and H.error is not None:
            return f"the budget of {self.budget} products is spent: raise max_products"
        if H.error is None:
            return "the points do not show which entries matter: pass certify=True, or other points"
        return "its entries and its products disagree, or are noisy: check both, or loosen rtol"
