"""Drafts: builds of low rank from the first samples, for a caller that only wants to iterate.

A preconditioner needs no tolerance in norm. It serves if its defect I - H⁻¹A is small, which the
samples show for no further product. If no draft serves, the same samples go into a full build.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from oplowrank.core.errors import NotPositiveDefiniteError, SingularError
from oplowrank.core.operator.base import LinearOperator
from oplowrank.hierarchical.building.sampling import Sampler
from oplowrank.hierarchical.matrix import Hierarchical
from oplowrank.numerics.dense import frobenius

H = TypeVar("H", bound=Hierarchical)

RANKS = 16, 24  # the caps of the drafts, in turn. On a line, the second gains about three digits
_SERVES = 0.04  # a defect that leaves CG at most about four iterations for eight digits
_WITHIN_REACH = 40  # a defect that the next draft may bring down to that
_COLUMNS = 16  # of the samples, by which the defect is measured


class Drafts(NamedTuple):
    """What the caller needs of a draft."""

    definite: bool  # whether it has to be positive definite, without a shift
    check: int  # the products for a bound on its error, which with few is rough


def waits_for_products(A: LinearOperator) -> bool:
    """Whether products are likely to cost more than a draft that turns out to be in vain."""
    return A.stored() is None and not A.has_entries and not A.cheap_blocks


def first_that_serves(
    build: Callable[[int], H], sampler: Sampler, definite: bool, rng: np.random.Generator
) -> H | None:
    """`build` takes a cap on the ranks."""
    for cap in RANKS:
        draft = build(cap)
        if (size := defect(draft, sampler, definite, rng)) <= _SERVES:
            return draft
        if not size <= _WITHIN_REACH or max(draft.ranks) < cap:
            break
    return None


def defect(H: Hierarchical, sampler: Sampler, definite: bool, rng: np.random.Generator) -> float:
    """The Frobenius norm of I - H⁻¹A, or about half of it, since H was fitted to these samples."""
    try:
        inverse = H._inverse(definite, rng)
    except (NotPositiveDefiniteError, SingularError):
        return math.inf
    Omega, Y = sampler.first(_COLUMNS)[0]
    with np.errstate(over="ignore", invalid="ignore"):
        residual = inverse._apply(Y.astype(H.dtype)) - Omega
    return math.sqrt(len(Y)) * frobenius(residual) / frobenius(Omega)
