"""The loop for a tolerance: sample, post-process, check, and sample more if need be.

This is Algorithm 1.2 of Pan's structured multipliers, and its first round is 1.1.
The constants decide what a compression costs. The check alone decides whether it is good enough.
"""

import math
from itertools import count

from oplowrank.lowrank.job import Job
from oplowrank.lowrank.ranges import TAIL
from oplowrank.lowrank.request import Tolerance
from oplowrank.lowrank.results import LowRank


def by_tolerance(job: Job, tolerance: Tolerance) -> LowRank:
    """The least rank that the samples show to be safely within the tolerance."""
    request, check, search = job.request, job.check, _Search(job, tolerance)
    # The closer to 1, the longer the check takes. A few entries are a rough guide to the others.
    margin = 0.85 if request.certify else 0.25 if request.sparing else 0.7
    cap = min(job.A.shape) if request.rank is None else request.rank
    best, least, failures = None, math.inf, 0
    for _ in count():
        search.advance(margin)
        form = job.prepare()
        goal, floor = tolerance.at(job.norm), check.floor(job.norm)
        k = min(form.rank_for(max(margin * (goal - check.unresolved(job.norm)), floor)), cap)
        # True rows and columns bring in what the samples missed, and need some samples to spare.
        if form.cost and k > 0.85 * len(form.s) - TAIL and search.step():
            continue

        result = form.result(k)
        lower, upper = job.measure(result, goal)
        if upper <= goal and goal >= check.unresolved(job.norm):
            return job.finish(result)
        exhausted = search.hears_only_noise() and (request.sketcher.is_gaussian or request.sparing)
        stuck = (
            exhausted
            and upper > least / 1.5
            and (k == cap or form.error(k) <= max(floor, upper / 100))
        )
        best, least = (result, upper) if best is None or upper < least else (best, least)
        hopeless = goal < check.unresolved(job.norm) > upper / 30
        capped = k == request.rank and form.error(k) > goal and lower < 2 * form.error(k)
        if hopeless or capped or stuck:
            break

        failures += 1
        if failures >= 2:
            job.use_gaussian()
        if exhausted:  # the samples hold all there is, and have made the cut look too good
            margin *= max(0.1, 0.9 * min(goal / upper, 1))
        elif lower < 1.5 * goal:
            margin *= 0.9
        if not search.step(fresh=True):  # then only a higher rank can help
            margin /= 2
            if k in (cap, len(form.s)) or form.error(k) <= floor or not job.can_finish():
                break
    assert best is not None
    raise job.failure(best, least, goal)


class _Search:
    """Chooses the width of each block, from how fast the residual has fallen so far."""

    def __init__(self, job: Job, tolerance: Tolerance) -> None:
        self.job, self.tolerance = job, tolerance
        self.block = 64 if job.A.cheap_blocks and not job.request.sparing else 2 * TAIL
        self.rate = math.inf  # at which the residual fell in the last block, a column
        self.stalled = False
        # Beyond this, a rank cap leaves nothing to gain.
        self.widest = math.inf if job.request.rank is None else 4 * job.request.width
        job.grow(self.block)

    def _levels(self) -> tuple[float, float]:
        """The tolerance, and the residual that noise alone would leave."""
        job, norm = self.job, max(self.job.norm, self.job.finder.norm)
        return self.tolerance.at(norm), job.finder.noise_gain * job.check.floor(norm)

    def hears_only_noise(self) -> bool:
        return self.job.finder.residual <= 4 * self._levels()[1]

    def advance(self, margin: float) -> None:
        """Sample until a check is likely to pass. A flat tail need only be under the margin."""
        while True:
            (goal, noise), residual = self._levels(), self.job.finder.residual
            enough = max(margin * goal, 4 * noise) if self.stalled else 0
            target = max(goal / 2, noise)
            if residual <= max(target, enough):
                return
            needed = math.log(residual / target) / self.rate if 0 < self.rate < math.inf else None
            if not self.step(None if needed is None else int(needed) + TAIL // 2):
                return

    def step(self, needed: int | None = None, fresh: bool = False) -> bool:
        finder = self.job.finder
        width, residual = finder.width, finder.residual
        widest = max(min(width, 2 * self.block), int(finder.growth * width))
        columns = (
            widest if needed is None else min(widest, max(needed, self.block // 2, width // 16))
        )
        if width >= self.widest or not self.job.grow(columns, fresh):
            return False
        finder = self.job.finder
        self.stalled = finder.residual > 0.9 * residual
        if residual and finder.residual and finder.width > width:
            self.rate = (math.log(residual) - math.log(finder.residual)) / (finder.width - width)
        return True
