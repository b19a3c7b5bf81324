"""Attempts by the LU factorizations of Shabat et al., each of which starts from a new sketch."""

from collections.abc import Iterator

import numpy as np

from oplowrank.checks.driver import Attempt
from oplowrank.lowrank.assessor import Assessor
from oplowrank.lowrank.by_rank import slack
from oplowrank.lowrank.forms import lu_result
from oplowrank.lowrank.methods import Elimination
from oplowrank.lowrank.request import Request
from oplowrank.lowrank.results import LU, LowRank
from oplowrank.numerics.dense import Array, ct, double, frobenius
from oplowrank.numerics.memory import require_memory

_SKETCHES = 3  # the user's, and then Gaussian ones if the check shows that it missed something
_POWER_STEPS = 3  # with the result, which bring an estimate of its norm near enough
_COPIES = 3  # peak memory, over the size of a sample from each side


def by_elimination(
    method: Elimination, assessor: Assessor, request: Request
) -> Iterator[Attempt[LowRank]]:
    """For a tolerance, one attempt a sketch. For a rank alone, only the best of them."""
    inputs, budget = assessor.inputs._replace(k=request.highest_rank), assessor.driver.budget
    k, l = inputs.k, min(request.width, *request.shape)
    needed = _COPIES * sum(request.shape) * l * inputs.A.dtype.itemsize
    require_memory(needed, f"sampling an operator of shape {request.shape}")
    price = (1 + 2 * (inputs.q or 0)) * l + (l if method.rows_read else k)
    assessor.begin(price, price)

    attempts: list[Attempt[LowRank]] = []
    while len(attempts) < _SKETCHES and price <= budget.spare:
        F = lu_result(method.factor(inputs, inputs.draw(l)), inputs.sketcher.dtype)
        v = _leading_vector(F)
        # As in `Assessor.candidate`: ‖F‖ can overshoot, and a certified tolerance must not.
        norm = assessor.norm_from(v) if request.certify and request.tolerance else frobenius(F @ v)
        attempts.append(attempt := assessor.measure(F, norm))
        expected = _last_term(F) + assessor.certificate.resolution(norm)
        if request.tolerance:
            yield attempt
        elif not k or attempt.lower <= slack(l, is_projection=False) * expected:
            break
        if not request.sparing:
            inputs.sketcher.use_gaussian()
    if request.tolerance is None:
        yield min(attempts, key=lambda attempt: attempt.error)


def _leading_vector(F: LU) -> Array:
    """About the leading right singular vector of F, by power steps from the first row of U."""
    v = ct(F.U[:1])[np.argsort(F.col_perm)].astype(double(F.dtype))
    for B in (F, F.H) * _POWER_STEPS:
        v = B @ v
        v /= frobenius(v) or 1.0
    return v


def _last_term(F: LU) -> float:
    """The norm of the last column of L times the last row of U, which is about σₖ."""
    return frobenius(F.L[:, -1:]) * frobenius(F.U[-1:])
