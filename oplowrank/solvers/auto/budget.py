"""What iterating has cost and is likely to cost still, and so what `solve` may spend on a
preconditioner. All costs are in products with A.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from oplowrank.core.operator.views import Counted
from oplowrank.numerics.dense import eps
from oplowrank.solvers.system import Round

_SAVING = 2  # how many times its cost a preconditioner must be expected to save
_LAST_RESORT = 4096  # products that may go into a preconditioner once iterating has stalled
# What one product in a block costs: where wide blocks are cheap, and for an array that is so large
# that a product with one vector waits on memory.
_WIDE_PRICE, _ARRAY_PRICE, _LARGE_ARRAY = 1 / 16, 1 / 4, 3000


class Cost(NamedTuple):
    """The next step toward a preconditioner."""

    products: float
    share: float = 1  # of the iterating so far, which the step and those before it may cost
    spent: float = 0  # on those before it
    in_blocks: bool = False  # whether the products are taken together, which may be cheaper
    if_stalled: bool = False  # whether it is worth any price once iterating has stalled


FREE = Cost(0)


class Budget:
    def __init__(self, A: Counted) -> None:
        self._A = A
        self.invested = 0  # in anything but iterating
        self.remaining = 0.0  # the forecast for iterating on
        self.stalled = False  # whether iterating has come to an end, short of the tolerance
        large = A.shape[0] > _LARGE_ARRAY and isinstance(A.stored(), np.ndarray)
        self.block_price = _WIDE_PRICE if A.cheap_blocks else _ARRAY_PRICE if large else 1

    @property
    def iterated(self) -> int:
        return self._A.products - self.invested

    @contextmanager
    def investing(self) -> Iterator[None]:
        """The products taken meanwhile do not count as iterating."""
        iterated = self.iterated
        yield
        self.invested = self._A.products - iterated

    def affords(self, cost: Cost) -> bool:
        """Whether the cost is within its share of the iterating so far, and well below the
        iterating to come. A forecast can be far too high, so it never suffices alone.
        """
        price = self.block_price if cost.in_blocks else 1
        total, iterated = price * (cost.spent + cost.products), self.iterated
        if self.stalled:
            allowed = max(cost.share * iterated, min(cost.share, 1) * _LAST_RESORT)
            return cost.if_stalled or total <= allowed
        return total <= cost.share * iterated and _SAVING * price * cost.products <= self.remaining

    def forecast(self, rounds: list[Round]) -> None:
        """Extend the rate of the later half of these rounds, of which the last is under way."""
        current, least = rounds[-1], eps(rounds[-1].scales.dtype)
        descent = [np.zeros((1, len(current.columns)))]
        for earlier in rounds:
            ratios = np.ones((len(earlier.ratios), 1 + max(r.columns.max() for r in rounds)))
            ratios[:, earlier.columns] = earlier.table()
            descent.append(descent[-1][-1] + np.log(np.maximum(ratios[:, current.columns], least)))
        best = np.minimum.accumulate(np.concatenate(descent))
        half = len(best) // 2
        left = best[-1] - descent[-2][-1] - np.log(current.targets)
        gained = best[-1 - half] - best[-1]
        with np.errstate(divide="ignore"):
            self.remaining = half * float(np.sum(left[left > 0] / gained[left > 0]))

    def describe_forecast(self) -> str:
        if self.remaining == math.inf:
            return "had made no headway"
        return f"was about {float(f'{self.remaining:.2g}'):,.0f} products from its goal"
