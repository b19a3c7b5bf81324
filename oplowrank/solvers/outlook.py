"""What iterating has cost and is likely to cost still, and so what else `solve` may spend."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from oplowrank.core.base import LinearOperator
from oplowrank.preconditioners._scaling import Scaling, equilibrated
from oplowrank.solvers.equilibrated import EquilibratedSystem

_CACHED = 3000  # the order beyond which an array's product with one vector waits on memory
_WORTH_SCALING = 30  # the spread of a scaling from which it is used
_LAST_RESORT = 4096  # products that may go into a preconditioner once iterating has failed


class Offer(NamedTuple):
    """A preconditioner, and its name in a sentence."""

    M: LinearOperator | None
    words: str
    exact: bool = False  # whether it is the inverse but for rounding


# A way to a preconditioner. It is resumed at each look at the rate, and yields None until it has
# one to offer. It is resumed after an offer too, if that proves too weak.
Remedy: TypeAlias = Iterator[Offer | None]


class Outlook:
    """All costs are in products with A."""

    def __init__(
        self, system: EquilibratedSystem, A: LinearOperator, points: Any, rng: np.random.Generator
    ) -> None:
        self.system, self.A, self.points, self.rng = system, A, points, rng
        self.invested = 0  # in anything but iterating
        # Of one product in a block. For a function nothing is known, so it is the full one.
        large = A.shape[0] > _CACHED and isinstance(A.stored(), np.ndarray)
        self.price = 1 / 16 if A._wide else 1 / 4 if large else 1
        self.remaining = 0.0  # the forecast for iterating on
        self.failed = False  # whether iterating has come to an end, short of the tolerance
        self.definite = A.hermitian  # until CG shows otherwise
        self.scaling: Scaling | None = system.scaling
        self.equilibrated = False
        self.least, self.largest = math.inf, 0.0  # of `scaled()`, as far as plain CG has seen
        self.condition = 1.0  # the worst that CG has seen since the scaling, under any M
        self.singular = False
        self.notes: list[str] = []  # on what was tried in vain

    @property
    def iterated(self) -> int:
        return self.system.A.products - self.invested

    def equilibrate(self) -> None:
        """Find the scaling, once. A definite operator whose rows are of one size needs none."""
        if self.equilibrated or (self.definite and not self.system.uneven):
            return
        before = self.system.A.products
        self.adopt(equilibrated(self.system.magnitudes))
        self.invested += self.system.A.products - before

    def adopt(self, scaling: Scaling) -> None:
        self.scaling = scaling if scaling.spread() > _WORTH_SCALING else self.scaling
        self.equilibrated = True

    def scaled(self) -> LinearOperator:
        self.equilibrate()
        return self.A if self.scaling is None else self.scaling.of(self.A)

    def forecast(self, since: int) -> None:
        """Extend the rate of the later half of the iterations after iteration `since`."""
        fall, left = self.system.descent(since)
        best = np.minimum.accumulate(fall)
        half = len(best) // 2
        left, gained = left + best[-1] - fall[-1], best[-1 - half] - best[-1]
        with np.errstate(divide="ignore"):
            self.remaining = half * float(np.sum(left[left > 0] / gained[left > 0]))

    def affords(self, cost: float, share: float, spent: float = 0) -> bool:
        """Whether `cost` may follow `spent`: within `share` of the iterating so far, and well
        below the iterating to come. A forecast can be far too high, so it never suffices alone.
        """
        if self.failed:
            return spent + cost <= max(share * self.iterated, min(share, 1) * _LAST_RESORT)
        return spent + cost <= share * self.iterated and 2 * cost <= self.remaining

    def affords_samples(self, count: float, share: float, spent: float = 0) -> bool:
        """The same for a block of products, which some operators give for the price of a few."""
        return self.affords(self.price * count, share, self.price * spent)
