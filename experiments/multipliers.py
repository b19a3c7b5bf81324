"""The composite multipliers of Pan's two papers. Each takes (n, l, rng), and is n x l."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

import operators as ops
import oplowrank as olr
from oplowrank import sketches

Multiplier: TypeAlias = Callable[..., olr.LinearOperator]

AH = functools.partial(sketches.AbridgedHadamard, scale=False, permute=False)
APH = functools.partial(sketches.AbridgedHadamard, scale=False)
APF = functools.partial(sketches.AbridgedFourier, scale=False)
P = sketches.Permutation


def plus(*terms: Multiplier) -> Multiplier:
    return lambda n, l, rng: functools.reduce(operator.add, (B(n, l, rng=rng) for B in terms))


def times(first: Multiplier, second: Multiplier) -> Multiplier:
    return lambda n, l, rng: first(n, n, rng=rng) @ second(n, l, rng=rng)


def scaled(B: Multiplier, values: Sequence[float]) -> Multiplier:
    """With each row multiplied by a random one of `values`."""
    return lambda n, l, rng: olr.diagonal(rng.choice(values, n)) @ B(n, l, rng=rng)


@functools.cache
def _inverse(n: int, main: int, offset: int, other: int) -> olr.LinearOperator:
    return ops.SparseInverse(main * sp.eye_array(n) + other * sp.eye_array(n, k=offset))


def inverse_bidiagonal(main: int, offset: int, other: int, permute: bool = True) -> Multiplier:
    """Columns of the inverse of a matrix with two constant diagonals, the second at `offset`."""
    return lambda n, l, rng: (
        _inverse(n, main, offset, other) @ (P(n, l, rng=rng) if permute else sp.eye_array(n, l))
    )


def dominant_bidiagonal(n: int, l: int, rng: np.random.Generator) -> olr.LinearOperator:
    """The leftmost columns of the inverse of 101 I with random signs below it."""
    B = sp.diags_array([np.full(n, 101.0), rng.choice([-1.0, 1.0], n - 1)], offsets=[0, -1])
    return ops.SparseInverse(B)[:, :l]
