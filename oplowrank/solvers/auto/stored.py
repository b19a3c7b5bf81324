"""The preconditioners that `solve` takes from what an operator offers. They take no products.

Their time is priced in products, roughly: a factor of three either way changes little.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from oplowrank.core.adapters.convert import as_preconditioner, factor_of
from oplowrank.core.errors import SingularError, ToleranceError
from oplowrank.numerics.dense import double
from oplowrank.numerics.memory import fits
from oplowrank.numerics.products import absolute
from oplowrank.preconditioners import amg, direct
from oplowrank.preconditioners._scaling import could_be_definite
from oplowrank.preconditioners._sparse_lu import estimated_cost
from oplowrank.solvers.auto.budget import FREE, Cost
from oplowrank.solvers.auto.findings import Findings, Preconditioner, Steps

_MULTIGRID = Cost(300, share=8)  # its set-up and the iterations after it
# It is taken at once for a condition number that costs CG as much, and for so few right-hand sides
# that a factorization is unlikely to be quicker.
_ILL_CONDITIONED, _FEW_COLUMNS = 200, 4
# That needs a mesh in the plane: the most nonzeros for each row, and a band of at least so many
# rows and at most so many times √n. A narrower one suits LU, and with a wider CG may be quick.
_STENCIL, _LEAST_BAND, _MOST_BAND = 10, 100, 4
_FACTORING = 4  # the share of the iterating so far that a factorization may cost
_OWN_FACTOR = Cost(200, _FACTORING)
_ORDERING, _FEW = Cost(30), 2e5  # pricing a sparse LU, and the nonzeros up to which it is free
_QUICK = 4e8  # the operations up to which a matrix is factored at once
_DENSE_SPEED = 30  # factoring an array of order n takes as long as n / 30 products
# A sparse LU takes as long as its operations and 300 for each entry of its factors. An iteration
# takes as long as 4 for each nonzero, 20 for each row, and 1e5 for the interpreter.
_PER_ENTRY, _PER_NONZERO, _PER_ROW, _PER_ITERATION = 300, 4, 20, 1e5
_COPIES = 3  # of the factors, at the peak
_DOMINANT = 2.001  # a row's sum over its diagonal entry, up to which the smoother converges


def inverted(found: Findings, invert: Callable[[], Any], name: str) -> Steps:
    """A singular system may still be consistent, so the iteration then goes on as it was."""
    before = found.system.M
    try:
        M = invert()
    except SingularError:
        M = None
    if M is None or getattr(M, "singular", False):
        found.singular = found.system.proved_singular = True
    if M is not None:
        if hasattr(M, "_scaling"):
            found.adopt(M._scaling)
        yield Preconditioner(M, name.format(M=M), exact=getattr(M, "_exact", True))
        if found.singular:
            yield Preconditioner(before, "the earlier preconditioner")


def cost_of_own_factor(found: Findings) -> Cost:
    return FREE if found.system.M is None else _OWN_FACTOR


def own_factor(found: Findings) -> Steps:
    """Such as that of an HSS or a Toeplitz matrix. That of an H² matrix is only approximate."""
    A = found.given

    def invert() -> Any:
        return as_preconditioner(factor_of(A, found.rng), A.shape, A.dtype)

    try:
        yield from inverted(found, invert, "the operator's own factor()")
    except (ToleranceError, MemoryError):
        found.notes.append("The operator's own factor() failed")


def could_suit_cg(M: Any) -> bool:
    """Whether a glance at a stored Hermitian matrix leaves open that it is positive definite."""
    return could_be_definite(M) if sp.issparse(M) else bool(np.all(M.diagonal().real > 0))


def cost_of_pricing(found: Findings) -> Cost:
    return _ORDERING if sp.issparse(found.stored) and found.stored.nnz > _FEW else FREE


def price_of_factoring(M: Any) -> tuple[float, float, float]:
    """For a stored matrix: the operations, the entries of the factors, and the time in products."""
    n = M.shape[0]
    flops, entries, products = n**3 / 3, float(n * n), n / _DENSE_SPEED
    if sp.issparse(M):
        flops, entries = estimated_cost(M)
        iteration = _PER_NONZERO * M.nnz + _PER_ROW * n + _PER_ITERATION
        products = (flops + _PER_ENTRY * entries) / iteration
    return flops, entries, products


def factorization(found: Findings) -> Steps:
    M = found.stored
    flops, entries, products = price_of_factoring(M)
    if flops > _QUICK or found.system.M is not None:
        yield Cost(products, _FACTORING, if_stalled=True)
    if fits(_COPIES * entries * double(M.dtype).itemsize):
        yield from inverted(found, lambda: direct(found.A), "{M.method}")
    else:
        found.notes.append("A factorization would not fit in memory")


def cost_of_multigrid(found: Findings) -> Cost:
    system, M = found.system, found.stored
    first = not system.iterations and system.M is None and len(system.goal) <= _FEW_COLUMNS
    return (
        FREE if first and found.A.psd and M.nnz > _FEW and _is_like_a_laplacian(M) else _MULTIGRID
    )


def _is_like_a_laplacian(M: Any) -> bool:
    """Whether a definite M takes the constants nearly to zero, and is that of a mesh in the plane.

    Its mean diagonal entry, and the Rayleigh quotient of the constants, lie within its spectrum.
    """
    n = M.shape[0]
    with np.errstate(over="ignore"):
        ill_conditioned = _ILL_CONDITIONED * M.data.real.sum() < M.diagonal().real.sum()
    band = np.arange(n) - M.indices[np.minimum(M.indptr[:-1], M.nnz - 1)]
    planar = M.nnz <= _STENCIL * n and band.max() <= _MOST_BAND * n**0.5
    return bool(ill_conditioned and planar and np.median(band) >= _LEAST_BAND)


def multigrid(found: Findings) -> Steps:
    # A Hermitian matrix that is dominant has the constants near its null space, and scaled has not.
    as_given = found.A.hermitian and _is_dominant(found.stored)
    A = found.A if as_given else found.scaled()
    if found.definite or _is_dominant(A.stored()):
        try:
            cycle = amg(A)
        except (SingularError, ValueError):
            return
        yield Preconditioner(cycle if as_given else found.unscaled(cycle), "algebraic multigrid")


def _is_dominant(M: Any) -> bool:
    return bool(np.all(absolute(M) @ np.ones(M.shape[1]) < _DOMINANT * np.abs(M.diagonal())))
