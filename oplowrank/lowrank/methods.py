"""What each value of `method=` runs, and what it costs."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from oplowrank.core.operator.base import LinearOperator
from oplowrank.lowrank.algorithms import halko, pan, pan_luan, shabat, tropp, woolfe
from oplowrank.lowrank.algorithms.chebyshev import chebyshev_iteration
from oplowrank.lowrank.algorithms.dashsvd import dash_svd
from oplowrank.lowrank.algorithms.musco import block_krylov
from oplowrank.lowrank.algorithms.operations import householder
from oplowrank.lowrank.algorithms.records import Approximation, Block, Projection, Sample
from oplowrank.numerics.dense import Array, ct, eps
from oplowrank.sketches._sketcher import Sketcher

TAIL = 8  # the last columns of a block, which show how much is left and converge last
_SHIFTED_STEPS = 7  # the most that a block takes unasked, on the way to a tolerance
_SETTLED = 0.01  # a shifted step that raises no singular value by this share of itself is the last,
_ROUNDING = 10  # beyond so many eps ‖A‖

Found: TypeAlias = Projection | Sample


class Inputs(NamedTuple):
    """The arguments of the algorithms."""

    A: LinearOperator  # in double precision; the adjoint, if the rows are sampled first
    sketcher: Sketcher
    k: int  # the least rank that has to be there
    q: int | None  # the power steps, if the user gave them
    AhA: LinearOperator | None = None  # if it is faster than its two factors

    @property
    def rng(self) -> np.random.Generator:
        return self.sketcher.rng

    @property
    def eps(self) -> float:
        """The precision of the products."""
        return eps(self.sketcher.dtype)

    def draw(self, l: int) -> LinearOperator:
        return self.sketcher.draw(self.A.shape[1], l)

    def sketches(self, blocks: Iterator[Block]) -> Iterator[LinearOperator]:
        return (self.draw(block.width) for block in blocks)


Find: TypeAlias = Callable[[Inputs, Iterator[Block]], Iterator[Found]]
Finish: TypeAlias = Callable[[Inputs, Any], Approximation]


# Stage A: each gives one result for each block


def _krylov(x: Inputs, blocks: Iterator[Block]) -> Iterator[Found]:
    return block_krylov(x.A, blocks, x.draw, x.rng)


def _subspace(x: Inputs, blocks: Iterator[Block]) -> Iterator[Found]:
    if x.q or x.sketcher.is_gaussian:
        return halko.adaptive_range_finder(x.A, x.sketches(blocks), x.q or 0, x.rng)
    # The same steps with q = 0, under Pan's name. With an SRFT they are Halko's Algorithm 4.5.
    return pan.recursive_representation(x.A, x.sketches(blocks), x.rng)


def _shifted(x: Inputs, blocks: Iterator[Block]) -> Iterator[Found]:
    def converged(before: Array, s: Array) -> bool:
        rising = s - before > _SETTLED * s + _ROUNDING * x.eps * s[0]
        return x.q is None and not rising[: max(len(s) - TAIL, len(s) // 2, 1)].any()

    p = _SHIFTED_STEPS if x.q is None else x.q
    return dash_svd(x.A, x.sketches(blocks), p, converged, x.AhA, x.rng)


def _chebyshev(x: Inputs, blocks: Iterator[Block]) -> Iterator[Found]:
    return chebyshev_iteration(x.A, blocks, x.draw, x.rng)


def _combined(x: Inputs, blocks: Iterator[Block]) -> Iterator[Found]:
    return pan.combine_failed_multipliers(x.A, x.sketches(blocks), x.rng)


def _one_side(x: Inputs, blocks: Iterator[Block]) -> Iterator[Found]:
    return halko.samples(x.A, x.sketches(blocks), x.rng)


def _one_side_to_choose_rows(x: Inputs, blocks: Iterator[Block]) -> Iterator[Found]:
    return halko.samples(x.A, x.sketches(blocks), x.rng, qr=householder)


def _both_sides(x: Inputs, blocks: Iterator[Block], ratio: int = 1) -> Iterator[Found]:
    """With `ratio` columns in Ψ for each in Ω."""
    m = x.A.shape[0]
    pairs = ((x.sketcher.another(m, ratio * block.width), x.draw(block.width)) for block in blocks)
    return halko.samples_of_both_sides(x.A, pairs, x.rng)


# Stage B


def _direct_svd(x: Inputs, found: Projection) -> Approximation:
    return halko.direct_svd(found)


def _direct_eigh(x: Inputs, found: Projection) -> Approximation:
    return halko.direct_eigh(found)


def _nystrom(x: Inputs, found: Projection) -> Approximation:
    return Approximation.of_eigenpairs(*halko.nystrom(found.Q, found.V @ found.R, x.eps, x.rng))


# The table


@dataclass(frozen=True, kw_only=True)
class Method:
    products: int = 2  # for each column of a block, without power steps
    rows_read: int = 0  # for each column, by stage B
    takes_power_steps: bool = False
    needs_rank: bool = False
    oversample: int | None = None  # the default, if the method has one of its own
    one_pass: bool = False  # so it cannot make up for a narrow sample, and takes twice the rank


@dataclass(frozen=True)
class TwoStage(Method):
    """A sample that can grow, and then an approximation from it."""

    find: Find
    finish: Finish
    finish_whole: Finish = _direct_svd  # if all of A has been read instead
    finish_by_rows: Finish | None = None  # for side="rows", if a paper has its own form of that
    steps_a_block: int | None = None  # the default, if each block takes its own power steps
    growth: float = 1.0  # the widest block, over the width so far
    replaces: bool = False  # whether a block takes the place of the earlier ones
    iterates_in_place: bool = False  # whether a power step keeps the width


@dataclass(frozen=True)
class Elimination(Method):
    """An LU factorization of a given rank, from one sketch."""

    factor: Callable[[Inputs, LinearOperator], shabat.Factors]


Methods: TypeAlias = dict[str, Method]

_KRYLOV_GROWTH = 0.25  # narrow blocks make for many steps, which is what Krylov iteration gains by
_SAMPLE_GROWTH = 0.5  # a sample alone shows its residual late, so it would overshoot by doubling


def _projections(finish: Finish) -> Methods:
    method = partial(TwoStage, finish=finish, finish_whole=finish)
    return {
        "krylov": method(_krylov, takes_power_steps=True, growth=_KRYLOV_GROWTH),
        "subspace": method(_subspace, takes_power_steps=True, steps_a_block=0),
        "shifted": method(_shifted, takes_power_steps=True, steps_a_block=_SHIFTED_STEPS),
        "combined": method(_combined, needs_rank=True, replaces=True),
    }


def with_chebyshev_steps(shifted: TwoStage) -> TwoStage:
    """What "shifted" becomes where the values decide the number of steps."""
    return replace(shifted, find=_chebyshev, steps_a_block=None, iterates_in_place=True)


_by_extraction = partial(TwoStage, _one_side_to_choose_rows, products=1, growth=_SAMPLE_GROWTH)
_in_one_pass = partial(TwoStage, one_pass=True, growth=_SAMPLE_GROWTH)

GENERAL = _projections(_direct_svd) | {
    "extraction": _by_extraction(
        lambda x, found: halko.svd_via_row_extraction(x.A, found.Q, x.rng),
        # With side="rows" x.A is the adjoint, so x.A.H is the operator itself.
        finish_by_rows=lambda x, found: woolfe.svd_via_interpolation(x.A.H, found.Q, x.rng),
        rows_read=1,
    ),
    "two_sided": _in_one_pass(
        partial(_both_sides, ratio=2),  # which makes ΨᴴQ well conditioned
        lambda x, found: pan_luan.row_and_column_sampling(found.Q, found.Psi.H, ct(found.Z), x.rng),
        products=3,
    ),
    "one_pass": _in_one_pass(
        _both_sides, lambda x, found: halko.svd_in_one_pass(found, x.k, x.rng)
    ),
    "two_sketch": _in_one_pass(
        _both_sides, lambda x, found: woolfe.svd_from_two_sketches(found, x.k, x.rng)
    ),
}
INTERPOLATIVE = GENERAL | {
    "extraction": _by_extraction(lambda x, found: woolfe.sample_alone(found)),
}
LU = GENERAL | {
    "pivoted": Elimination(
        lambda x, G: shabat.randomized_lu(x.A, G, x.k, x.q or 0, x.rng),
        takes_power_steps=True,
        needs_rank=True,
        oversample=3,  # as in their experiments: only power steps use the further columns
    ),
    "fast_pivoted": Elimination(
        lambda x, R: shabat.fast_randomized_lu(x.A, R, x.k),
        products=1,
        rows_read=1,
        needs_rank=True,
    ),
}
HERMITIAN = _projections(_direct_eigh) | {
    "extraction": _by_extraction(
        lambda x, found: halko.eigh_via_row_extraction(x.A, found.Q),
        finish_whole=_direct_eigh,
        rows_read=1,
    ),
    "one_pass": _in_one_pass(
        _one_side,
        lambda x, found: halko.eigh_in_one_pass(found, x.k),
        finish_whole=_direct_eigh,
        products=1,
    ),
}
SEMIDEFINITE = _projections(_nystrom) | {
    "one_pass": _in_one_pass(
        _one_side,
        lambda x, found: Approximation.of_eigenpairs(
            *tropp.nystrom_from_sketch(found, x.eps, x.rng)
        ),
        finish_whole=_nystrom,
        products=1,
    ),
}
