"""Small dense kernels. A "stack" is an array of matrices, of shape (count, rows, columns)."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from itertools import accumulate, pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from oplowrank.numerics.parallel import if_small, spread

Array: TypeAlias = NDArray[Any]
DType: TypeAlias = np.dtype[Any]
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None

OVERFLOW = "the operator's products overflow: scale it down"
_NO_UNDERFLOW = 1e-250  # a sum of squares above this has lost nothing of weight
_GRAM_NOISE = 10  # in units of eps times its trace, an eigenvalue that stands clear of rounding
_RESOLVED = 1 / 4  # the power of eps down to which its vectors part singular values cleanly
_SEEDS = 2**63


def eps(dtype: DType) -> float:
    return float(np.finfo(dtype).eps)


def is_single(dtype: DType) -> bool:
    return dtype.char in "fF"


def double(dtype: DType) -> DType:
    return np.promote_types(dtype, np.float64)


def ct(X: Array) -> Array:
    """The conjugate transpose of a matrix or of each matrix of a stack; a view if it is real."""
    return X.conj().swapaxes(-1, -2)


def adjoint_times(A: Array, X: Array) -> Array:
    """Aᴴ X, also for two stacks. It conjugates the vectors, which are usually the smaller."""
    return np.asarray((A.swapaxes(-1, -2) @ X.conj()).conj())


def hermitian_part(X: Array) -> Array:
    half = 0.5 * X
    return np.add(half, ct(half))


def binary_scale(X: Array, axis: int | None = None) -> Array:
    """A power of two near the largest magnitude in X. Dividing by it is exact."""
    if X.dtype.kind == "f":  # without a copy
        largest = np.maximum(X.max(axis=axis, initial=0), -X.min(axis=axis, initial=0))
    else:
        largest = np.abs(X).max(axis=axis, initial=0)
    exponent = np.frexp(largest)[1]
    info = np.finfo(X.dtype)
    scale: Array = np.ldexp(info.dtype.type(1), np.clip(exponent, info.minexp, info.maxexp - 2))
    return scale


def frobenius(X: Array) -> float:
    """The Frobenius norm, without overflow or underflow."""
    x = X.astype(double(X.dtype), copy=False).ravel("K").view(np.float64)
    squares = float(np.einsum("i,i", x, x))  # not BLAS, whose threads spin on after a call
    if _NO_UNDERFLOW < squares < math.inf:
        return math.sqrt(squares)
    if not np.isfinite(x).all():
        return squares
    scale = float(binary_scale(x))
    return scale * float(np.linalg.norm(x / scale))


def require_finite(Y: Array) -> float:
    """The Frobenius norm of some products, which may overflow where no entry does."""
    if not math.isfinite(size := frobenius(Y)) and not np.isfinite(Y).all():
        raise ValueError(OVERFLOW)
    return size


def norm2(X: Array) -> float:
    """The 2-norm of a small or thin matrix, without overflow or underflow."""
    if not X.size:
        return 0.0
    scale = float(binary_scale(X))
    X = X / scale if len(X) >= X.shape[1] else ct(X) / scale
    with if_small(X):
        return scale * math.sqrt(max(np.linalg.eigvalsh(ct(X) @ X)[-1], 0))


def triangular_factor(X: Array) -> Array:
    """The R of a QR factorization."""
    return np.asarray(np.linalg.qr(X, mode="r"))


def split_columns(X: Array, widths: Iterable[int]) -> list[Array]:
    """Views of X, side by side. It is far quicker than `np.split` on small arrays."""
    return [X[:, start:end] for start, end in pairwise([0, *accumulate(widths)])]


def left_singular(
    X: Array, least: float, eigh: Callable[[Array], tuple[Array, Array]] | None = None
) -> tuple[Array, Array]:
    """A square U and a falling value for each column, from the SVD of a matrix of moderate scale,
    or of each of a stack.

    Values from `least` up are accurate. The Gram matrix gives the first half of the digits far
    sooner than a QR factorization, and that of what is left gives most of the others.
    """
    gram, unit = X @ ct(X), eps(X.dtype)
    noise = _GRAM_NOISE * unit * np.einsum("...ii", gram).real.max()
    if least**2 > _GRAM_NOISE * math.sqrt(unit) * noise:
        squares, U = (eigh or np.linalg.eigh)(gram)
        U, values = U[..., ::-1].copy(), np.sqrt(np.maximum(squares[..., ::-1], 0))
        if least**2 <= noise:
            resolved = np.sum(values > unit**_RESOLVED * values[..., :1], axis=-1)
            k = max(int(resolved.min()), 1)
            V, values[..., k:] = left_singular(ct(U[..., k:]) @ X, least, eigh)
            U[..., k:] = U[..., k:] @ V
        return U, values
    U, found, _ = np.linalg.svd(ct(triangular_factor(ct(X))))
    values = np.zeros(X.shape[:-1], found.dtype)
    values[..., : found.shape[-1]] = found
    return U, values


def _ziggurat(bits: np.random.BitGenerator, x: Array) -> None:
    np.random.Generator(bits).standard_normal(out=x, dtype=x.dtype)


def gaussian(
    rng: np.random.Generator,
    rows: int,
    columns: int,
    dtype: DType,
    fill: Callable[[np.random.BitGenerator, Array], None] = _ziggurat,
) -> Array:
    """A matrix whose entries have standard normal real parts, and imaginary parts if complex."""
    G = np.empty((rows, columns), dtype)
    parts = G.view(np.finfo(dtype).dtype)
    seed = int(rng.integers(_SEEDS))
    spread(lambda i: fill(np.random.SFC64([seed, i.start]), parts[i].ravel()), rows, columns)
    return G
