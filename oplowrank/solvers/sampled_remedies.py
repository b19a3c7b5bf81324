"""The preconditioners that `solve` builds from products alone.

Each takes a few samples for a small share of what iterating has cost. From their decay it projects
its whole cost, and only if that is affordable does it spend more. So where there is no structure,
the products never double.
"""

import math
from collections.abc import Generator

import numpy as np

from oplowrank.core.base import LinearOperator
from oplowrank.core.dense import Array, double, eps, gaussian
from oplowrank.core.errors import NotPositiveDefiniteError, SingularError, ToleranceError
from oplowrank.core.memory import fits
from oplowrank.core.norms import norm_from_below
from oplowrank.hierarchical import compress
from oplowrank.hierarchical.matrix import HSS
from oplowrank.hierarchical.ordering import as_points
from oplowrank.preconditioners import _nystrom, direct
from oplowrank.preconditioners._hss import HSSPreconditioner
from oplowrank.solvers.outlook import Offer, Outlook, Remedy
from oplowrank.solvers.stored_remedies import inverted

_FIRST, _BLIND, _PROMISING = 0.4, 0.15, 4  # shares of the iterating so far
_STRONG = 30  # a condition number after which CG takes about 50 iterations
_MODEST = 50  # the rank at which the work on one sample counts as much as a product
_DENSE = 4096  # the order beyond which factoring a matrix outweighs reading it


def _widest(n: int) -> int:
    """The samples beyond which working on them takes longer than most products, or much memory."""
    return min(max(2**26 // n, 64), 1024)


def low_rank(outlook: Outlook) -> Remedy:
    """A Nyström preconditioner, whose samples are all kept as it grows."""
    while not outlook.affords_samples(_nystrom.FIRST, _FIRST):
        yield None
    sample, n = _nystrom.Sample(outlook.scaled(), outlook.rng), outlook.A.shape[0]
    offered, rank = math.inf, sample.next_rank(0)
    while outlook.definite and sample.error and sample.rank < rank <= 2 * _widest(n):
        if not sample.fits(rank):
            return
        sample.grow(rank)
        if sample.least <= 0:
            return
        least = min(outlook.least, sample.least) if outlook.largest else sample.floor
        wanted = min(_STRONG * least, min(offered, outlook.largest or math.inf) / _STRONG)
        if sample.error <= wanted:
            offered, M = sample.error, sample.preconditioner(0.0, sample.rank)
            M = M if outlook.scaling is None else outlook.scaling.of(M)
            yield Offer(M, f"a Nyström preconditioner of rank {sample.rank}")
            wanted = offered / _STRONG

        rank, ahead = sample.next_rank(wanted), sample.ahead(wanted)
        step, share = rank - sample.rank, _FIRST if sample.rank == _nystrom.FIRST else _BLIND
        while not outlook.affords_samples(step, share, sample.rank) and not (
            sample.rank + ahead < n / 2
            and outlook.affords_samples(max(ahead, step), _PROMISING, sample.rank)
        ):
            yield None


def hierarchical(outlook: Outlook) -> Remedy:
    """An HSS preconditioner, if one off-diagonal block proves to be of low rank."""
    while not outlook.affords_samples(12, _FIRST):
        yield None
    if not outlook.A._has_adjoint:
        outlook.notes.append("Without an adjoint (rmatmat), HSS could not be tried")
        return
    A = outlook.scaled()
    tightest = min(1e4 * eps(A.dtype), 1e-5)
    rtol = max(min(1e-2 / outlook.condition, 1e-4) if outlook.definite else 1e-8, tightest)
    size = norm_from_below(A, gaussian(outlook.rng, A.shape[0], 1, A.dtype), 4) or 1.0
    rank = yield from _coupling_rank(outlook, A, _half(A, outlook.points, rtol), rtol * size)
    if rank is None:
        return

    cost = int(_price_hss(A, rank))
    price = outlook.price if A._wide else max(outlook.price, rank / _MODEST)
    while True:
        while not outlook.affords(cost * price, _PROMISING):
            yield None
        if not fits(6 * A.shape[0] * cost * double(A.dtype).itemsize):
            outlook.notes.append("An HSS compression would not fit in memory")
            return
        before, reached = outlook.system.A.products, True
        try:
            H = compress.hss(
                A, rtol=rtol, points=outlook.points, max_products=3 * cost, rng=outlook.rng
            )
        except ToleranceError as error:
            H, reached = error.result, False
        spent = outlook.system.A.products - before
        if H is None or (not reached and spent > 2.5 * cost):
            outlook.notes.append(f"A compression's ranks did not level off in {spent} products")
            return
        try:
            M = _inverse(H, outlook)
        except SingularError:
            return
        outlook.singular |= 0 < M.regularization < tightest * size / 10
        yield Offer(M, f"an HSS preconditioner (rtol {rtol:.0e}, ranks up to {max(H.ranks)})")
        if not reached or rtol <= tightest / 30:
            return
        rtol, cost = max(rtol / 1e4, tightest / 30), int(1.3 * spent)


def _inverse(H: HSS, outlook: Outlook) -> HSSPreconditioner:
    try:
        return HSSPreconditioner(H, outlook.scaling, outlook.definite, outlook.rng)
    except NotPositiveDefiniteError:
        if not outlook.definite:
            raise
        outlook.definite = False
        return _inverse(H, outlook)


def _price_hss(A: LinearOperator, rank: float) -> float:
    """Given the rank across one cut. Most nodes have two, and the check takes about 30."""
    return (1 if A.hermitian else 2) * (max(48, 3 * rank) + 1.5 * rank + 12) + 30


def _coupling_rank(
    outlook: Outlook, A: LinearOperator, source: Array, tolerance: float
) -> Generator[None, None, int | None]:
    """The rank of the block between two halves of the unknowns, unless it is too high."""
    n, rng = A.shape[0], outlook.rng
    Y, step = np.empty((n - np.count_nonzero(source), 0), A.dtype), 64 if A._wide else 8
    while (width := Y.shape[1] + step) <= _widest(n) and _price_hss(A, width - step) < n:
        Y = np.hstack([Y, A._apply(source[:, None] * gaussian(rng, n, step, A.dtype))[~source]])
        sigma = np.linalg.svd(Y / tolerance, compute_uv=False) / math.sqrt(width)
        rank = int(np.count_nonzero(sigma > 0.1))
        if rank <= width - 3:
            return rank

        middle = len(sigma) // 2
        projected = middle * (1 + _nystrom.falls(sigma[0], sigma[middle], 0.1))
        ahead, step = max(projected - width, 0) + _price_hss(A, projected), max(step, width // 4)
        while not outlook.affords_samples(step, _BLIND, width) and not (
            ahead < n and outlook.affords_samples(max(ahead, step), _PROMISING, width)
        ):
            yield None
    return None


def _half(A: LinearOperator, points: Array | None, rtol: float) -> Array:
    """A mask of the unknowns on one side of a cut. It is off centre, where blocks tend to meet."""
    n = A.shape[0]
    order = np.arange(n)
    if points is None and compress.takes_own_points(A, rtol):
        points = A.points
    if points is not None:
        X = as_points(points, n)
        order = np.argsort(X[:, np.ptp(X, axis=0).argmax()], kind="stable")
    return np.isin(np.arange(n), order[: int(0.45 * n)])


def reading(outlook: Outlook) -> Remedy:
    """The last resort: the whole matrix, once iterating has cost as much."""
    A, n = outlook.A, outlook.A.shape[0]
    cost = n * max(1, (n / _DENSE) ** 2)
    while not outlook.affords_samples(cost, 1, outlook.invested * (not outlook.failed)):
        yield None

    def invert() -> LinearOperator:
        return direct(A.entries(slice(None), slice(None)) if A._has_entries else A.to_dense())

    if fits(4 * n * n * max(A.dtype.itemsize, 8)):
        source = "its entries" if A._has_entries else f"{n} products"
        yield from inverted(outlook, invert, f"{{M.method}} of the whole matrix, from {source}")
