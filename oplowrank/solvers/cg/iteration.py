"""The rounds of CG: products for the recurrences, and checks that A is positive definite."""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from oplowrank.checks.audit import adjoint_fault
from oplowrank.checks.norms import norm_from_below
from oplowrank.core.errors import NotPositiveDefiniteError
from oplowrank.core.operator.base import LinearOperator
from oplowrank.core.operator.views import Alias
from oplowrank.numerics.dense import Array, binary_scale, double, eps, frobenius, gaussian
from oplowrank.solvers.cg.block_recurrence import BlockRecurrence
from oplowrank.solvers.cg.recurrence import Recurrence
from oplowrank.solvers.system import PATIENCE, SHIFT, Method, Report

_WIDTH = 64  # columns that share a search space: the work for each grows with their number
_CHECK_GROWTH = (
    16  # symmetry is tested at steps this factor apart, so that it costs next to nothing
)
_NORM_STEPS = 3  # for an estimate of ‖A‖, of which only the order of magnitude matters
_ROUNDING = 100  # over eps ‖A‖: how far below zero rounding can take pᴴ A p, for a unit p
_MARGIN = 100  # by which an inequality must fail, as it rests on a lower bound of ‖A‖


class ConjugateGradients(Method):
    """CG on groups of columns, which share one product with A and one with M an iteration."""

    name = "CG"

    def __init__(
        self, A: LinearOperator, M: LinearOperator | None = None, *, inspect: bool = True
    ) -> None:
        self.A, self.M = A, M
        self.width = _WIDTH
        self.groups: list[Recurrence | BlockRecurrence] = []
        self.steps = 0
        self.scale_of_M = 1.0
        self.singular = False
        self._spectrum = math.inf, 0.0  # as earlier rounds saw it
        self._check = _DefinitenessCheck(A) if inspect else None

    def run(self, R: Array, targets: Array, report: Report, limit: int) -> Array:
        self._spectrum, self._dtype = self.spectrum(), R.dtype
        edges = np.linspace(0, len(targets), math.ceil(len(targets) / self.width) + 1).astype(int)
        self.groups = [
            (BlockRecurrence if j - i > 1 else Recurrence)(R[:, i:j], targets[i:j])
            for i, j in pairwise(edges)
        ]
        if len(self.groups) == 1:
            self._run_one(self.groups[0], report)
        else:
            self._run_together(report)
        return self.correction()

    def _run_one(self, group: Recurrence | BlockRecurrence, report: Report) -> None:
        """`_run_together` without its lists and copies, which a small system would feel."""
        while not group.finished:
            P = group.direction(group.W if self.M is None else self._precondition(group.W))
            self._advance(group, P, self.A._apply(P))
            self.steps += 1
            if not report(group.ratios):
                break

    def _run_together(self, report: Report) -> None:
        while active := [group for group in self.groups if not group.finished]:
            blocks = [group.W for group in active]
            blocks = blocks if self.M is None else _together(self._precondition, blocks)
            blocks = [group.direction(Z) for group, Z in zip(active, blocks, strict=True)]
            for group, P, Q in zip(active, blocks, _together(self.A._apply, blocks), strict=True):
                self._advance(group, P, Q)
            self.steps += 1
            if not report(np.concatenate([group.ratios for group in self.groups])):
                break

    def _advance(self, group: Recurrence | BlockRecurrence, P: Array, Q: Array) -> None:
        check = self._check
        if check and self.steps >= check.next_step:
            check.symmetry(P, Q, self.steps)
        group.advance(Q)
        if check and group.breakdown is not None:
            check.curvature(group.breakdown, self.steps + 1)

    def _precondition(self, W: Array) -> Array:
        """M W, with M scaled to order one: CG does not depend on that scale, but overflow does."""
        assert self.M is not None
        Z = self.M._apply(W.astype(self._dtype, copy=False))
        if not self.steps:
            self.scale_of_M = float(binary_scale(Z)) / float(binary_scale(W))
        Z /= self.scale_of_M
        return Z

    def correction(self) -> Array:
        return np.hstack([group.D for group in self.groups])

    def setbacks(self, improved: Array) -> Array:
        broken = np.concatenate([np.full(len(g.ratios), g.broken) for g in self.groups])
        alone = len(self.groups) == len(broken)
        if broken.any() or not improved.any():
            self.width = 1  # block CG is the more sensitive to rounding, so try each column alone
        self.singular |= alone and bool(broken.any())
        return np.where(broken & alone, PATIENCE, ~improved)

    @property
    def indefinite(self) -> bool:
        """Whether it has shown that A is Hermitian and has a negative eigenvalue."""
        return self._check is not None and self._check.indefinite

    def spectrum(self) -> tuple[float, float]:
        """Estimates from within of the ends of the spectrum of M A."""
        seen = (self.scale_of_M * np.array(group.extremes()) for group in self.groups)
        least, largest = zip(self._spectrum, *seen, strict=True)
        return float(min(least)), float(max(largest))

    def condition(self) -> float | None:
        least, largest = self.spectrum()
        return max(largest / least, 1.0) if largest else None

    def fault(self) -> str | None:
        if self.M is not None and self.steps and not _seems_hermitian(self.M):
            return "The preconditioner M is not Hermitian: use one that is"
        return f"A is singular to working precision: {SHIFT}" if self.singular else None


def _together(product: Callable[[Array], Array], blocks: list[Array]) -> list[Array]:
    """The product with each block, from one call."""
    edges = np.cumsum([X.shape[1] for X in blocks[:-1]])
    return [Y.copy() for Y in np.hsplit(product(np.hstack(blocks)), edges)]


class _DefinitenessCheck:
    """Raises when CG's own products show that A is not Hermitian, or not definite."""

    def __init__(self, A: LinearOperator) -> None:
        self.A = A
        self.norm = 0.0  # a lower bound
        self.previous: tuple[Array, Array] | None = None  # a direction and its product
        self.next_step = 0  # at which to test the symmetry
        self.known_hermitian = self.norm_estimated = self.indefinite = False

    def _first(self, P: Array, Q: Array) -> tuple[Array, Array]:
        """A unit direction and its product, as new vectors."""
        p, q = (X[:, 0].astype(double(Q.dtype), copy=False) for X in (P, Q))
        size = frobenius(p) or 1.0
        self.norm = max(self.norm, frobenius(q) / size)
        return p / size, q / size

    def symmetry(self, P: Array, Q: Array, step: int) -> None:
        """Test qᴴ p' = pᴴ q', for the directions of two successive steps and their products."""
        self.next_step = step + 1 if self.previous is None else _CHECK_GROWTH * step
        if self.previous is not None:
            (p, q), (p_old, q_old), self.previous = self._first(P, Q), self.previous, None
            gap = abs(complex(np.vdot(q_old, p)) - complex(np.vdot(p_old, q)))
            if gap > math.sqrt(eps(self.A.dtype)) * self.norm:
                self._require_hermitian()
        elif np.isfinite(Q[:, 0]).all():
            self.previous = self._first(P, Q)

    def curvature(self, P: Array, steps: int) -> None:
        """Tell whether CG broke down along P because A is indefinite, or only singular."""
        self._require_hermitian()
        P = P / binary_scale(P)
        p, q = self._first(P, self.A._apply(P))
        if not self.norm_estimated:
            # Preconditioned directions may all lie near the null space, and show nothing of ‖A‖.
            x = gaussian(np.random.default_rng(0), len(p), 1, self.A.dtype)
            self.norm = max(self.norm, norm_from_below(as_hermitian(self.A), x, _NORM_STEPS))
            self.norm_estimated = True
        quotient, norm = float(np.vdot(p, q).real), self.norm or 1.0
        bound = quotient / norm + _ROUNDING * eps(self.A.dtype)
        # If A is semidefinite, then ‖A p‖² <= ‖A‖ pᴴ A p.
        self.indefinite = (frobenius(q) / norm) ** 2 > _MARGIN * bound
        if self.indefinite:
            raise NotPositiveDefiniteError(
                f"the operator A is not positive definite: in iteration {steps}, xᴴ A x = "
                f"{quotient:.1e} for a unit x with ‖A x‖ = {frobenius(q):.1e}. Add to the diagonal "
                "with A.shift(mu), or use olr.solve"
            )

    def _require_hermitian(self) -> None:
        if not self.known_hermitian and not _seems_hermitian(self.A):
            raise NotPositiveDefiniteError(
                "the operator A is not Hermitian (symmetric), and CG needs it to be Hermitian "
                "positive definite: use olr.solve, or SciPy's gmres"
            )
        self.known_hermitian = True


def as_hermitian(A: LinearOperator) -> LinearOperator:
    """A as CG takes it, whatever its flags, so that it serves as its own adjoint."""
    return Alias(A, hermitian=True, psd=False)


def _seems_hermitian(A: LinearOperator) -> bool:
    """Tells true asymmetry from the noise of an inner solver."""
    return adjoint_fault(as_hermitian(A), np.random.default_rng(0)) is None
