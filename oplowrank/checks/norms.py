"""The 2-norm, from below and from above, by Golub-Kahan bidiagonalization.

Start from a Gaussian block Ω, treated as one long vector. After j products, alternately with A and
Aᴴ, the recurrence holds a block of unit Frobenius norm that equals p_j(A) Ω / ‖Ω‖, for a polynomial
p_j that its coefficients define. With v the top right singular vector of A, therefore

    p_j(‖A‖) ‖vᴴΩ‖ <= ‖Ω‖.

‖vᴴΩ‖² is chi-squared, so it is rarely small, and p_j grows fast beyond its roots: that bounds ‖A‖.
This is Remark 4.1 of Halko, Martinsson and Tropp with the Lanczos polynomial in place of a power.
All steps rest on the one event that ‖vᴴΩ‖ is not small, so looking after each of them costs no
probability. Nor does the argument need the blocks to stay orthogonal.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import count, islice
from typing import Any

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from oplowrank.core.adapters.convert import aslinearoperator
from oplowrank.core.operator.base import LinearOperator, require_adjoint
from oplowrank.core.progress import show_status
from oplowrank.core.validation import as_tolerance
from oplowrank.numerics.dense import (
    OVERFLOW,
    Array,
    DType,
    Seed,
    binary_scale,
    ct,
    frobenius,
    gaussian,
    is_single,
)
from oplowrank.numerics.parallel import one_thread

FAILURE = 1e-9  # the probability that a certified bound is wrong
SHARP = 2.5  # a bound is refined until it is within this factor of the truth
_BISECTION = 1e-6  # the relative accuracy to which an upper bound is worked out

# So many steps with two vectors bring the bounds within this factor of each other. A closer
# `patience` takes more, as one over the root of the gap.
_MAX_STEPS, _PATIENCE = 40, 1.2
# Where a product costs the same at any width: the widest block, and the fewest steps that the
# budget is to allow.
_CHEAP_WIDTH, _CHEAP_STEPS = 32, 8
_NEAR_CEILING = 0.7  # a sample of 16 columns shows a dominant singular value to within this share

_NORM_FAILURE = 1e-3  # the probability that `norm` misses its tolerance
_NORM_RTOL = 1e-5  # its least tolerance, which can already take thousands of products


def _bidiagonalize(A: LinearOperator, start: Array) -> Iterator[list[float]]:
    """After each product, the coefficients so far. The last is zero if the space is exhausted."""
    b: list[float] = []
    previous, current = start, start / frobenius(start)
    for step in count():
        following = A._apply(current, adjoint=step % 2 == 1)
        if b:
            following -= b[-1] * previous
        b.append(frobenius(following))
        if not math.isfinite(b[-1]):
            raise ValueError(OVERFLOW)
        yield b
        if b[-1] == 0:
            return
        parts = np.ascontiguousarray(following).view(np.finfo(A.dtype).dtype)
        parts /= np.float64(b[-1])  # as real numbers in double precision: b may be subnormal
        previous, current = current, parts.view(A.dtype)


def _roots(b: list[float]) -> Array:
    """The roots, in rising order, of the polynomial that follows the coefficients `b`."""
    scale = max(b, default=0.0) or 1.0
    roots: Array = scale * eigvalsh_tridiagonal(np.zeros(len(b) + 1), np.array(b) / scale)
    return roots


def _upper_bound(b: list[float], lower: float, height: float) -> float:
    """Where, above `lower`, log p(x) = sum(log(x - roots)) - sum(log(b)) reaches `height`."""
    if b[-1] == 0:
        return lower
    roots = _roots(b[:-1]) / lower
    goal = height + float(np.log(np.array(b) / lower).sum())
    left, right = 1.0, 1.0 + math.exp(goal / len(b))
    while right > left * (1 + _BISECTION):
        middle = math.sqrt(left * right)
        left, right = (left, middle) if np.log(middle - roots).sum() >= goal else (middle, right)
    return lower * right


def least_overlap(width: int, dtype: DType, failure: float) -> float:
    """What ‖vᴴΩ‖ exceeds, except with probability `failure`, for a Gaussian Ω and a unit v."""
    # With 2 h degrees of freedom, P(chi² <= q) <= (q / 2)^h / Γ(h + 1).
    h = width if dtype.kind == "c" else width / 2
    return math.sqrt(2 * math.exp((math.log(failure) + math.lgamma(h + 1)) / h))


def brackets(
    A: LinearOperator, width: int, failure: float, rng: np.random.Generator
) -> Iterator[tuple[float, float]]:
    """Lower and upper bounds on ‖A‖, closer with every `width` products."""
    if 0 in A.shape:
        yield 0.0, 0.0
        return
    Omega = gaussian(rng, A.shape[1], width, A.dtype)
    height = math.log(frobenius(Omega) / least_overlap(width, A.dtype, failure))
    upper = math.inf
    for b in _bidiagonalize(A, Omega):
        lower = float(_roots(b)[-1])
        upper = max(lower, min(upper, _upper_bound(b, lower, height)))
        yield lower, upper


def _both_ways(
    E: LinearOperator, width: int, failure: float, rng: np.random.Generator
) -> Iterator[tuple[float, float]]:
    """As `brackets`, for a difference. A product that cancels exactly proves little: many small
    terms can vanish one by one in a sum with a large one. So the adjoint has to agree."""
    for seen, upper in brackets(E, width, failure, rng):
        yield seen, upper if upper > seen else math.inf
        if upper <= seen:
            break
    for lower, upper in brackets(E.H, width, failure, rng):
        yield max(seen, lower), max(seen, upper)


def norm_from_below(A: LinearOperator, start: Array, steps: int) -> float:
    """A lower bound on ‖A‖ for `steps` products with the block `start`."""
    if not start.any():
        return 0.0
    *_, b = islice(_bidiagonalize(A, start), steps)
    return float(_roots(b)[-1])


def norm_from_sample(A: LinearOperator, Omega: Array, Y: Array, steps: int) -> float:
    """As `norm_from_below`, starting from the dominant direction of a Gaussian sample Y = AΩ.

    ‖Y‖ over the length of a row of Ω is about ‖A‖ or more, so a bound near it needs no more steps.
    """
    if not Y.any():
        return 0.0
    scale = float(binary_scale(Y))
    Y = Y / scale
    with one_thread():
        squares, V = np.linalg.eigh(ct(Y) @ Y)
        start = (Y @ V[:, -1:]).astype(A.dtype)
    ceiling = math.sqrt(squares[-1] * len(Omega)) / frobenius(Omega)
    for b in islice(_bidiagonalize(A.H, start), steps):
        if (lower := float(_roots(b)[-1])) / scale >= _NEAR_CEILING * ceiling:
            break
    return lower


def bracket(
    E: LinearOperator,
    rng: np.random.Generator,
    *,
    goal: float = math.inf,
    failure: float = FAILURE,
    max_products: float = math.inf,
    patience: float = _PATIENCE,
    width: int = 2,
) -> tuple[float, float]:
    """A lower bound on ‖E‖, and an upper one that is wrong with probability at most `failure`.

    They are refined until they are sharp, and beyond that until the upper one is under `goal`,
    unless the lower one comes within a factor `patience` of it. Blocks of small `width` need the
    fewest products, and wide ones the fewest calls.
    """
    # One Gaussian number in single precision is too often zero to stand alone.
    width = max(width, 2) if is_single(E.dtype) else width
    width = int(max(2, min(_CHEAP_WIDTH, max_products / _CHEAP_STEPS))) if E.cheap_blocks else width
    steps = _MAX_STEPS * math.sqrt((_PATIENCE - 1) / (patience - 1)) * max(1, 2 / width)
    steps = int(min(steps + 0.5, max_products / width))
    lower, upper = 0.0, math.inf
    for lower, upper in islice(_both_ways(E, width, failure, rng), steps):
        show_status("error <= %.1e", upper)
        if upper <= SHARP * lower and (upper <= goal or patience * lower > goal):
            break
    return lower, upper


def norm_from_above(E: LinearOperator, rng: np.random.Generator, **limits: Any) -> float:
    """The upper bound of `bracket`."""
    return bracket(E, rng, **limits)[1]


def norm(A: Any, *, rtol: float = 0.01, rng: Seed = None) -> float:
    """An estimate of the 2-norm of `A`.

    Up to rounding it never exceeds the norm, and with probability 0.999 it is within `rtol` of it
    (or within 1e-5, if that is more). That takes about 10 products if the largest singular value
    stands alone, and at worst about 10 / sqrt(rtol).

    Examples
    --------
    >>> round(olr.norm(olr.diagonal([3, -7, 1]), rng=0), 6)
    7.0
    """
    op, rtol = aslinearoperator(A), max(as_tolerance(rtol, "rtol"), _NORM_RTOL)
    require_adjoint(op)
    bounds = brackets(op, 1, _NORM_FAILURE, np.random.default_rng(rng))
    return next(lower for lower, upper in bounds if upper <= (1 + rtol) * lower)


def error_bound(A: Any, B: Any, *, rng: Seed = None) -> float:
    """An upper bound on the 2-norm of ``A - B``, for about 20 products with each.

    It is wrong with probability at most 1e-9, and is at most 2.5 times the norm. Both adjoints must
    be right (see `check_adjoint`), and a difference that is lost in rounding cannot be seen.

    Examples
    --------
    >>> d = np.linspace(0, 1, 1000)
    >>> 0.001 <= olr.error_bound(olr.diagonal(d), olr.diagonal(0.999 * d), rng=0) <= 0.0025
    True
    """
    E = aslinearoperator(A) - aslinearoperator(B)
    require_adjoint(E)
    return norm_from_above(E, np.random.default_rng(rng))
