"""How a tolerance on the whole matrix becomes the rank of a level.

These are heuristics. They decide what a compression costs, and the check alone decides whether it
is good enough.
"""

from typing import NamedTuple

import numpy as np

from oplowrank.core.dense import Array

# What one level drops looks like rank to the next, so the threshold has to grow on the way up.
_GROWTH = 1.5
_AT_LEAVES = 0.003  # the most that the threshold may be there, over the tolerance
_AT_TOP = 0.1  # and at the top, and anywhere


def oversampling(m: int) -> int:
    """The samples that a node of m rows needs beyond m + rank. Without them errors explode."""
    return max(10, m // 6)


class RankRule(NamedTuple):
    """Tolerance and noise are in the units of the samples."""

    depth: int
    cap: int
    tolerance: float | None  # None fixes the rank at the cap
    noise: float = 0.0  # in a leaf's samples

    def first_guess(self, m: int) -> int:
        return min(m, self.cap) if self.tolerance is None else min(m, self.cap, 20)

    def limited_by_noise(self) -> bool:
        """Whether a lower tolerance would change nothing."""
        return self.tolerance is not None and _AT_TOP * self.tolerance <= self.noise

    def rank(self, weights: Array, height: int) -> int:
        """The rank of a level whose nodes have the given singular values, one row for each."""
        width = weights.shape[1]
        if self.tolerance is None or width == 0:
            return min(width, self.cap)
        at_leaves = min(_AT_LEAVES, _AT_TOP / _GROWTH ** (self.depth - 1)) * self.tolerance
        threshold = np.full(len(weights), max(at_leaves, self.noise) * _GROWTH**height)

        # A flat tail is unstructured, and no rank would exhaust it. Drop it if it is small enough.
        middle, late = weights[:, width // 2], weights[:, 3 * width // 4]
        tail = np.where(middle <= 3 * late, np.minimum(3 * middle, _AT_TOP * self.tolerance), 0)
        if width >= 16:
            threshold = np.maximum(threshold, tail)

        needed = np.flatnonzero((weights > threshold[:, None]).any(axis=0))
        return min(int(needed[-1]) + 1 if needed.size else 0, self.cap)
