"""How a tolerance on the whole matrix becomes the ranks of a level.

These are heuristics. They decide what a compression costs, and the check alone decides whether it
is good enough.
"""

import math
from typing import NamedTuple

import numpy as np

from oplowrank.numerics.dense import Array

# What one level drops looks like rank to the next, so the threshold has to grow on the way up.
_GROWTH = 1.65
_AT_LEAVES = 0.003  # the most that the threshold may be there, over the tolerance
_AT_TOP = 0.06  # and at the top, and anywhere
_WASTE = 1.4  # the storage that one rank for a whole level may take, over what its nodes need
_RUNG = 0.85  # otherwise, the ratio between one rank that is used and the next


def last_above(spectra: Array, threshold: float) -> Array:
    """For each row, the rank that keeps all of its values above the threshold."""
    counts = np.where(spectra > threshold, np.arange(1, spectra.shape[1] + 1), 0)
    return np.asarray(counts.max(axis=1, initial=0))


def round_up(needed: Array, rows: Array, trifle: float = 0) -> Array:
    """Ranks, of at most `rows`, that serve the nodes of a level and take few values.

    Nodes of one shape make one batch, which is worth a little storage, and any amount that is a
    `trifle` beside the whole matrix.
    """
    rungs = [int(needed.max())]
    floor = rows.max() / 4  # a rank well below the rows costs little beside the diagonal block
    least, uniform = np.sum((needed + floor) ** 2), len(rows) * (rungs[0] + floor) ** 2
    if uniform > max(_WASTE * least, least + trifle):
        while rungs[0]:
            rungs.insert(0, max(0, min(int(_RUNG * rungs[0]), rungs[0] - 3)))
    return np.asarray(np.minimum(np.take(rungs, np.searchsorted(rungs, needed)), rows))


def oversampling(m: int) -> int:
    """The samples that a node of m rows needs beyond m + rank. Without them errors explode."""
    return max(10, m // 6)


class RankRule(NamedTuple):
    """Tolerance and noise are in the units of the samples."""

    depth: int
    cap: int
    tolerance: float | None  # None fixes the rank at the cap
    noise: float = 0.0  # in a leaf's samples
    noise_growth: float = 1.5  # from level to level, with the fewest samples that will do

    def first_guess(self, m: int) -> int:
        return min(m, self.cap) if self.tolerance is None else min(m, self.cap, 20)

    def limited_by_noise(self) -> bool:
        """Whether noise, and not the tolerance, sets the threshold at the top."""
        return self.planned(self.depth - 1) > 1.01 * _AT_TOP * (self.tolerance or 0)

    def tightened(self, factor: float) -> "RankRule":
        """The rule for another attempt, whose extra samples will amplify noise much less."""
        return self._replace(tolerance=factor * (self.tolerance or 0), noise_growth=1.2)

    def after_dropping(self, weight: float, height: int) -> "RankRule":
        """The rule for the levels above one that had to drop a singular value of this size."""
        return self._replace(noise=max(self.noise, weight / self.noise_growth**height))

    def is_delicate(self) -> bool:
        """Whether losing three more digits to rounding could show, if only beside the dither."""
        return self.tolerance is None or self.planned(0) < 1e5 * self.noise

    def planned(self, height: int) -> float:
        """The threshold of a level, before its spectra are seen."""
        share = min(_AT_LEAVES, _AT_TOP / _GROWTH ** (self.depth - 1))
        wanted = share * _GROWTH**height * (self.tolerance or 0)
        return max(wanted, self.noise * self.noise_growth**height)

    def threshold(self, spectra: Array, height: int) -> float:
        """The singular value below which a level may drop, given some of its nodes' spectra."""
        if self.tolerance is None:
            return -math.inf
        threshold = self.planned(height)
        width = spectra.shape[1]
        if width >= 16:
            # A flat tail has no structure, and no rank exhausts it. Drop it if it is small enough.
            middle, late = spectra[:, width // 2], spectra[:, 3 * width // 4]
            tail = 3 * float(np.median(np.where(middle <= 3 * late, middle, 0)))
            threshold = max(threshold, min(tail, _AT_TOP * self.tolerance))
        return threshold

    def ranks(self, spectra: Array, threshold: float) -> Array:
        """The least rank that serves each node. A spectrum has a row for each."""
        return np.asarray(np.minimum(last_above(spectra, threshold), self.cap))
