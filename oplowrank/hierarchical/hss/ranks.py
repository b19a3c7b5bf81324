"""How a tolerance on the whole matrix becomes the ranks of a level.

These are heuristics. They decide what a compression costs, and the check alone decides whether it
is good enough.
"""

import math
from typing import NamedTuple

import numpy as np

from oplowrank.numerics.dense import Array

# The threshold. What one level drops looks like rank to the next, so it has to grow on the way up.
_GROWTH = 1.65
_AT_LEAVES = 0.003  # the most that it may be there, over the tolerance
_AT_TOP = 0.06  # and at the top, and anywhere
_CLEARLY_ABOVE = 1.01  # a ratio between two thresholds that is not just rounding

# How much noise grows from level to level: with the fewest samples that will do, and with more.
_NOISE_GROWTH, _OVERSAMPLED_NOISE_GROWTH = 1.5, 1.2
_NEAR_NOISE = 1e5  # a threshold within this factor of the noise needs every digit of the samples
_NEGLIGIBLE = 200  # a perturbation so many times below the threshold changes no rank

# A spectrum has a flat tail if it falls by less than a factor from its middle to a later share of
# its length. The threshold is then put that factor above the middle.
_FLAT, _LATER = 3, 0.75
_SHORTEST = 16  # singular values that can show a tail

_FIRST_GUESS = 20  # the rank of a leaf, for a smooth kernel on a line at the default tolerance
_LEAST_OVERSAMPLING, _ROWS_PER_EXTRA_SAMPLE = 10, 6  # with less, errors explode on the way up

# Rounding ranks up to a few values.
_WASTE = 1.4  # the storage that one rank for a whole level may take, over what its nodes need
_RATIO, _LEAST_STEP = 0.85, 3  # otherwise, between one rank that is used and the next
_CHEAP_RANK = 0.25  # of the rows: a rank below this costs little beside the diagonal block


def last_above(spectra: Array, threshold: float) -> Array:
    """For each row, the rank that keeps all of its values above the threshold."""
    counts = np.where(spectra > threshold, np.arange(1, spectra.shape[1] + 1), 0)
    return np.asarray(counts.max(axis=1, initial=0))


def round_up(needed: Array, rows: Array) -> Array:
    """Ranks, of at most `rows`, that serve the nodes of a level and take few values.

    Nodes of one shape make one batch, which is worth a little storage.
    """
    values, floor = [int(needed.max())], _CHEAP_RANK * rows.max()
    least, uniform = np.sum((needed + floor) ** 2), len(rows) * (values[0] + floor) ** 2
    if uniform > _WASTE * least:
        while values[0]:
            values.insert(0, max(0, min(int(_RATIO * values[0]), values[0] - _LEAST_STEP)))
    return np.asarray(np.minimum(np.take(values, np.searchsorted(values, needed)), rows))


def oversampling(m: int) -> int:
    """The samples that a node of m rows needs beyond m + rank."""
    return max(_LEAST_OVERSAMPLING, m // _ROWS_PER_EXTRA_SAMPLE)


class RankRule(NamedTuple):
    """The threshold of each level of a build from products.

    Tolerance and noise are in the units of the samples.
    """

    depth: int
    cap: int
    tolerance: float | None  # None fixes the rank at the cap
    noise: float = 0.0  # in a leaf's samples
    noise_growth: float = _NOISE_GROWTH

    def first_guess(self, m: int) -> int:
        return min(m, self.cap) if self.tolerance is None else min(m, self.cap, _FIRST_GUESS)

    def limited_by_noise(self) -> bool:
        """Whether noise, and not the tolerance, sets the threshold at the top."""
        return self.planned(self.depth - 1) > _CLEARLY_ABOVE * _AT_TOP * (self.tolerance or 0)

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
        share = min(_AT_LEAVES, _AT_TOP / _GROWTH ** (self.depth - 1))
        wanted = share * _GROWTH**height * (self.tolerance or 0)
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
            threshold = max(threshold, min(tail, _AT_TOP * self.tolerance))
        return threshold

    def ranks(self, spectra: Array, threshold: float) -> Array:
        """The least rank that serves each node. A spectrum has a row for each."""
        return np.asarray(np.minimum(last_above(spectra, threshold), self.cap))
