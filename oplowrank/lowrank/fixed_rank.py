"""The loop for a fixed rank: sample, iterate until the values are right, and check the result."""

import math

import numpy as np

from oplowrank.core.errors import warn_of_accuracy
from oplowrank.lowrank.convergence import (
    ACCURACY,
    Eigenpairs,
    SingularValues,
    at_limit,
    blocks_to_add,
)
from oplowrank.lowrank.forms import Eigen, Form
from oplowrank.lowrank.iterations import Iteration
from oplowrank.lowrank.job import Job
from oplowrank.lowrank.ranges import Projection
from oplowrank.lowrank.results import LowRank
from oplowrank.numerics.dense import eps

_ADVISED_BUDGET = 4  # times the products that were not enough


def by_rank(job: Job, k: int) -> LowRank:
    """Rank k, whatever the error. But if the check shows that the sketch missed, draw another."""
    request, best, least, warning = job.request, None, math.inf, None
    trusted = 3 if request.name == "combined" else 0  # further sketches of the user's kind
    for attempt in range(trusted + 3):
        if attempt > trusted:
            job.use_gaussian()
        if not job.grow(request.width, fresh=True):
            break
        warning = _iterate(job, k)
        form = job.prepare()
        result, warning = form.result(k), warning or _describe_noise(job, form, k)
        if not request.certify and request.tolerance is None:
            best = result
            break

        goal = request.tolerance.at(job.norm) if request.tolerance else math.inf
        lower, upper = job.measure(result, goal)
        if request.tolerance and upper <= goal:
            return job.finish(result)
        # An iteration keeps what it has found, so its latest values are its best.
        if best is None or upper < least or request.adaptive:
            best, least = result, upper
        if _sketch_missed_a_value(job, form, k, lower):
            warning = (
                "the sketch has missed a value that is larger than the last one returned: "
                "use sketch='gaussian', or raise max_products"
            )
            if job.restart():
                continue
            break
        expected = form.error(min(k, len(form.s) - 1)) + job.check.least_value(job.norm)
        if not request.tolerance and lower <= _slack(job) * expected:
            break
    assert best is not None
    if request.tolerance:
        raise job.failure(best, least, goal)
    if warning and request.adaptive and job.form.returns_values:
        warn_of_accuracy(warning)
    return job.finish(best)


def _iterate(job: Job, k: int) -> str | None:
    """Take the steps that were asked for, or those that rank k needs. If they run out, say why."""
    finder, request = job.finder, job.request
    if not isinstance(finder, Iteration):
        return None
    if request.power_iters is not None:
        while finder.steps < request.power_iters and job.deepen():
            pass
        return None

    judge = (Eigenpairs if job.form is Eigen else SingularValues)(finder, k)
    limited = request.budget is None or not job.form.returns_values
    while k and job.finder.width < min(job.A.shape):
        if not (doubt := judge.doubt(job.check.least_value(finder.norm))):
            break
        if limited and at_limit(finder, job.form.returns_values):
            cause = (
                f"the default limit is reached, after {finder.steps:g} power steps. To go on, give "
                f"a budget such as max_products={_ADVISED_BUDGET * job.A.products}"
            )
            cause += "" if request.name == "krylov" else ", with method='krylov'"
        elif sum(job.deepen() for _ in range(blocks_to_add(finder))):
            continue
        elif job.out_of_memory:
            cause = f"{job.shortage}. Use method='shifted', which needs less, or a lower rank"
        else:
            cause = f"the budget of {job.budget} products is spent. Raise max_products"
        return f"{doubt}: {cause}. To accept a fixed number of steps, give power_iters"
    return None


def _sketch_missed_a_value(job: Job, form: Form, k: int, error: float) -> bool:
    """A structured sketch can be blind to a direction, which no step finds and the check does."""
    request = job.request
    if request.sketcher.is_gaussian or not (k and request.adaptive and form.returns_values):
        return False
    return error > (1 + ACCURACY) * float(form.s[k - 1]) + job.check.least_value(job.norm)


def _describe_noise(job: Job, form: Form, k: int) -> str | None:
    """What to say of values under the noise of products that have lost half of their digits."""
    clear = np.count_nonzero(form.s[:k] >= job.check.least_value(job.norm))
    if clear == k or job.check.noise < math.sqrt(eps(job.A.dtype)):
        return None
    return (
        f"the products are noisy, by {job.check.noise:.0e} of their size, and the last {k - clear} "
        f"of the {k} values may be noise alone: tighten the operator's inner solver, or use "
        f"rank={clear}"
    )


def _slack(job: Job) -> float:
    """How much larger than the samples suggest an error can be, if the sketch missed nothing."""
    if job.request.adaptive and not job.form.cost:
        return 1.5
    gain = 1 if isinstance(job.finder, Projection) and not job.form.cost else 5
    return 2 * gain * math.sqrt(job.finder.width + 10)
