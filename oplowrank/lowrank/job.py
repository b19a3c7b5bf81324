"""The samples of one compression, the limits on them, and what to say when they run out."""

import logging
import math

import numpy as np

from oplowrank.checks.witnesses import WITNESSES, Witnesses
from oplowrank.core.adapters.convert import counted
from oplowrank.core.errors import ToleranceError
from oplowrank.core.operator.base import LinearOperator
from oplowrank.core.operator.precision import hidden_rounding
from oplowrank.core.progress import show_status
from oplowrank.lowrank.check import AUDIT_PRODUCTS, CHECK_PRODUCTS, ESTIMATE_PRODUCTS, Check
from oplowrank.lowrank.forms import Form
from oplowrank.lowrank.iterations import Chebyshev
from oplowrank.lowrank.ranges import TAIL, Projection, Whole
from oplowrank.lowrank.request import Request
from oplowrank.lowrank.results import LowRank
from oplowrank.lowrank.sketched import TwoSided
from oplowrank.lowrank.source import Source
from oplowrank.numerics.dense import eps
from oplowrank.numerics.memory import fits, format_bytes, require_memory

logger = logging.getLogger(__name__)

_COPIES = 3  # peak memory, over the size of the two bases
_LOOSE = 5  # the witnesses' bound over the error, beyond which more passes sharpen it


class Job:
    """One call of a factorization: its samples, and the limits on them."""

    def __init__(self, A: LinearOperator, request: Request, form: type[Form], doubt: bool) -> None:
        """With `doubt`, the operator was only assumed to be Hermitian."""
        self.request, self.form, self.A = request, form, counted(A)
        self.source = Source(self.A, request.sketcher)
        self.finder = request.method.finder(
            Source(self.A, request.sketcher, request.flipped), request.power_iters
        )
        self.finder.source.expendable = request.cheap and A._is_matrix
        self.check = Check(self.source, request.tolerance, assumed=doubt)
        self.norm = 0.0  # a lower bound on ‖A‖, if the result is to be certified
        self.dropped = 0.0  # the first singular value beyond the rank, as the samples show it
        self.least_errors = np.zeros(0)  # for each rank, as far as the samples prove them
        self.shortage: str | None = None  # why more samples were last refused
        self.out_of_memory = False

        self.budget = math.inf if request.budget is None else request.budget
        self.reserve = 4 + (CHECK_PRODUCTS if request.certify else 0)
        if not request.certify and request.tolerance:
            self.reserve += ESTIMATE_PRODUCTS
        self.widest = min(A.shape)
        if request.rank is None and request.budget is None:
            self.widest = min(self.widest, max(512, 2**28 // sum(A.shape)))

        # Passes are the cost of an array that is not in memory, so its check rides on the first.
        if A.out_of_core and request.certify and not request.tolerance:
            self.check.witnesses = self.finder.source.witnesses = Witnesses(A, self.source.rng)
            self.reserve += WITNESSES

        # Without a check, no audit may spoil a single pass or the sparing of entries.
        audited = request.certify or doubt or not (request.sparing or request.method.one_pass)
        audited &= A.hermitian or not A.out_of_core
        self._require_start(AUDIT_PRODUCTS * audited)
        # In a stored matrix it can find only rounding, which a fixed rank seldom comes near.
        unlimited = request.tolerance is None and request.budget is None
        self.audit_waits = audited and unlimited and A._is_matrix and not A.hermitian
        if audited and not self.audit_waits:
            self.check.audit(self._spare() - self._price(self._least()) - AUDIT_PRODUCTS)

    def _spare(self) -> float:
        return self.budget - self.A.products - self.reserve

    def _least(self) -> int:
        """The fewest columns that are of any use."""
        return max(self.request.rank or 1, 1) if self.request.tolerance is None else 1

    def _price(self, columns: int) -> int:
        """The products for so many more columns, and for a result from all of them."""
        finder, width = self.finder, self.finder.width + columns
        k = width if self.request.rank is None else min(width, self.request.rank)
        return finder.cost * columns + finder.finishing * width + self.form.cost * k

    def _price_of_whole(self) -> int:
        k = min(self.A.shape) if self.request.rank is None else self.request.rank
        return Whole.price(self.finder) + self.form.cost * k

    def _bytes(self, width: int) -> int:
        return _COPIES * sum(self.A.shape) * width * self.source.dtype.itemsize

    def _require_start(self, audit: int) -> None:
        m, n = self.A.shape
        width = min(self.request.width if self.request.tolerance is None else 2 * TAIL, m, n)
        require_memory(self._bytes(width), f"sampling an operator of shape {(m, n)}")
        least = min(self._price(self._least()), self._price_of_whole()) + audit + self.reserve
        if self.budget < least:
            raise ToleranceError(
                f"max_products={self.budget} is too small a budget to start: this takes at least "
                f"{least} products. Raise max_products"
            )

    def grow(self, columns: int, fresh: bool = False) -> bool:
        """Add so many columns, or as many as can be. Returns whether there were any."""
        finder, full = self.finder, min(self.A.shape)
        if isinstance(finder, Whole):
            return False
        goal = columns if self.request.name == "combined" else finder.width + columns
        cheaper = goal > 0.75 * full or self._price(self._least()) > self._spare() >= full
        if (
            cheaper
            and self.widest == full
            and self._price_of_whole() <= self._spare()
            and fits(2 * self._bytes(full))
        ):
            logger.debug("reading the whole matrix, after %d columns", finder.width)
            self.finder = Whole(finder)
            return True

        columns -= max(goal - self.widest, 0)
        if not columns and self.widest < full:
            self.shortage = (
                f"{self.widest} columns are the default limit at this size, and the singular "
                "values do not fall that fast: give a rank, or a budget as max_products"
            )
        if self._price(columns) > self._spare():
            self.shortage = f"the budget of {self.budget} products is spent: raise max_products"
            while columns and self._price(columns) > self._spare():
                columns -= 1
            columns *= self.request.name != "combined" or not finder.width
        if finder.width and not fits(needed := self._bytes(goal) - self._bytes(finder.width) / 3):
            self.shortage = f"more samples would need {format_bytes(needed)} of memory"
            self.out_of_memory = True
            return False
        if columns:
            finder.grow(columns, fresh)
            logger.debug("%d columns leave about %.1e", finder.width, finder.residual)
            show_status("error about %.1e", finder.residual)
        return columns > 0

    def restart(self) -> bool:
        """Start again from a Gaussian sketch, if the budget allows that."""
        fresh = self.request.method.finder(self.finder.source, self.request.power_iters)
        k = self.request.rank or 0
        if fresh.cost * self.request.width + self.form.cost * k > self._spare():
            return False
        self.request.sketcher.use_gaussian()
        self.finder = fresh
        return True

    def deepen(self) -> bool:
        """Take one more step of an iteration. Returns whether the budget and memory allowed it."""
        finder = self.finder
        if not isinstance(finder, Chebyshev):
            return self.can_finish() and self.grow(self.request.width)
        if self._price(finder.width) > self._spare():
            return False
        finder.iterate()
        show_status("%d power steps", finder.steps)
        return True

    def can_finish(self) -> bool:
        """Whether the budget allows another result and its check."""
        return self._price(0) <= self._spare()

    def prepare(self) -> Form:
        """Post-process the samples so far."""
        request, finder, check = self.request, self.finder, self.check
        if not check.audited and isinstance(finder, TwoSided) and check.is_suspect(finder):
            if self._price(0) + AUDIT_PRODUCTS > self._spare():
                raise ValueError("the adjoint is wrong, or the products are noisy: check rmatmat")
            check.audit(0)
        core = request.exact_core if isinstance(finder, Whole) else request.method.core
        approximation = core(finder, min(self._least(), finder.width))
        if request.flipped:
            approximation = approximation.adjoint()
        form = self.form(approximation, self.A.dtype, self.source)
        self.dropped = form.error(request.rank) if check.witnesses and request.rank else 0.0
        # A projection's singular values are below those of A, and so below the least errors.
        self.least_errors = form.s if isinstance(finder, Projection) else form.s[:0]
        if self.audit_waits and not check.audited:
            rounding = math.sqrt(max(self.A.shape)) * eps(self.A.dtype) * form.s[0]
            if self._least_error(request.rank or 0) <= 1000 * rounding:
                check.audit(self._spare())

        if isinstance(finder, Projection) or not (request.certify and request.tolerance):
            self.norm = float(form.s[0])
        else:  # the others can overshoot
            basis, small = (form.V, form.X) if len(form.V) else (form.Q, form.W)
            self.norm = max(self.norm, check.norm(basis @ small[:, :1], adjoint=not len(form.V)))
        return form

    def _least_error(self, k: int) -> float:
        return float(self.least_errors[k]) if k < len(self.least_errors) else 0.0

    def measure(self, result: LowRank, goal: float = math.inf) -> tuple[float, float]:
        """The error from below and from above, or a guess at both if it is not to be certified."""
        if self.request.certify:
            products = self.budget - self.A.products
            enough = math.inf if self.request.method.one_pass else _LOOSE * self.dropped
            known = self._least_error(result.rank)
            lower, upper = self.check.certify(result, self.norm, goal, products, enough, known)
            result.error = upper
        else:
            lower = upper = self.check.estimate(result, self.request.sparing)
        logger.debug("rank %d: error %.2e to %.2e of %.2e", result.rank, lower, upper, goal)
        show_status("rank %d, error about %.1e", result.rank, upper)
        return lower, upper

    def use_gaussian(self) -> None:
        """Go on with Gaussian sketches, which miss nothing, unless entries are to be spared."""
        if not self.request.sparing:
            self.request.sketcher.use_gaussian()

    def finish(self, result: LowRank) -> LowRank:
        result.products = self.A.products
        return result

    def failure(self, best: LowRank, error: float, goal: float) -> ToleranceError:
        reached = f"error {'' if self.request.certify else 'about '}{error:.1e}"
        if self.norm:
            reached += f" (rtol={error / self.norm:.1e})"
        return ToleranceError(
            f"rank {best.rank} reached {reached}, but not the tolerance of {goal:.1e} that was "
            f"asked for, because {self._cause(best, error)}. The exception's .result holds that",
            self.finish(best),
        )

    def _cause(self, best: LowRank, error: float) -> str:
        check, noise = self.check, error < 30 * self.check.unresolved(self.norm)
        if self.request.rank == best.rank != min(self.A.shape) and not noise:
            return f"rank={best.rank} is a cap: raise rank, or loosen rtol"
        if not noise and (self.shortage or not self.can_finish()):
            spent = f"the budget of {self.budget} products is spent: raise max_products"
            return f"{self.shortage or spent}, or loosen rtol"
        if cause := hidden_rounding(self.A):
            return cause
        if check.mismatch > error / 8:
            return "the adjoint's products do not quite match the operator's: loosen rtol"
        if check.noise:
            return "the products are noisy: tighten the operator's inner solver, or loosen rtol"
        gentler = "" if isinstance(self.finder, Projection) else ", or use method='krylov'"
        return f"of rounding and noise in the {self.A.dtype} products: loosen rtol{gentler}"
