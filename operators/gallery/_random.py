"""Matrices with random singular vectors or random entries."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, DTypeLike

import oplowrank as olr
from operators._common import Array, as_numbers
from operators.gallery._arguments import Seed, Shape, apart, as_shape, as_size


def _factors(shape: tuple[int, int], s: Array, rng: Seed, real: bool = True) -> tuple[Array, Array]:
    """U diag(s) and Vᴴ, for uniformly distributed U and V."""
    generator = apart(rng)

    def basis(n: int) -> Array:
        G = generator.standard_normal((n, len(s) if real else 2 * len(s)))
        Q, R = np.linalg.qr(G if real else G.view(complex))
        return np.asarray(Q * np.sign(R.diagonal()))

    return basis(shape[0]) * s, basis(shape[1]).conj().T


def with_spectrum(shape: Shape, s: ArrayLike, *, dtype: DTypeLike = float, rng: Seed = 0) -> Array:
    """An array with the singular values `s`, then zeros, and random singular vectors.

    Parameters
    ----------
    shape : int or (int, int)
    s : array_like
        Up to ``min(shape)`` numbers, none negative.
    dtype : data-type
        float32, float64, complex64 or complex128. The singular vectors are complex if it is.
    rng : int or numpy.random.Generator, optional

    Examples
    --------
    >>> np.linalg.svd(ops.gallery.with_spectrum((50, 3), [2, 1])).S.round(12)
    array([2., 1., 0.])
    """
    sizes, values, kind = as_shape(shape), as_numbers(s, "s"), np.dtype(dtype)
    if kind.char not in "fdFD":
        raise TypeError(f"dtype must be float32, float64, complex64 or complex128, not {kind}")
    if values.ndim != 1 or len(values) > min(sizes):
        raise ValueError(f"s must be a vector of at most {min(sizes)} numbers, not {values.shape}")
    if values.dtype.kind == "c" or np.any(values < 0):
        raise ValueError("s must be real, and not negative")
    left, right = _factors(sizes, values, rng, real=kind.kind == "f")
    return (left @ right).astype(kind, copy=False)


def slow(n: int = 6000, *, rng: Seed = 0) -> Array:
    """An array with the singular values ``100 / (9 + j)**2``, for j from 1 to n or 1500.

    Examples
    --------
    >>> np.linalg.svd(ops.gallery.slow(100)).S[[0, 10]].round(12)
    array([1.  , 0.25])
    """
    return with_spectrum(n, 100 / (10 + np.arange(min(as_size(n), 1500))) ** 2, rng=rng)


def fast(n: int = 4000, *, rng: Seed = 0) -> olr.LinearOperator:
    """An operator with the singular values ``10**(-(j - 1) / 20)``, for j from 1 to n or 400.

    It is kept as the product of two thin arrays. `to_dense` multiplies them out.

    Examples
    --------
    >>> olr.svd(ops.gallery.fast(500), 21, rng=0).s[[0, 20]].round(4)
    array([1. , 0.1])
    """
    L, R = _factors((as_size(n), n), 10 ** (-np.arange(min(n, 400)) / 20), rng)
    product: olr.LinearOperator = olr.aslinearoperator(L) @ olr.aslinearoperator(R)
    return product


def sparse(shape: Shape = (300_000, 100_000), density: float = 5e-5, *, rng: Seed = 0) -> Any:
    """A sparse matrix with entries from 0 to 1 in random places. Its spectrum is nearly flat.

    Examples
    --------
    >>> ops.gallery.sparse((3000, 1000)).nnz
    150
    """
    return sp.random_array(as_shape(shape), density=density, rng=np.random.default_rng(rng)).tocsr()


def factor_gaussian(shape: Shape, rank: int, *, noise: float = 1e-10, rng: Seed = 0) -> Array:
    """``G1 @ G2 + noise * G3`` for Gaussian arrays: class I of Pan, Luan, Svadlenka and Zhao.

    Examples
    --------
    >>> int(np.linalg.matrix_rank(ops.gallery.factor_gaussian(100, 8), tol=1e-6))
    8
    """
    (m, n), r, normal = as_shape(shape), as_size(rank, "rank", 0), apart(rng).standard_normal
    if r > min(m, n):
        raise ValueError(f"rank {r} exceeds {min(m, n)}, the most that shape {(m, n)} allows")
    return np.asarray(normal((m, r)) @ normal((r, n)) + as_numbers(noise, "noise") * normal((m, n)))
