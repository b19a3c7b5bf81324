"""Subspace iteration with Chebyshev's recurrence, which adds a third term to dashSVD's step."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
from numpy.random import Generator

from oplowrank.core.operator.base import LinearOperator
from oplowrank.lowrank.algorithms.halko import project
from oplowrank.lowrank.algorithms.history import Iterate, Step
from oplowrank.lowrank.algorithms.operations import sample
from oplowrank.lowrank.algorithms.records import Block, Projection
from oplowrank.numerics.dense import Array, ct
from oplowrank.numerics.orthogonal import orthonormalize
from oplowrank.numerics.products import matrix_product


def chebyshev_iteration(
    A: LinearOperator,
    blocks: Iterable[Block],
    draw: Callable[[int], LinearOperator],
    rng: Generator,
) -> Iterator[Iterate]:
    """A fresh block widens Q by a sample. Any other replaces it by Q₊ = (A Aᴴ - 2c) Q - c² Q₋.

    This is the recurrence of the Chebyshev polynomials on [0, 4c], where 4c is the least squared
    singular value of the block. They damp the rest of the spectrum almost as Krylov iteration does.
    """
    found, q = Projection.empty(A), 0
    history: tuple[Step, ...] = ()
    previous: tuple[Array, Array] | None = None  # two factors of c Q₋
    for b, fresh in blocks:
        if fresh:
            Omega, previous = draw(b), None
            block = orthonormalize(sample(A, Omega), rng, against=found.Q)
            found = project(A, block.Q, found, rng)
            history += (Step.of(block, found, Omega),)
            del Omega  # which makes room for the next product
        else:
            Y, subtracted, least = _next_term(A, found, previous)
            Q, found, previous = found.Q, Projection.empty(A), None
            block = orthonormalize(Y, rng)
            found, q = project(A, block.Q, found, rng), q + 1
            history += (Step.of(block, found, subtracted=subtracted),)
            if least:  # Y = Q₊ R, so the next step needs Q divided by that R too
                previous = Q, history[-1].left.divide(subtracted[0] / 2 / least, least)
            del Q, Y
        yield Iterate(found.Q, found.V, found.R, q, history)


def _next_term(
    A: LinearOperator, found: Projection, previous: tuple[Array, Array] | None
) -> tuple[Array, tuple[Array, ...], float]:
    """Q₊R⁻¹ = A V - Q D - Q₋ E; then D and E; and the least singular value of the block.

    A Aᴴ Q = A V R, and the recurrence is divided by that R so that nothing is squared.
    """
    W, s, Xh = np.linalg.svd(found.R)
    least = float(s[-1])
    cR_inverse = ct(Xh) * (least / s * (least / 2) / 2) @ ct(W) if least else 0 * W
    Y, D = A @ found.V, 2 * cR_inverse
    Y -= matrix_product(found.Q, D)
    if previous is None:
        return Y, (D,), least
    E = previous[1] @ cR_inverse
    Y -= matrix_product(previous[0], E)
    return Y, (D, E), least
