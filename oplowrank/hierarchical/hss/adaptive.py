"""The policy of one build from products: how many samples each level gets, and which ranks.

A node of m rows needs m + k samples, and some more, to show a rank of k. So each level starts from
a guess of k, and asks again if its samples show more rank than they can be trusted with. On a
level of many nodes a few pilot nodes are tried first, which spares repeating the work on the rest.
"""

import logging
from typing import NamedTuple

import numpy as np

from oplowrank.core.progress import show_status
from oplowrank.hierarchical.building.sample_budget import SampleBudget
from oplowrank.hierarchical.building.sampling import Batch, Sample, Sampler
from oplowrank.hierarchical.building.thresholds import RankRule
from oplowrank.hierarchical.hss.levitt_martinsson import FitOptions, fit_sides
from oplowrank.hierarchical.hss.ranks import (
    SAMPLES_PER_RANK,
    first_guess,
    oversampling,
    round_up,
    trimmed,
)
from oplowrank.numerics.dense import Array
from oplowrank.numerics.small import factorizations

logger = logging.getLogger(__name__)

_PILOT_ENTRIES = 2**16  # in the diagonal blocks of the pilot nodes together
_FEWEST_PILOTS, _MOST_PILOTS = 2, 16
_MARGIN = 4  # basis vectors beyond the rank that the pilots suggest, to show where it ends
_SATURATED = 2  # a rank this close to the most that can be seen may be any amount higher
_PEAK = 2  # levels below the root: ranks rise for as long as a node has others on both sides
_DROPPED_MARGIN = 1.5  # the threshold after a shortage, over the largest value that had to go


class _Forecast(NamedTuple):
    """What the pilot nodes suggest for their level."""

    threshold: float
    width: int  # of the bases to look for


class AdaptivePolicy:
    """Guides `levitt_martinsson` through the tree once, starting from all samples so far."""

    def __init__(self, sampler: Sampler, budget: SampleBudget, rule: RankRule) -> None:
        self._sampler, self._budget, self._rule = sampler, budget, rule
        self.short_of_samples = False  # whether a level had to take lower ranks than it needed
        self.stored_ranks: list[Array] = []  # for each finished level, those that are worth keeping
        self._granted = True  # whether the last request for samples was met
        self._start_level(0, sampler.tree.leaf_rows, first_guess(rule, sampler.tree.leaf_rows))
        self.la = factorizations(sampler.tree.n * sampler.width)
        sampler.rewind()

    def _start_level(self, height: int, m: int, guess: int) -> None:
        self._height, self._m = height, m  # the most rows in a node
        self._guess = guess if height < self._rule.depth else 0  # the root has rank 0
        self._use_pilots = True
        self._forecast: _Forecast | None = None

    @property
    def _visible(self) -> int:
        """The highest rank that the samples can show: the dimension of the null space of Ω."""
        return self._sampler.width - self._m

    @property
    def _trusted(self) -> int:
        return self._visible - oversampling(self._m)

    @property
    def _widest(self) -> int:
        return min(self._m, self._visible) if self._height < self._rule.depth else 0

    def new_samples(self) -> list[Batch]:
        wanted = self._m + self._guess + oversampling(self._m)
        self._budget.grow(wanted, last=self._height >= self._rule.depth - _PEAK)
        self._granted = self._sampler.width >= wanted
        return self._sampler.take()

    def options(self) -> FitOptions:
        return FitOptions(
            width=self._forecast.width if self._forecast else self._widest,
            refine=self._rule.needs_refinement(),
            perturbation=self._rule.perturbation(self._height),
            may_be_dependent=self._sampler.structured,
            la=self.la,
        )

    def may_suffice(self, samples: list[Batch]) -> bool:
        """As far as the pilot nodes show, which also forecast the ranks of the rest."""
        pilots = min(max(_PILOT_ENTRIES // max(self._m**2, 1), _FEWEST_PILOTS), _MOST_PILOTS)
        nodes = self._sampler.tree.leaves >> self._height
        stride = nodes // pilots | 1  # odd, to meet both left and right children
        if stride == 1 or not self._use_pilots:
            return True
        fits = fit_sides(_select(samples, slice(stride // 2, None, stride)), self.options())
        spectra = np.concatenate([side.spectra.tall() for side in fits])
        threshold = self._rule.threshold(spectra, self._height)
        seen = self._rule.ranks(spectra, threshold)
        if self._asks_for_more(k := int(seen.max())):
            return False
        expected = 2 * k - int(np.median(seen))  # where the pilots differ, the others differ more
        self._forecast = _Forecast(threshold, min(expected + _MARGIN, self._widest))
        return True

    def ranks(self, spectra: list[Array], rows: Array) -> Array | None:
        """Each side has an array of `spectra`, with a row for each node."""
        rule, forecast = self._rule, self._forecast
        if forecast:
            threshold, width = forecast
        else:
            threshold, width = rule.threshold(np.concatenate(spectra), self._height), self._widest
        values = np.max(spectra, axis=0)  # U and V get the same rank
        needed = rule.ranks(values, threshold)
        k = int(needed.max())
        too_narrow = width < self._widest and width - _SATURATED < k < rule.cap
        if too_narrow or self._asks_for_more(k):
            self._use_pilots, self._forecast = False, None
            return None
        if k > self._trusted:
            needed = self._affordable_ranks(values, needed)

        ranks = round_up(needed, rows)
        self.stored_ranks.append(trimmed(ranks, values, rows, rule, self._height))
        logger.debug("level %d: up to %d rows a node, rank %d", self._height, self._m, ranks.max())
        show_status("level %d, rank %d", self._height, ranks.max())
        m = int((ranks[0::2] + ranks[1::2]).max())
        self._start_level(self._height + 1, m, min(m // 2, rule.cap))  # about the rank of a child
        return ranks

    def _asks_for_more(self, k: int) -> bool:
        """Raise the guess, if a rank of k needs more samples and there may be more to have."""
        if k <= self._trusted or not self._granted:
            return False
        saturated = k >= self._visible - _SATURATED
        self._guess = min(self._m, 2 * k, self._rule.cap) if saturated else k
        return True

    def _affordable_ranks(self, values: Array, needed: Array) -> Array:
        """The ranks to take when there will be no more samples, leaving enough for later levels."""
        self.short_of_samples = True
        s = self._sampler.width
        k = max(0, min(self._trusted, (s - oversampling(s)) // SAMPLES_PER_RANK))
        if k < values.shape[1]:  # the error is now of this size, so more effort would be wasted
            threshold = _DROPPED_MARGIN * float(values[:, k].max())
            self._rule = self._rule.after_dropping(threshold, self._height)
            needed = self._rule.ranks(values, threshold)
        return np.minimum(k, needed)


def _select(samples: list[Batch], nodes: slice) -> list[Batch]:
    return [tuple(Sample(*(X.select(nodes) for X in side)) for side in batch) for batch in samples]
