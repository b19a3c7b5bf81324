"""How many samples the products and the memory allow, and when to read the whole matrix instead."""

import logging
import math

import numpy as np

from oplowrank.checks.budget import Budget
from oplowrank.core.adapters.matrix import Matrix
from oplowrank.core.operator.base import LinearOperator
from oplowrank.hierarchical.building.sampling import Sampler
from oplowrank.numerics.dense import Array, ct, double
from oplowrank.numerics.memory import fits, format_bytes, require_memory

logger = logging.getLogger(__name__)

_STEP = 12  # the fewest columns that are worth a call
# The most in a call. It keeps the operator's own workspace small, and a block under the 32 MiB
# from which glibc's allocator asks the system for new pages each time.
_CALL_ENTRIES = 15 * 2**18
_CALL_COLUMNS = 15  # but a call may always have so many columns
_NEARLY_ALL = 0.75  # of n: with more samples than this, reading the matrix costs little more


class SampleBudget:
    """Has a `Sampler` draw what can be afforded.

    Once the samples would cost nearly as much as the whole matrix, it reads the matrix. Further
    samples then come from that `copy`, and are free. The peak memory of a build is so many
    `copies` of its samples Y.
    """

    def __init__(self, A: LinearOperator, sampler: Sampler, budget: Budget, copies: float) -> None:
        self._A, self._sampler, self._budget, self._copies = A, sampler, budget, copies
        self.copy: LinearOperator | None = None
        self.shortage: str | None = None  # why a request was last turned down

    @property
    def source(self) -> LinearOperator:
        return self._A if self.copy is None else self.copy

    def grow(self, width: int, *, last: bool = False) -> None:
        """Bring the samples to `width` columns, or as near as can be.

        Unless these are likely to be the `last`, it draws ahead, to make fewer and wider calls.
        """
        sampler, n = self._sampler, self._sampler.tree.n
        if width <= sampler.width:
            return
        goal = width if last else max(width, sampler.width + _STEP)
        if self.copy is None and self._should_read(goal):
            self.copy = Matrix(self._read(), hermitian=False)
        if self.copy is None:
            goal = int(min(goal, sampler.width + max(self._budget.spare, 0) // sampler.sides))
            if goal < width:
                self.shortage = self._budget.spent
        if not sampler.width:
            require_memory(self._bytes(goal), f"sampling an operator of order {n}")
        elif not fits(self._bytes(goal) - self._bytes(sampler.width) / 2):  # which is held already
            self.shortage = f"more samples would need {format_bytes(self._bytes(goal))} of memory"
            return

        per_call = max(_CALL_COLUMNS, _CALL_ENTRIES // n)
        calls = 1 if self._A.cheap_blocks else math.ceil((goal - sampler.width) / per_call)
        if goal > sampler.width:
            sampler.draw(self.source, goal - sampler.width, calls)
        logger.debug("%d samples a side, %s products left", sampler.width, self._budget.left)

    def start_over(self, width: int) -> bool:
        """Replace the samples by `width` Gaussian ones, if the budget allows."""
        if self.copy is None and self._budget.spare < self._sampler.sides * width:
            return False
        logger.info("the sketch has failed: starting over with Gaussian samples")
        self._sampler.switch_to_gaussian()
        self.shortage = None
        self.grow(width)
        return True

    def _bytes(self, width: int) -> float:
        entries = self._sampler.sides * self._sampler.tree.n * width
        return self._copies * entries * double(self._A.dtype).itemsize

    @property
    def _reusable(self) -> int:
        """The samples that are sure to be independent, and so save products in reading A."""
        return 0 if self._sampler.structured else self._sampler.width

    def _should_read(self, goal: int) -> bool:
        """Whether `goal` samples and the check would cost about as much as the whole matrix."""
        n, width = self._sampler.tree.n, self._sampler.width
        if width > _NEARLY_ALL * n or n - self._reusable > self._budget.spare:
            return False
        cost = self._sampler.sides * (goal - width) + self._budget.reserve
        return cost >= n - width or goal > _NEARLY_ALL * n

    def _read(self) -> Array:
        n = self._sampler.tree.n
        logger.debug("reading the whole matrix, after %d samples", self._reusable)
        if not self._reusable:
            return self._A.to_dense()
        require_memory(self._bytes(n), f"reading a dense {n} x {n} matrix")
        return _complete(self._A, *self._sampler.all_of_A())


def _complete(A: LinearOperator, Omega: Array, Y: Array) -> Array:
    """A as an array, from Y = AΩ and the products with the orthogonal complement of Ω."""
    s = Omega.shape[1]
    Q, R = np.linalg.qr(Omega, mode="complete")
    known = ct(np.linalg.solve(ct(R[:s]), ct(Y)))  # A Q[:, :s]
    rest = A._apply(Q[:, s:].astype(A.dtype))
    return np.asarray(np.hstack([known, rest]) @ ct(Q), A.dtype)
