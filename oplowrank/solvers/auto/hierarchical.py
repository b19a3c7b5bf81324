"""The HSS and H² preconditioners of `solve`.

A few samples of one off-diagonal block show its rank, and so what a compression would cost. Only if
that is affordable is more spent.
"""

import math
from collections.abc import Callable, Generator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from oplowrank.checks.norms import norm_from_below
from oplowrank.core.errors import NotPositiveDefiniteError, SingularError, ToleranceError
from oplowrank.core.operator.base import LinearOperator
from oplowrank.hierarchical.building.drafts import Drafts, waits_for_products
from oplowrank.hierarchical.h2 import compress as h2
from oplowrank.hierarchical.hss import compress as hss
from oplowrank.hierarchical.matrix import Hierarchical
from oplowrank.hierarchical.trees.ordering import as_points
from oplowrank.numerics.dense import Array, double, eps, gaussian
from oplowrank.numerics.memory import fits
from oplowrank.preconditioners import _nystrom_growth
from oplowrank.preconditioners._h2 import H2Preconditioner
from oplowrank.preconditioners._hierarchical import HierarchicalPreconditioner
from oplowrank.preconditioners._hss import HSSPreconditioner
from oplowrank.preconditioners._scaling import Scaling
from oplowrank.solvers.auto import scattered
from oplowrank.solvers.auto.budget import Cost
from oplowrank.solvers.auto.far import FarBlock
from oplowrank.solvers.auto.findings import Findings, Preconditioner, Steps
from oplowrank.solvers.auto.sampled import BLIND, FIRST, PROMISING, more_samples, widest

_FIRST_COUPLING = 12  # products, for the norm and a first block
_EARLY = 0.6  # their share of the iterating where a draft may serve, which is before a scaling

# The tolerance of an approximation. For CG it starts at a share of 1 / cond(A), and no looser
# than a ceiling; GMRES tells no condition. It never starts below some multiple of eps.
_OF_CONDITION, _LOOSEST, _FOR_GMRES = 1e-2, 1e-4, 1e-8
_OF_EPS, _TIGHTEST_SINGLE = 1e4, 1e-5
_TIGHTENING, _BEYOND = 1e-4, 1 / 30  # for each further try, and for the last below that multiple
_DEARER = 1.3  # what a further try costs, over the one before
_OVERRUN, _NOT_LEVELLING = 3, 2.5  # products over the estimate: allowed, and a sign of high ranks
_MODEST = 50  # the rank at which the work on one sample counts as much as a product
_NORM_STEPS, _SAMPLE_COPIES = 4, 6
_SINGULAR_SHIFT = 0.1  # of the tightest error: needing so small a shift shows A to be singular

_CUT = 0.45  # the share of the unknowns on one side: off centre, where blocks tend to meet
_BLOCK, _WIDE_BLOCK, _GROWTH = 8, 64, 4  # samples of the coupling at a time, or a quarter of all
_OF_TOLERANCE, _SPARE = 0.1, 3  # singular values above this share count, and so many must not
_DRAFT_CHECK = 6  # products. CG needs no bound, but whoever reuses the preconditioner may read it
_CHECK = 64  # products, which is all that an H² matrix from entries takes


class _Target(NamedTuple):
    """What is to be compressed, and how well at first."""

    A: LinearOperator  # scaled
    scaling: Scaling | None
    size: float  # its norm, from below
    rtol: float


class _Format(NamedTuple):
    """What the choice needs to know of HSS or H², for one operator."""

    name: str
    compress: Callable[..., Hierarchical]
    preconditioner: type[HierarchicalPreconditioner]
    source: Array  # masks of the columns and the rows of the block that is sampled
    target: Array
    products: Callable[[float], float]  # that a compression takes, given the rank of that block
    cost: Callable[[float], float]  # and its cost, in which time counts too
    in_full: Callable[[float], float]  # the products, if the first try cannot take a draft
    first_try: dict[str, Any]  # options of `compress`


def _expects_a_draft(found: Findings) -> bool:
    """Then finding a good scaling would cost half as much as the draft, which can do without."""
    return found.definite and found.dimension <= 1 and waits_for_products(found.A)


def cost_of_first_coupling(found: Findings) -> Cost:
    return Cost(_FIRST_COUPLING, _EARLY if _expects_a_draft(found) else FIRST, in_blocks=True)


def by_hss(found: Findings) -> Steps:
    if not found.A.has_adjoint:
        found.notes.append("Without an adjoint (rmatmat), HSS could not be tried")
        return iter([])
    return _preconditioners(found, _hss)


def by_h2(found: Findings) -> Steps:
    return _preconditioners(found, _h2)


def _hss(found: Findings, target: _Target) -> _Format:
    A, _, norm, rtol = target
    drafts = Drafts(definite=True, check=_DRAFT_CHECK) if _expects_a_draft(found) else None
    products = partial(hss.expected_products, A, drafted=drafts is not None)

    def cost(rank: float) -> float:
        price = found.budget.block_price
        if not A.cheap_blocks:
            return products(rank) * max(price, rank / _MODEST)
        reading = (
            scattered.cost_of_hss(found, rank) if scattered.offers_entries(found) else math.inf
        )
        return min(products(rank) * price, reading)

    source = _one_side(A, found.points, rtol)
    compress = partial(hss.compress, points=found.points, norm=norm)
    in_full, first_try = partial(hss.expected_products, A), {"drafts": drafts}
    return _Format(
        "HSS", compress, HSSPreconditioner, source, ~source, products, cost, in_full, first_try
    )


def _h2(found: Findings, target: _Target) -> _Format:
    A, rtol = target.A, target.rtol
    far, reads = FarBlock(A, np.asarray(found.places), found.rng), h2.reads_entries(A, "auto")

    def products(rank: float) -> float:
        return _CHECK if reads else h2.expected_products(A, rank, far.near, rtol)

    def cost(rank: float) -> float:
        sampling = products(rank) * found.budget.block_price
        return sampling + scattered.cost_of_h2(found, rank, far.near) if reads else sampling

    compress = partial(h2.h2, points=found.places)
    return _Format(
        "H²", compress, H2Preconditioner, far.source, far.target, products, cost, products, {}
    )


def _tightest(A: LinearOperator) -> float:
    return min(_OF_EPS * eps(A.dtype), _TIGHTEST_SINGLE)


def _target(found: Findings) -> _Target:
    A = found.scaled(roughly=_expects_a_draft(found))
    norm = norm_from_below(A, gaussian(found.rng, A.shape[0], 1, A.dtype), _NORM_STEPS)
    condition = max(found.condition, (norm or 1.0) / found.least)
    rtol = min(_OF_CONDITION / condition, _LOOSEST) if found.definite else _FOR_GMRES
    return _Target(A, found.scaling, norm or 1.0, max(rtol, _tightest(A)))


def _preconditioners(found: Findings, describe: Callable[[Findings, _Target], _Format]) -> Steps:
    """Ever tighter ones, if the block that is sampled proves to be of low rank."""
    target = _target(found)
    form = describe(found, target)
    rank = yield from _coupling_rank(found, target.A, form, target.rtol * target.size)
    if rank is None:
        return
    if found.scaling is not target.scaling:  # a better one has been found meanwhile
        form = describe(found, target := _target(found))
    (A, scaling, size, rtol), tightest = target, _tightest(target.A)

    cost = int(form.products(rank))
    price = form.cost(rank) / cost
    found.fewest_products = min(found.fewest_products, max(cost, form.cost(rank)))
    while True:
        yield Cost(cost * price, PROMISING)
        H, reached, spent = _compressed(found, A, form, rtol, int(max(cost, form.in_full(rank))))
        if H is None or (M := inverse_of(H, scaling, form.preconditioner, found)) is None:
            return
        found.singular |= 0 < M.regularization < _SINGULAR_SHIFT * tightest * size
        details = (
            f"rtol {rtol:.0e}, " * ((H.error or 0) <= rtol * size) + f"ranks up to {max(H.ranks)}"
        )
        yield Preconditioner(M, f"an {form.name} preconditioner ({details})")
        if not reached or rtol <= _BEYOND * tightest:
            return
        rtol, cost = max(_TIGHTENING * rtol, _BEYOND * tightest), int(_DEARER * spent)
        form = form._replace(first_try={})


def _compressed(
    found: Findings, A: LinearOperator, form: _Format, rtol: float, cost: int
) -> tuple[Hierarchical | None, bool, int]:
    """An approximation if one is of use, whether it reached the tolerance, and its products."""
    if not fits(_SAMPLE_COPIES * A.shape[0] * cost * double(A.dtype).itemsize):
        found.notes.append(f"An {form.name} compression would not fit in memory")
        return None, False, 0
    before, reached, most = found.system.A.products, True, _OVERRUN * cost
    try:
        H = form.compress(A, rtol=rtol, max_products=most, rng=found.rng, **form.first_try)
    except ToleranceError as error:
        H, reached = error.result, False
    spent = found.system.A.products - before
    if H is None or (not reached and spent > _NOT_LEVELLING * cost):
        found.notes.append(f"A compression's ranks did not level off in {spent} products")
        return None, False, spent
    return H, reached, spent


def inverse_of(
    H: Hierarchical,
    scaling: Scaling | None,
    kind: type[HierarchicalPreconditioner],
    found: Findings,
) -> HierarchicalPreconditioner | None:
    try:
        return kind(H, scaling, found.definite, found.rng)
    except (SingularError, MemoryError):
        return None
    except NotPositiveDefiniteError:
        if not found.definite:
            raise
        found.definite = False
        return inverse_of(H, scaling, kind, found)


def _coupling_rank(
    found: Findings, A: LinearOperator, form: _Format, tolerance: float
) -> Generator[list[Cost], None, int | None]:
    """The rank of the block that is sampled, unless it is so high that reading the whole
    matrix, or the other format, would take fewer products.
    """
    n, step = A.shape[0], _WIDE_BLOCK if A.cheap_blocks else _BLOCK
    Y = np.empty((np.count_nonzero(form.target), 0), A.dtype)
    while Y.shape[1] + step <= widest(n):
        most = min(n, found.fewest_products)
        if form.products(Y.shape[1]) >= most:
            break
        Y = np.hstack(
            [Y, A._apply(form.source[:, None] * gaussian(found.rng, n, step, A.dtype))[form.target]]
        )
        width = Y.shape[1]
        sigma = np.linalg.svd(Y / tolerance, compute_uv=False) / math.sqrt(width)
        if (rank := int(np.count_nonzero(sigma > _OF_TOLERANCE))) <= width - _SPARE:
            return rank

        middle = len(sigma) // 2
        projected = middle * (1 + _nystrom_growth.falls(sigma[0], sigma[middle], _OF_TOLERANCE))
        ahead = max(projected - width, 0) + form.products(projected)
        step = max(step, width // _GROWTH)
        yield more_samples(step, BLIND, width, ahead if ahead < most else None)
    return None


def _one_side(A: LinearOperator, points: Array | None, rtol: float) -> Array:
    """A mask of the unknowns on one side of a cut."""
    n = A.shape[0]
    order = np.arange(n)
    if points is None and hss.takes_own_points(A, rtol):
        points = A.points
    if points is not None:
        X = as_points(points, n)
        order = np.argsort(X[:, np.ptp(X, axis=0).argmax()], kind="stable")
    return np.isin(np.arange(n), order[: int(_CUT * n)])
