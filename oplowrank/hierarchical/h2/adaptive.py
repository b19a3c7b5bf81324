"""The policy of one build from products: how many samples each level gets, and which ranks.

A node whose near nodes have M rows needs more than M samples. With s of them, what its level drops
comes back in the next as noise, amplified by about √(M / (s - M)). M is known from the ranks of the
level below, so no level is tried twice.
"""

import logging

import numpy as np

from oplowrank.core.progress import show_status
from oplowrank.hierarchical.building.sample_budget import SampleBudget
from oplowrank.hierarchical.building.sampling import Sampler
from oplowrank.hierarchical.building.sketching import variance
from oplowrank.hierarchical.building.thresholds import RankRule
from oplowrank.hierarchical.h2.fitting import FitOptions
from oplowrank.hierarchical.h2.nullification import Batch, Sample
from oplowrank.hierarchical.trees.admissibility import Neighbourhood
from oplowrank.hierarchical.trees.stacks import of_parents
from oplowrank.numerics.dense import Array, DType
from oplowrank.numerics.small import factorizations

logger = logging.getLogger(__name__)

_USUAL = 0.75  # the quantile of M that stands for a level: a few crowded nodes add little noise
SLACK, _LEAST_SLACK = 1.4, 1.2  # s over that M, and the least that will do if samples are short
_OVERSAMPLING = 10  # in any node, beyond M and the rows that its far blocks can have as rank
_DROPPED_MARGIN = 1.5  # the threshold after a shortage, over the largest value that had to go
_RESOLVED = 0.3  # of the threshold: the singular values that have to be accurate


def samples_needed(neighbourhood: Neighbourhood, rows: Array, *, least: bool = False) -> int:
    """For a level whose nodes have so many rows."""
    M = neighbourhood.near_rows(rows)
    usual = (_LEAST_SLACK if least else SLACK) * np.quantile(M, _USUAL)
    return int(max(usual, np.max(M + rows))) + _OVERSAMPLING


class MatrixWasRead(Exception):
    """The samples would have cost as much as the whole matrix, so the budget has read that."""


class AdaptivePolicy:
    """Guides `nullification` through the tree once, starting from all samples so far."""

    def __init__(
        self,
        neighbourhoods: list[Neighbourhood],
        sampler: Sampler,
        budget: SampleBudget,
        rule: RankRule,
        dtype: DType,
    ) -> None:
        self._neighbourhoods, self._sampler, self._budget = neighbourhoods, sampler, budget
        self._rule, self._height = rule, 0
        self._deviation = np.sqrt(variance(dtype))  # of an entry of Ω
        self.short_of_samples = False  # whether a level had to take lower ranks than it needed
        self._la = factorizations(sampler.tree.n * sampler.width)
        sampler.rewind()

    def new_samples(self) -> list[Batch]:
        if self._budget.copy is not None:
            raise MatrixWasRead
        batches = self._sampler.take()
        return [[Sample(test.tall(), image.tall()) for test, image in sides] for sides in batches]

    def options(self) -> FitOptions:
        least = _RESOLVED * self._deviation * self._rule.planned(self._height)
        return FitOptions(least, self._rule.needs_refinement(), self._la)

    def ranks(self, spectra: Array, rows: Array) -> Array:
        """`spectra` has a row for each node."""
        values = spectra / self._deviation
        values[self._neighbourhoods[self._height].near_rows(rows) == rows.sum()] = 0  # none is far
        ranks = self._rule.ranks(values, self._rule.threshold(values, self._height))
        if len(rows) > 1:
            ranks = self._affordable(ranks, values)
        logger.debug(
            "level %d: up to %d rows a node, %d samples, rank %d",
            *(self._height, rows.max(), self._sampler.width, ranks.max()),
        )
        show_status("level %d, rank %d", self._height, ranks.max())
        self._height += 1
        return ranks

    def _affordable(self, ranks: Array, values: Array) -> Array:
        """Ask for the samples that the next level needs. Without them, the ranks have to fall."""
        above, k = self._neighbourhoods[self._height + 1], ranks.max()
        self._budget.grow(samples_needed(above, of_parents(ranks)))
        width = self._sampler.width
        while samples_needed(above, of_parents(np.minimum(ranks, k)), least=True) > width:
            k -= 1
        if k == ranks.max():
            return ranks
        # The error is now of the size of what is dropped, so more effort would be wasted.
        self.short_of_samples = True
        threshold = _DROPPED_MARGIN * float(values[:, k].max())
        self._rule = self._rule.after_dropping(threshold, self._height)
        return self._rule.ranks(values, threshold)
