"""The thresholds and the samples that the levels of an HSS matrix get, and rounding its ranks."""

import numpy as np

from oplowrank.hierarchical.building.thresholds import CLEARLY_ABOVE, RankRule, Schedule, last_above
from oplowrank.numerics.dense import Array, frobenius

SCHEDULE = Schedule(growth=1.65, at_leaves=0.003, at_top=0.06)

# A deep tree needs its tighter thresholds only while the build lasts. What is stored has those of a
# shallow one, up to a share of the tolerance for a node, and another for all nodes of a level.
_TRIMMED_IN_NODE, _TRIMMED_IN_LEVEL = 0.02, 0.2
_TRIES = 4  # to meet the second, each with half of the threshold
_USUAL = 0.99  # the quantile of ranks that serves a level: the few above it are mostly chance

_FIRST_GUESS = 20  # the rank of a leaf, for a smooth kernel on a line at the default tolerance
SAMPLES_PER_RANK = 3  # that a parent needs: the rows of its two children, and its own rank
_LEAST_OVERSAMPLING, _ROWS_PER_EXTRA_SAMPLE = 10, 6  # with less, errors explode on the way up

# Rounding ranks up to a few values.
_WASTE = 1.4  # the storage that one rank for a whole level may take, over what its nodes need
_RATIO, _LEAST_STEP = 0.85, 3  # otherwise, between one rank that is used and the next
_CHEAP_RANK = 0.25  # of the rows: a rank below this costs little beside the diagonal block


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


def trimmed(ranks: Array, spectra: Array, rows: Array, rule: RankRule, height: int) -> Array:
    """The ranks that are worth storing, of those that the build of a level takes."""
    tolerance = rule.tolerance or 0.0
    threshold = min(SCHEDULE.at_leaves * SCHEDULE.growth**height, _TRIMMED_IN_NODE) * tolerance
    if threshold <= CLEARLY_ABOVE * rule.planned(height):
        return ranks
    least = last_above(spectra, _TRIMMED_IN_NODE * tolerance)
    for _ in range(_TRIES):
        needed = last_above(spectra, threshold)
        needed = np.minimum(needed, np.quantile(needed, _USUAL, method="higher"))
        kept = np.minimum(round_up(np.maximum(needed, least), rows), ranks)
        nodes = np.flatnonzero(kept < np.minimum(ranks, spectra.shape[1]))
        if frobenius(spectra[nodes, kept[nodes]]) <= _TRIMMED_IN_LEVEL * tolerance:
            return np.asarray(kept)
        threshold /= 2
    return ranks


def oversampling(m: int) -> int:
    """The samples that a node of m rows needs beyond m + rank."""
    return max(_LEAST_OVERSAMPLING, m // _ROWS_PER_EXTRA_SAMPLE)


def first_guess(rule: RankRule, m: int) -> int:
    """The rank of a leaf of m rows."""
    return min(m, rule.cap) if rule.tolerance is None else min(m, rule.cap, _FIRST_GUESS)
