"""What the two ways to compress have in common once a matrix is checked."""

import logging
import math

from oplowrank.core.errors import ToleranceError
from oplowrank.hierarchical.hss.matrix import HSS

logger = logging.getLogger("oplowrank.hierarchical.hss.compress")

ATTEMPTS = 4  # which share the probability that a bound is wrong
ROUNDING = 4  # the part of `.error`, in units of eps ‖A‖, that no product can resolve


def missed(H: HSS, error: float, tolerance: float, norm: float, cause: str) -> ToleranceError:
    """The error for a matrix that is not what was asked for. A fixed rank has tolerance inf."""
    reached = f"error {error:.1e}" + (f" (rtol={error / norm:.1e})" if norm else "")
    goal = "rank" if tolerance == math.inf else f"tolerance of {tolerance:.1e}"
    return ToleranceError(
        f"hss reached {reached} with ranks up to {max(H.ranks)}, but not the {goal} that was "
        f"asked for, because {cause}. The exception's .result holds what was reached",
        H,
    )
