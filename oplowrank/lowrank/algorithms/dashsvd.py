"""dashSVD, by Feng, Yu, Xie and Tang (2024): power steps with AᴴA - αI.

Up to half of the least squared singular value of the block, a shift α keeps the order of the wanted
ones, and damps the others more. That recovers about half of what Krylov iteration gains, without
its wide basis, which is the greater cost where products are cheap.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
from numpy.random import Generator

from oplowrank.core.operator.base import LinearOperator
from oplowrank.lowrank.algorithms.halko import project
from oplowrank.lowrank.algorithms.records import Projection
from oplowrank.numerics.dense import Array, ct
from oplowrank.numerics.orthogonal import orthonormalize
from oplowrank.numerics.parallel import if_small
from oplowrank.numerics.products import by_columns, matrix_product


def dash_svd(
    A: LinearOperator,
    Omegas: Iterable[LinearOperator],
    p: int,
    converged: Callable[[Array, Array], bool],
    AhA: LinearOperator | None,
    rng: Generator,
) -> Iterator[Projection]:
    """For each Ω, a block of Q by p shifted power steps, and QᴴA.

    The steps end sooner if the singular values before and after one have `converged`. If AᴴA is
    given as one operator, the first block takes the faster steps with that for as long as it can.
    """

    def basis(Omega: LinearOperator, earlier: Array) -> Array:
        X, taken = orthonormalize(by_columns(Omega.to_dense(), A.dtype), rng).Q, 0
        while AhA is not None and taken < p and not earlier.size:
            if (Y := squared_step(AhA, X)) is None:
                break
            X, taken = orthonormalize(Y, rng).Q, taken + 1

        # The stable form of the same step: with A X = Q R, (AᴴA - αI) X R⁻¹ = AᴴQ - X αR⁻¹.
        before = np.zeros(X.shape[1])
        while True:
            Q, R, _ = orthonormalize(A @ X, rng, against=earlier)
            with if_small(R):
                W, s, Zh = np.linalg.svd(R)
            if taken == p or converged(before, s):
                return Q
            Y, before, taken = A.H @ Q, s, taken + 1
            del Q  # which makes room for the next
            if s[-1]:
                Y -= matrix_product(X, ct(Zh) * (s[-1] / s * s[-1] / 2) @ ct(W))  # α = s[-1]² / 2
            X = orthonormalize(Y, rng).Q

    found = Projection.empty(A)
    for Omega in Omegas:
        found = project(A, basis(Omega, found.Q), found, rng)
        yield found


def squared_step(AhA: LinearOperator, X: Array) -> Array | None:
    """(AᴴA - αI) X, for orthonormal columns X, which are overwritten.

    With no basis of A X in between, the norm and the condition number are squared. If either is
    too much for the precision of AᴴA, the answer is None, and X is as it was.
    """
    info = np.finfo(AhA.dtype)
    with np.errstate(all="ignore"):
        Y: Array = AhA @ X
        gram = matrix_product(ct(X), Y)
        if not np.sqrt(info.tiny) < np.trace(gram).real < np.sqrt(info.max):
            return None
    with if_small(gram):
        squares = np.linalg.eigvalsh(gram)
    if squares[0] <= np.sqrt(info.eps) * squares[-1]:
        return None
    X *= squares[0] / 2  # α
    Y -= X
    return Y
