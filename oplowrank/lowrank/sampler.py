"""Draws from a method's algorithm, for as long as the budget, the width and the memory allow."""

import logging
import math
from collections import deque
from typing import NamedTuple

import numpy as np

from oplowrank.checks.budget import Budget
from oplowrank.core.operator.base import LinearOperator
from oplowrank.core.progress import show_status
from oplowrank.lowrank.algorithms.halko import project
from oplowrank.lowrank.algorithms.operations import columns, rows
from oplowrank.lowrank.algorithms.records import Approximation, Block, Projection
from oplowrank.lowrank.methods import TAIL, Found, Inputs, TwoStage
from oplowrank.lowrank.request import Request
from oplowrank.numerics.dense import ct, frobenius, norm2
from oplowrank.numerics.memory import fits, format_bytes, require_memory
from oplowrank.numerics.orthogonal import orthonormalize

logger = logging.getLogger(__name__)

_COPIES = 3  # peak memory, over the size of the two bases
_NEARLY_WHOLE = 0.75  # a sample wider than this share of the shorter side costs as much as all of A
# Without a rank or a budget, the bases may have so many entries, or else so many columns.
_DEFAULT_ENTRIES, _DEFAULT_COLUMNS = 2**28, 512


class Estimates(NamedTuple):
    """What the blocks so far suggest. They only guide the search."""

    norm: float = 0.0  # of A
    residual: float = math.inf  # the norm of what has been missed
    noise_gain: float = 1.0  # of noise in `residual`, over noise in a product with a unit vector


class Sampler:
    """Others read `found`, `width`, `estimates` and `shortage`, and change them only by methods."""

    def __init__(self, method: TwoStage, inputs: Inputs, request: Request, budget: Budget) -> None:
        self._method, self._inputs, self._request, self._budget = method, inputs, request, budget
        self.shortage: str | None = None  # why more samples were last refused
        self.out_of_memory = False

        self._widest = self._full = min(request.shape)
        if request.rank is None and request.budget is None:
            limit = max(_DEFAULT_COLUMNS, _DEFAULT_ENTRIES // sum(request.shape))
            self._widest = min(self._full, limit)
        self._products_a_column = method.products
        if method.steps_a_block is not None:
            self._products_a_column += 2 * (method.steps_a_block if inputs.q is None else inputs.q)

        first = min(request.width if request.tolerance is None else 2 * TAIL, self._full)
        require_memory(self._bytes(first), f"sampling an operator of shape {request.shape}")
        self._start()

    def _start(self) -> None:
        self.found: Found = Projection.empty(self._inputs.A)
        self.estimates, self._is_whole = Estimates(), False
        # The algorithm takes one block from this queue for each result that is asked of it.
        self._blocks: deque[Block] = deque()
        self._results = self._method.find(self._inputs, iter(self._blocks.popleft, None))

    @property
    def width(self) -> int:
        return int(self.found.Q.shape[1])

    @property
    def widest_block(self) -> int:
        """The most columns that suit the method in one block."""
        return int(self._method.growth * self.width)

    # Sampling

    def grow(self, columns: int, fresh: bool = False) -> bool:
        """Add so many columns, or as many as can be. Returns whether there were any.

        With `fresh`, some of them have to come from a new sketch.
        """
        if self._is_whole:
            return False
        width = columns if self._method.replaces else self.width + columns
        if self._prefers_whole(width):
            self._read_whole()
            return True
        columns = self._within_budget(self._within_limit(columns, width))
        if not self._has_memory_for(width) or not columns:
            return False
        self._advance(Block(columns, fresh))
        logger.debug("%d columns leave about %.1e", self.width, self.estimates.residual)
        show_status("error about %.1e", self.estimates.residual)
        return True

    def iterate(self) -> bool:
        """Take one more step of an iteration. Returns whether the budget and memory allowed it."""
        if not self._method.iterates_in_place:
            return self.can_finish and self.grow(self._request.width)
        if self._price(self.width) > self._budget.spare:
            return False
        self._advance(Block(self.width, fresh=False))
        show_status("error about %.1e", self.estimates.residual)
        return True

    def restart(self) -> bool:
        """Start again from a Gaussian sketch. Returns whether the budget allowed that."""
        request = self._request
        price = self._products_a_column * request.width + request.form.cost * (request.rank or 0)
        if price > self._budget.spare:
            return False
        self._inputs.sketcher.use_gaussian()
        self._start()
        return True

    def use_gaussian(self) -> None:
        """Go on with Gaussian sketches, which miss nothing, unless entries are to be spared."""
        if not self._request.sparing:
            self._inputs.sketcher.use_gaussian()

    @property
    def is_gaussian(self) -> bool:
        return self._inputs.sketcher.is_gaussian

    def approximate(self) -> Approximation:
        """Stage B for the samples so far. It approximates A, whichever side was sampled."""
        method, by_rows = self._method, self._request.by_rows
        if by_rows and method.finish_by_rows and not self._is_whole:
            return method.finish_by_rows(self._inputs, self.found)
        finish = method.finish_whole if self._is_whole else method.finish
        approximation = finish(self._inputs, self.found)
        return approximation.adjoint() if by_rows else approximation

    def _advance(self, block: Block) -> None:
        self._blocks.append(block)
        del self.found  # so that the algorithm can free what it replaces
        self.found = next(self._results)  # the algorithm runs here, such as `musco.block_krylov`
        self.estimates = _estimate(self.found, block.width, self.estimates.norm)

    def _read_whole(self) -> None:
        logger.debug("reading the whole matrix, after %d columns", self.width)
        self._results = iter(())  # which frees what the algorithm holds
        self.found = _whole(self._inputs.A, self.found, self._inputs.rng)
        self.estimates, self._is_whole = Estimates(norm2(self.found.R), residual=0.0), True

    # Limits

    @property
    def spare(self) -> float:
        """The products that would be left after another result and its check."""
        return self._budget.spare - self._price(0)

    @property
    def can_finish(self) -> bool:
        return self.spare >= 0

    @property
    def least_price(self) -> int:
        """The products for a result from the fewest columns that are of any use."""
        return self._price(self._request.least_rank)

    @property
    def price_of_whole(self) -> int:
        (m, n), request = self._inputs.A.shape, self._request
        known = self.width if isinstance(self.found, Projection) else 0
        k = self._full if request.rank is None else request.rank
        return (n if m > n else m - known) + request.form.cost * k

    def _price(self, columns: int) -> int:
        """The products for so many more columns, and for a result from all of them."""
        request, width = self._request, self.width + columns
        k = width if request.rank is None else min(width, request.rank)
        rows_read = 0 if self._is_whole else self._method.rows_read * width
        return self._products_a_column * columns + rows_read + request.form.cost * k

    def _bytes(self, width: int) -> int:
        return _COPIES * sum(self._request.shape) * width * self._inputs.A.dtype.itemsize

    def _prefers_whole(self, width: int) -> bool:
        """Whether to read all of A, in place of a sample that is nearly as wide or too dear."""
        full, spare = self._full, self._budget.spare
        if width <= _NEARLY_WHOLE * full and not self.least_price > spare >= full:
            return False
        return self._widest == full and self.price_of_whole <= spare and fits(2 * self._bytes(full))

    def _within_limit(self, columns: int, width: int) -> int:
        """Those of the columns that do not make the new `width` exceed the widest."""
        columns -= max(width - self._widest, 0)
        if not columns and self._widest < self._full:
            self.shortage = (
                f"{self._widest} columns are the default limit at this size, and the singular "
                "values do not fall that fast: give a rank, or a budget as max_products"
            )
        return columns

    def _within_budget(self, columns: int) -> int:
        if self._price(columns) <= self._budget.spare:
            return columns
        self.shortage = self._budget.spent
        if self._method.replaces and self.width:  # which takes a block of the same width
            return 0
        while columns and self._price(columns) > self._budget.spare:
            columns -= 1
        return columns

    def _has_memory_for(self, width: int) -> bool:
        needed = self._bytes(width) - self._bytes(self.width) / _COPIES
        if not self.width or fits(needed):
            return True
        self.shortage = f"more samples would need {format_bytes(needed)} of memory"
        self.out_of_memory = True
        return False


def _estimate(found: Found, columns: int, norm: float) -> Estimates:
    """From the last `columns` of R, and the estimate of the `norm` before them."""
    new = found.R[:, -columns:]
    if isinstance(found, Projection):
        return Estimates(max(norm, norm2(new)), norm2(new[:, -TAIL:]))
    # What the last columns of a sample add to the others is a sample of what those have missed.
    tail = np.linalg.qr(new[-columns:]).R[-TAIL:, -TAIL:]
    norm = max(norm, norm2(new) / math.sqrt(columns))
    mean_column = frobenius(found.R) / math.sqrt(len(found.R))
    return Estimates(norm, norm2(tail) / math.sqrt(len(tail)), mean_column / (norm or 1.0))


def _whole(A: LinearOperator, known: Found, rng: np.random.Generator) -> Projection:
    """All of A, by the products with its shorter side, less those that are `known`."""
    m, n = A.shape
    if m > n:
        Q, R, _ = orthonormalize(columns(A, np.arange(n)), rng)
        return Projection(Q, np.eye(n, dtype=A.dtype), ct(R))
    if isinstance(known, Projection) and (width := known.Q.shape[1]):
        return project(A, np.linalg.qr(known.Q, mode="complete").Q[:, width:], known, rng)
    V, R, _ = orthonormalize(ct(rows(A, np.arange(m))), rng)
    return Projection(np.eye(m, dtype=A.dtype), V, R)
