"""Musco and Musco (2015), on randomized block Krylov methods."""

from collections.abc import Callable, Iterable, Iterator

from numpy.random import Generator

from oplowrank.core.operator.base import LinearOperator
from oplowrank.lowrank.algorithms.halko import project
from oplowrank.lowrank.algorithms.history import Iterate, Step
from oplowrank.lowrank.algorithms.operations import beside, sample
from oplowrank.lowrank.algorithms.records import Block, Projection
from oplowrank.numerics.orthogonal import orthonormalize


def block_krylov(
    A: LinearOperator,
    blocks: Iterable[Block],
    draw: Callable[[int], LinearOperator],
    rng: Generator,
) -> Iterator[Iterate]:
    """Block Krylov iteration: a basis Q for [AΩ, (A Aᴴ) AΩ, (A Aᴴ)² AΩ, ...], and QᴴA.

    The blocks may differ in width. Each is A times the next columns of V, the basis for AᴴQ, and a
    sketch from `draw` makes up for any shortfall. So the first is AΩ, as in Algorithm 4.1 of Halko
    et al., and the others continue it.
    """
    K, used, q = Projection.empty(A), 0, 0.0  # so many columns of V have been used, in q steps
    history: tuple[Step, ...] = ()
    for b, fresh in blocks:
        j = slice(used, min(K.V.shape[1], used + (b // 2 if fresh else b)))
        used = j.stop
        # For a Hermitian A, the known A Q = V R serves instead, and a block is half a step.
        Y = K.V @ K.R[:, j] if A.hermitian else A @ K.V[:, j]
        if Y.size:
            q += 1 / 2 if A.hermitian else 1
        Omega = draw(b - Y.shape[1]) if b > Y.shape[1] else None
        if Omega is not None:
            Y = beside(Y, sample(A, Omega))
        block = orthonormalize(Y, rng, against=K.Q)
        K = project(A, block.Q, K, rng)

        history += (Step.of(block, K, Omega, continued=j),)
        del Y, Omega, block  # which makes room while the caller works
        yield Iterate(K.Q, K.V, K.R, q, history)
