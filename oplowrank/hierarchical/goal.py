"""The tolerance and the rank that a caller asks of a hierarchical compression."""

import math
from typing import Any, NamedTuple

from oplowrank.core.operator.base import LinearOperator
from oplowrank.core.validation import as_count, as_rtol, as_tolerance


class Goal(NamedTuple):
    rtol: float
    atol: float
    cap: int  # on the ranks
    capped: bool  # whether the caller set the cap
    fixed: bool  # whether the cap is the rank, whatever the error
    norm: float | None = None  # a lower bound on that of A, if the caller has paid for one

    @classmethod
    def parse(cls, A: LinearOperator, rtol: float | None, atol: float, rank: int | None) -> "Goal":
        n, atol = A.shape[0], as_tolerance(atol, "atol")
        cap = n if rank is None else as_count(rank, "rank")
        if cap > n:
            raise ValueError(f"rank {cap} exceeds the order of the operator, {n}")
        fixed = rank is not None and rtol is None and atol == 0
        return cls(as_rtol(rtol, A.dtype), atol, cap, rank is not None, fixed)

    def capping(self, H: Any) -> str | None:
        """The cause of a failure, if it is the caller's cap."""
        if self.capped and max(H.ranks) == self.cap < H.shape[0]:
            return f"rank={self.cap} caps the ranks: raise rank, or loosen rtol"
        return None

    def tolerance(self, norm: float) -> float:
        return math.inf if self.fixed else max(self.rtol * norm, self.atol)
