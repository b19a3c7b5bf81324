"""Attempts at a tolerance: sample until a check is likely to pass, and go on if it does not.

The constants decide what a compression costs. The check alone decides whether it is good enough.
"""

import math
from collections.abc import Iterator
from itertools import count

from oplowrank.checks.certificate import Certificate
from oplowrank.checks.driver import Attempt
from oplowrank.lowrank.assessor import Assessor, Candidate
from oplowrank.lowrank.methods import TAIL
from oplowrank.lowrank.request import Request
from oplowrank.lowrank.results import LowRank
from oplowrank.lowrank.sampler import Sampler

# The margin is the share of the tolerance that the cut to a rank may use. The closer it is to 1,
# the longer the check takes. An estimate is rougher than the check, above all from a few entries.
_MARGIN, _MARGIN_UNCHECKED, _MARGIN_SPARING = 0.85, 0.7, 0.25
_NEAR_MISS = 1.5  # an error within this factor of the tolerance may be the fault of the margin,
_TIGHTENING, _MOST_TIGHTENING = 0.9, 0.1  # which then shrinks by at least and at most so much

_SKELETON_SHARE = (
    0.85  # of the samples: true rows and columns need the rest, and the tail, to spare
)
_SMALL_CUT = 0.01  # of the error: a higher rank cannot mend an error that the cut adds so little to
_TRUSTED_FAILURES = 2  # after so many, a structured sketch gives way to Gaussian ones

_BLOCK, _CHEAP_BLOCK = 2 * TAIL, 64  # the first block; and where a call costs the same at any width
_IN_SIGHT = 2  # times the width: a forecast within that is safe enough for blocks twice as wide
_LEAST_GROWTH = 1 / 16  # of the width, so that the number of blocks is logarithmic
_WIDTH_OVER_CAP = 4  # times the width for a fixed rank: beyond that, a cap leaves nothing to gain
_RESIDUAL = 0.5  # of the tolerance, at which a check is likely to pass
_STALLED = 0.9  # a block that leaves more than this share of the residual shows a flat tail
_NOISE_RANGE = 4  # a residual within so many times the level of the noise may be noise alone


def by_tolerance(
    sampler: Sampler, assessor: Assessor, request: Request
) -> Iterator[Attempt[LowRank]]:
    """Each has the least rank that the samples show to be safely within the tolerance."""
    certificate, cap = assessor.certificate, request.highest_rank
    growth = _Growth(sampler, certificate, request)
    margin = (
        _MARGIN_SPARING if request.sparing else _MARGIN if request.certify else _MARGIN_UNCHECKED
    )
    for failures in count(1):
        while True:
            growth.sample_for(margin)
            candidate = assessor.candidate(sampler)
            growth.set_norm(candidate.norm)
            form, k = candidate.form, min(_rank_within(margin, candidate, certificate), cap)
            short = form.cost and k > _SKELETON_SHARE * len(form.s) - TAIL
            if not (short and growth.add_block()):
                break
        yield (attempt := assessor.attempt(candidate, k))

        # It has failed. More samples can mend that unless they are exhausted, and a higher rank can
        # unless it is at the cap, or all that was cut off is rounding and noise.
        exhausted = growth.is_at_noise_level() and (sampler.is_gaussian or request.sparing)
        cut = form.error(k)
        rank_is_final = k == cap or cut <= certificate.floor(candidate.norm)
        if not attempt.acceptable and assessor.is_at_noise_level(attempt):
            return  # the tolerance is under the allowance for rounding, and the error is near that
        if k == request.rank and cut > max(attempt.tolerance, attempt.lower / 2):
            return  # the cap alone explains the failure
        if exhausted and attempt.stalled and (rank_is_final or cut <= _SMALL_CUT * attempt.error):
            return

        margin *= _tightening(attempt, exhausted)
        if failures >= _TRUSTED_FAILURES:
            sampler.use_gaussian()
        if not growth.add_block(fresh=True):
            if rank_is_final or not sampler.can_finish:
                return
            margin /= 2


def _rank_within(margin: float, candidate: Candidate, certificate: Certificate) -> int:
    allowed = margin * (candidate.tolerance - certificate.allowance(candidate.norm))
    return candidate.form.rank_for(max(allowed, certificate.floor(candidate.norm)))


def _tightening(failed: Attempt[LowRank], exhausted: bool) -> float:
    """The factor by which the margin shrinks."""
    if exhausted:  # the samples hold all there is, and have made the cut look too good
        return max(_MOST_TIGHTENING, _TIGHTENING * min(failed.tolerance / failed.error, 1))
    return _TIGHTENING if failed.lower < _NEAR_MISS * failed.tolerance else 1.0


class _Growth:
    """Chooses the width of each block, from how fast the residual has fallen so far."""

    def __init__(self, sampler: Sampler, certificate: Certificate, request: Request) -> None:
        self._sampler, self._certificate, self._request = sampler, certificate, request
        self._block = _CHEAP_BLOCK if request.cheap_blocks and not request.sparing else _BLOCK
        self._widest = math.inf if request.rank is None else _WIDTH_OVER_CAP * request.width
        self._norm = 0.0
        self._rate = math.inf  # at which the log of the residual fell in the last block, a column
        self._stalled = False
        sampler.grow(self._block)

    def set_norm(self, norm: float) -> None:
        """Take note of a candidate's bound on ‖A‖, which may be above the sampler's estimate."""
        self._norm = norm

    def is_at_noise_level(self) -> bool:
        return self._sampler.estimates.residual <= _NOISE_RANGE * self._levels()[1]

    def sample_for(self, margin: float) -> None:
        """Sample until a check is likely to pass. A flat tail need only be under the margin."""
        while True:
            (tolerance, noise), residual = self._levels(), self._sampler.estimates.residual
            target = max(_RESIDUAL * tolerance, noise)
            flat_target = max(margin * tolerance, _NOISE_RANGE * noise)
            if residual <= target or (self._stalled and residual <= flat_target):
                return
            needed = None
            if 0 < self._rate < math.inf:
                needed = int(math.log(residual / target) / self._rate) + TAIL // 2
            if not self.add_block(needed):
                return

    def add_block(self, needed: int | None = None, fresh: bool = False) -> bool:
        """Of about the `needed` width, or else of the widest. Returns whether there was room."""
        sampler = self._sampler
        width, before = sampler.width, sampler.estimates.residual
        in_sight = needed is not None and needed <= _IN_SIGHT * width
        columns = max(min(width, (4 if in_sight else 2) * self._block), sampler.widest_block)
        if needed is not None:
            columns = min(columns, max(needed, self._block // 2, int(_LEAST_GROWTH * width)))
        if width >= self._widest or not sampler.grow(columns, fresh):
            return False
        after = sampler.estimates.residual
        self._stalled = after > _STALLED * before
        if before and after and sampler.width > width:
            self._rate = (math.log(before) - math.log(after)) / (sampler.width - width)
        return True

    def _levels(self) -> tuple[float, float]:
        """The tolerance, and the residual that noise alone would leave."""
        estimates = self._sampler.estimates
        norm = max(self._norm, estimates.norm)
        noise = estimates.noise_gain * self._certificate.floor(norm)
        return self._request.tolerance_at(norm), noise
