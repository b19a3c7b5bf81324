"""How a tolerance on the whole matrix becomes the ranks of a level, in a build from products.

These are heuristics. They decide what a compression costs, and the check alone decides whether it
is good enough.
"""

import math
from typing import NamedTuple

import numpy as np

from oplowrank.numerics.dense import Array

CLEARLY_ABOVE = 1.01  # a ratio between two thresholds that is not just rounding

# How much noise grows from level to level: with the fewest samples that will do, and with more.
_NOISE_GROWTH, _OVERSAMPLED_NOISE_GROWTH = 1.5, 1.2
_NEAR_NOISE = 1e5  # a threshold within this factor of the noise needs every digit of the samples
_NEGLIGIBLE = 200  # a perturbation so many times below the threshold changes no rank

# A spectrum has a flat tail if it falls by less than a factor from its middle to a later share of
# its length. The threshold is then put that factor above the middle.
_FLAT, _LATER = 3, 0.75
_SHORTEST = 16  # singular values that can show a tail


class Schedule(NamedTuple):
    """What one level drops looks like rank to the next, so the threshold grows on the way up."""

    growth: float  # from level to level
    at_leaves: float  # the most that it may be there, over the tolerance
    at_top: float  # and at the top, and anywhere


def last_above(spectra: Array, threshold: float) -> Array:
    """For each row, the rank that keeps all of its values above the threshold."""
    counts = np.where(spectra > threshold, np.arange(1, spectra.shape[1] + 1), 0)
    return np.asarray(counts.max(axis=1, initial=0))


class RankRule(NamedTuple):
    """The threshold of each level of a build from products.

    Tolerance and noise are in the units of the samples.
    """

    schedule: Schedule
    depth: int  # the number of levels that have ranks
    cap: int
    tolerance: float | None  # None fixes the rank at the cap
    noise: float = 0.0  # in a leaf's samples
    noise_growth: float = _NOISE_GROWTH

    def limited_by_noise(self) -> bool:
        """Whether noise, and not the tolerance, sets the threshold at the top."""
        return self.planned(self.depth - 1) > CLEARLY_ABOVE * self.schedule.at_top * (
            self.tolerance or 0
        )

    def tightened(self, factor: float) -> "RankRule":
        """The rule for another attempt, whose extra samples will amplify noise much less."""
        tolerance = factor * (self.tolerance or 0)
        return self._replace(tolerance=tolerance, noise_growth=_OVERSAMPLED_NOISE_GROWTH)

    def after_dropping(self, value: float, height: int) -> "RankRule":
        """The rule for the levels above one that had to drop a singular value of this size."""
        return self._replace(noise=max(self.noise, value / self.noise_growth**height))

    def needs_refinement(self) -> bool:
        """Whether the digits that the normal equations lose could show in the ranks."""
        return self.tolerance is None or self.planned(0) < _NEAR_NOISE * self.noise

    def perturbation(self, height: int) -> float:
        return self.planned(height) / _NEGLIGIBLE

    def planned(self, height: int) -> float:
        """The threshold of a level, before its spectra are seen."""
        growth, at_leaves, at_top = self.schedule
        wanted = (
            min(at_leaves, at_top / growth ** (self.depth - 1))
            * growth**height
            * (self.tolerance or 0)
        )
        return max(wanted, self.noise * self.noise_growth**height)

    def threshold(self, spectra: Array, height: int) -> float:
        """The singular value below which a level may drop, given its nodes' spectra."""
        if self.tolerance is None:
            return -math.inf
        threshold = self.planned(height)
        width = spectra.shape[1]
        if width >= _SHORTEST:
            # A flat tail has no structure, so no rank would do. Drop it if it is small enough.
            middle, late = spectra[:, width // 2], spectra[:, int(_LATER * width)]
            tail = _FLAT * float(np.median(np.where(middle <= _FLAT * late, middle, 0)))
            threshold = max(threshold, min(tail, self.schedule.at_top * self.tolerance))
        return threshold

    def ranks(self, spectra: Array, threshold: float) -> Array:
        """The least rank that serves each node. A spectrum has a row for each."""
        return np.asarray(np.minimum(last_above(spectra, threshold), self.cap))
