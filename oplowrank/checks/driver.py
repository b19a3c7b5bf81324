"""The driver of every compression, low rank or hierarchical.

A method is a generator of ever better attempts. Its heuristics decide what a compression costs, and
only the certificate decides whether one is good enough, so tuning them cannot make an answer wrong.
"""

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from oplowrank.checks.budget import Budget
from oplowrank.checks.certificate import Certificate
from oplowrank.core.adapters.convert import counted
from oplowrank.core.errors import ToleranceError
from oplowrank.core.operator.base import LinearOperator
from oplowrank.core.progress import show_status

logger = logging.getLogger(__name__)

_PROGRESS = 1.5  # the factor by which an attempt must beat the best before it, or it has stalled


class Result(Protocol):
    error: float | None
    products: int


R = TypeVar("R", bound=Result)


@dataclass
class Attempt(Generic[R]):
    """An approximation of A, and what is known of its error."""

    result: R
    name: str  # such as "rank 12", to start a sentence
    error: float  # a bound, or else an estimate
    certified: bool
    tolerance: float  # infinite for a fixed rank
    norm: float  # of A, from below
    acceptable: bool = True  # False if the method knows of a fault that the error does not show
    lower: float = 0.0  # a bound on the error from below, or else the same estimate
    stalled: bool = False  # set by the driver: whether it has gained little on the earlier ones


class Driver:
    """One compression: the operator with its products counted, the budget and the certificate."""

    def __init__(
        self,
        A: LinearOperator,
        rng: np.random.Generator,
        max_products: float | None,
        reserve: int = 0,
        *,
        advice: str | None = None,
        full_rank: bool = False,
    ) -> None:
        self.A, self.rng = counted(A), rng
        self.budget = Budget(self.A, max_products, reserve)
        self.certificate = Certificate(self.A, self.budget, rng, advice=advice, full_rank=full_rank)

    def run(self, attempts: Iterator[Attempt[R]], cause: Callable[[Attempt[R]], str]) -> R:
        """The first result that passes. If none does, it raises with the best and its `cause`."""
        best: Attempt[R] | None = None
        for attempt in attempts:
            self._record(attempt)
            if attempt.acceptable and attempt.error <= attempt.tolerance:
                return attempt.result
            attempt.stalled = best is not None and _PROGRESS * attempt.error >= best.error
            if best is None or attempt.error < best.error:
                best = attempt
        assert best is not None
        best.result.products = self.A.products
        raise ToleranceError(_describe_failure(best, cause(best)), best.result)

    def _record(self, attempt: Attempt[R]) -> None:
        attempt.result.error = attempt.error if attempt.certified else None
        attempt.result.products = self.A.products
        relation = "<=" if attempt.certified else "about"
        logger.debug(
            "%s: error %s %.2e of %.2e", attempt.name, relation, attempt.error, attempt.tolerance
        )
        show_status("error %s %.1e", relation, attempt.error)


def _describe_failure(best: Attempt[R], cause: str) -> str:
    reached = f"error {'' if best.certified else 'about '}{best.error:.1e}"
    reached += f" (rtol={best.error / best.norm:.1e})" if best.norm else ""
    goal = "rank" if best.tolerance == math.inf else f"tolerance of {best.tolerance:.1e}"
    return (
        f"{best.name} reached {reached}, but not the {goal} that was asked for, because {cause}. "
        "The exception's .result holds what was reached"
    )
