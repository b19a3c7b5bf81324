"""The preconditioners that `solve` may take up, in the order in which it considers them."""

import math
from collections.abc import Callable
from typing import NamedTuple

import scipy.sparse as sp

from oplowrank.solvers.auto import compressed, far, hierarchical, sampled, scattered, stored
from oplowrank.solvers.auto.budget import FREE, Cost
from oplowrank.solvers.auto.findings import Findings, Preconditioner, Steps


class Candidate(NamedTuple):
    applies: Callable[[Findings], bool]
    cost: Callable[[Findings], Cost]  # of the first step
    build: Callable[[Findings], Steps]


CANDIDATES = (
    Candidate(  # the operator's own factor()
        applies=lambda found: callable(getattr(found.given, "factor", None)),
        cost=stored.cost_of_own_factor,
        build=stored.own_factor,
    ),
    Candidate(  # Cholesky, LU or sparse LU
        applies=lambda found: found.stored is not None,
        cost=stored.cost_of_pricing,
        build=stored.factorization,
    ),
    Candidate(  # a diagonal scaling
        applies=lambda found: found.system.uneven and found.system.M is None,
        cost=lambda found: sampled.COST_OF_SCALING,
        build=sampled.diagonal_scaling,
    ),
    Candidate(  # algebraic multigrid
        applies=lambda found: sp.issparse(found.stored),
        cost=stored.cost_of_multigrid,
        build=stored.multigrid,
    ),
    Candidate(  # the inverse of a compression, where a product costs n²
        applies=compressed.applies,
        cost=compressed.cost_of_first_look,
        build=compressed.on_compression,
    ),
    Candidate(  # a sparse approximate inverse
        applies=lambda found: scattered.offers_entries(found) and found.definite,
        cost=scattered.cost_of_sparse_inverse,
        build=scattered.sparse_inverse,
    ),
    Candidate(  # an H² approximation
        applies=lambda found: (
            not sp.issparse(found.stored) and found.dimension > 1 and far.has_points(found)
        ),
        cost=hierarchical.cost_of_first_coupling,
        build=hierarchical.by_h2,
    ),
    Candidate(  # an HSS approximation
        applies=lambda found: not sp.issparse(found.stored),
        cost=hierarchical.cost_of_first_coupling,
        build=hierarchical.by_hss,
    ),
    Candidate(  # a Nyström approximation
        applies=lambda found: not sp.issparse(found.stored) and found.definite,
        cost=lambda found: sampled.COST_OF_FIRST_SAMPLE,
        build=sampled.low_rank,
    ),
    Candidate(  # the whole matrix, read by products and factored
        applies=lambda found: found.stored is None,
        cost=sampled.cost_of_reading,
        build=sampled.reading,
    ),
    Candidate(  # none, because the preconditioner itself may be what is wrong
        applies=lambda found: found.system.M is not None,
        cost=lambda found: Cost(math.inf, if_stalled=True),
        build=lambda found: iter([Preconditioner(None, "no preconditioner")]),
    ),
)


class _Attempt:
    """One candidate, as far as it has been built."""

    def __init__(self, candidate: Candidate, found: Findings) -> None:
        self.candidate, self.found = candidate, found
        self.steps: Steps | None = None
        self.costs: list[Cost] | None = None  # of the next step, once there has been a first

    def advance(self) -> Preconditioner | None:
        """Take the steps that are affordable, up to the next preconditioner."""
        found, candidate = self.found, self.candidate
        while candidate.applies(found) and self._is_affordable():
            self.steps = self.steps or candidate.build(found)
            with found.budget.investing():
                step = next(self.steps, [])  # no cost is ever affordable once it has ended
            if step is None or isinstance(step, Preconditioner):
                self.costs = [FREE]
                return step
            self.costs = [step] if isinstance(step, Cost) else step
        return None

    def _is_affordable(self) -> bool:
        costs = [self.candidate.cost(self.found)] if self.costs is None else self.costs
        return any(map(self.found.budget.affords, costs))


class Search:
    def __init__(self, found: Findings) -> None:
        self.found = found
        self._attempts = [_Attempt(candidate, found) for candidate in CANDIDATES]

    def advance(self) -> Preconditioner | None:
        """The first new preconditioner that the budget now allows."""
        for attempt in self._attempts:
            if (better := attempt.advance()) is not None:
                self._attempts = [attempt] if better.exact else self._attempts
                return better
        return None
