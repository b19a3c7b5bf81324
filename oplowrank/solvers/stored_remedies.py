"""The preconditioners that `solve` takes from what an operator offers. They cost no products.

Their time is priced in products, roughly: a factor of three either way changes little.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from oplowrank.core.errors import SingularError, ToleranceError
from oplowrank.core.memory import fits
from oplowrank.preconditioners import amg, direct
from oplowrank.preconditioners._scaling import could_be_definite
from oplowrank.preconditioners._sparse_lu import estimated_cost
from oplowrank.solvers.outlook import Offer, Outlook, Remedy

_QUICK, _FEW = 4e8, 2e5  # operations and nonzeros, up to which a matrix is factored at once
_ORDERING, _MULTIGRID = 30, 300  # what it costs to order a sparse matrix, and to solve by multigrid


def inverted(outlook: Outlook, invert: Callable[[], Any], words: str) -> Remedy:
    """A singular system may still be consistent, so the iteration then goes on as it was."""
    before = outlook.system.M
    try:
        M = invert()
    except SingularError:
        M = None
    if M is None or getattr(M, "_singular", False):
        outlook.singular = outlook.system.singular = True
    if M is not None:
        if hasattr(M, "_scaling"):
            outlook.adopt(M._scaling)
        yield Offer(M, words.format(M=M), exact=True)
        if outlook.singular:
            yield Offer(before, "the earlier preconditioner")


def own_factor(outlook: Outlook, A: Any) -> Remedy:
    """Such as that of an HSS or a Toeplitz matrix."""
    if not callable(getattr(A, "factor", None)):
        return
    while outlook.system.M is not None and not outlook.affords(200, share=4):
        yield None
    try:
        yield from inverted(outlook, A.factor, "the operator's own factor()")
    except (ToleranceError, MemoryError):
        outlook.notes.append("The operator's own factor() failed")


def factorization(outlook: Outlook, M: Any) -> Remedy:
    n, sparse = M.shape[0], sp.issparse(M)
    if outlook.definite:
        outlook.definite = could_be_definite(M) if sparse else all(M.diagonal().real > 0)
    while sparse and M.nnz > _FEW and not outlook.affords(_ORDERING, share=1):
        yield None  # the price takes time to find, too
    flops, entries = estimated_cost(M) if sparse else (n**3 / 3, n * n)
    cost = (flops + 300 * entries) / (4 * M.nnz + 20 * n + 1e5) if sparse else n / 30
    at_once = flops <= _QUICK and outlook.system.M is None
    while not (at_once or outlook.failed or outlook.affords(cost, share=4)):
        yield None
    if fits(3 * entries * max(M.dtype.itemsize, 8)):
        yield from inverted(outlook, lambda: direct(outlook.A), "{M.method}")
    else:
        outlook.notes.append("A factorization would not fit in memory")


def multigrid(outlook: Outlook, M: Any) -> Remedy:
    while not outlook.affords(_MULTIGRID, share=8):
        yield None
    # A Hermitian matrix that is dominant has the constants near its null space, and scaled has not.
    A = outlook.A if outlook.A.hermitian and is_dominant(M) else outlook.scaled()
    if outlook.definite or is_dominant(A.stored()):
        try:
            cycle: Any = amg(A)
        except (SingularError, ValueError):
            return
        if A is not outlook.A and outlook.scaling is not None:
            cycle = outlook.scaling.undone(cycle)
        yield Offer(cycle, "algebraic multigrid")


def is_dominant(M: Any) -> bool:
    """Whether the diagonal is, so that the smoother converges."""
    return bool(np.all(abs(M).sum(axis=1) < 2.001 * np.abs(M.diagonal())))
