"""Matrices that defeat column pivoting or sampling."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from operators._common import Array
from operators.gallery._arguments import Seed, Shape, as_shape, as_size


def kahan(n: int, c: float = 0.285) -> Array:
    """Kahan's triangular array, whose small last singular value pivoted QR does not reveal.

    Row i is ``(1 - c**2)**(i / 2)`` times 1 on the diagonal and -c to the right of it. Column j is
    scaled by ``(1 - 1e-10)**j``, so that rounding does not cause an exchange.

    Examples
    --------
    >>> ops.gallery.kahan(3, 0.6).round(6)
    array([[ 1.  , -0.6 , -0.6 ],
           [ 0.  ,  0.8 , -0.48],
           [ 0.  ,  0.  ,  0.64]])
    """
    if not 0 <= c < 1:
        raise ValueError(f"c must be at least 0 and less than 1, not {c}")
    i = np.arange(as_size(n))
    triangle = np.eye(n) - c * np.tri(n, k=-1).T
    return np.asarray(math.sqrt(1 - c**2) ** i[:, None] * triangle * (1 - 1e-10) ** i)


def delta(shape: Shape, i: int, j: int) -> Any:
    """A sparse matrix whose one nonzero entry is a 1 in row `i` and column `j`.

    No method that leaves an entry unread can tell all of these from zero (Pan, Luan, Svadlenka and
    Zhao, Appendix C).

    Examples
    --------
    >>> ops.gallery.delta((2, 3), 0, 2).toarray()
    array([[0., 0., 1.],
           [0., 0., 0.]])
    """
    m, n = as_shape(shape)
    if as_size(i, "i", 0) >= m or as_size(j, "j", 0) >= n:
        raise ValueError(f"entry {(i, j)} is outside the shape {(m, n)}")
    return sp.csr_array(([1.0], ([i], [j])), shape=(m, n))


def spikes(n: int, rank: int, *, rng: Seed = 0) -> Any:
    """A sparse matrix of norm 1 with `rank` random entries, and one that is about 1e-10 of those.

    It is that of Table 4 of Woolfe et al., but no two entries share a row or a column. So their
    values are its singular values.

    Examples
    --------
    >>> ops.gallery.spikes(1024, 10).nnz
    11
    """
    count, generator = as_size(rank, "rank") + 1, np.random.default_rng(rng)
    places = [generator.choice(as_size(n, least=count), count, replace=False) for _ in range(2)]
    values = generator.random(count)
    values[-1] *= 1e-10
    return sp.csr_array((values / values.max(), places), shape=(n, n))


def staircase(n: int = 2048) -> Array:
    """An array of rank 65 whose singular values fall from 1 by a factor of 100 after every ten.

    It is that of Table 2 of Woolfe et al. The right singular vectors are Walsh functions, so n is a
    power of two, from 256. All but two of the left ones have at most two nonzero entries.

    Examples
    --------
    >>> np.linalg.svd(ops.gallery.staircase(256)).S[[9, 10, 20]].round(12)
    array([1.e+00, 1.e-02, 1.e-04])
    """
    if as_size(n, least=256) & (n - 1):
        raise ValueError(f"n must be a power of two, not {n}")
    i, k = np.arange(n), np.arange(65)
    U = np.zeros((n, 65))
    U[:-1, 0], U[-1, 1], U[:-2, 2] = 1, 1, (-1) ** i[:-2]
    U[4 * k[3:] - 12, k[3:]], U[4 * k[3:] - 10, k[3:]] = 1, -1
    walsh = (-1.0) ** np.bitwise_count(k[:, None] & i) / math.sqrt(n)
    return np.asarray(U / np.linalg.norm(U, axis=0) * 0.01 ** (k // 10) @ walsh)
