"""Pan (2016), on low-rank approximation with sparse and structured multipliers.

``method="subspace"`` runs these with a structured `sketch`; with a Gaussian one it runs the same
steps from `halko`. `lowrank.methods` draws each multiplier B. `lowrank.assessor` cuts the result to
the rank and takes step 4 of Algorithm 1.1, by a randomized bound on the error. The expansion and
compression of section 2 is a multiplier, `olr.sketches.Compressed`.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.random import Generator

from oplowrank.core.operator.base import LinearOperator
from oplowrank.lowrank.algorithms.halko import project, range_finder
from oplowrank.lowrank.algorithms.operations import normalized, sample
from oplowrank.lowrank.algorithms.records import Projection
from oplowrank.numerics.orthogonal import orthonormalize


def low_rank_representation(
    M: LinearOperator, B: LinearOperator, earlier: Projection, rng: Generator
) -> Projection:
    """Algorithm 1.1, which adds to what `earlier` multipliers have found.

    It is also Algorithm 2.1 of Pan, Luan, Svadlenka and Zhao, and for Mᴴ their Algorithm 2.2.
    """
    Q = range_finder(M, B, earlier.Q, rng)  # steps 1 and 2: Q(MB), an orthonormal basis for M B
    return project(M, Q, earlier, rng)  # step 3: QᴴM, which is kept as Rᴴ Vᴴ


def recursive_representation(
    M: LinearOperator, Bs: Iterable[LinearOperator], rng: Generator
) -> Iterator[Projection]:
    """Algorithm 1.2: Algorithm 1.1 for (B₁), (B₁ | B₂), ..., each time reusing the last result.

    Unlike steps 1 and 2, the Bᵢ need not be blocks of one unitary matrix. `lowrank.by_tolerance`
    chooses their widths, and turns to Gaussian ones after two failures.
    """
    found = Projection.empty(M)
    for B in Bs:
        found = low_rank_representation(M, B, found, rng)
        yield found


def combine_failed_multipliers(
    M: LinearOperator, Bs: Iterable[LinearOperator], rng: Generator
) -> Iterator[Projection]:
    """After section 2, Amendment 1: Algorithm 1.1 for B₁, B₁ + B₂, ..., so the sample stays narrow.

    Pan sums only once Algorithm 1.2 has succeeded. This tries each partial sum instead, with each
    Bᵢ scaled to entries of size one.
    """
    MB = np.zeros(())
    for B in Bs:
        MB = MB + normalized(B, sample(M, B))[1]  # the sample of a sum is the sum of the samples
        yield project(M, orthonormalize(MB.copy(), rng).Q, Projection.empty(M), rng)
