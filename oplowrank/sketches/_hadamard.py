"""l outputs of a Walsh-Hadamard transform, by matrix products.

These stand in for the O(n log l) trimmed butterfly of Woolfe et al. (2007), section 3.2. They take
more operations, but run in BLAS.

Sylvester's matrix has the entries (-1)^popcount(i & j), so it is the Kronecker product of a small
one, of order p, on the low bits of the indices, and another on the high bits. The small one is
applied in full, to every p consecutive rows. Of the other, only the l wanted outputs are formed,
each from n / p numbers. With p near √l that takes about 4 n √l operations a vector, in BLAS, and
fewer once the small one is split in two again.
The outputs are drawn evenly from the p classes of low bits, so that the second stage is one batch.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import DTypeLike

from oplowrank.numerics.dense import Array, DType, Seed
from oplowrank.numerics.parallel import CHUNK, spread
from oplowrank.numerics.products import transposed
from oplowrank.sketches._base import Sketch, signs

_PANEL = 2**17  # entries that are transformed together
_PANELS = 16  # in a task, which reuses its workspace
_FEWEST_VECTORS = 8  # in a panel, however long they are
_LARGEST_P = 64  # beyond it, the first stage would cost more than it saves in the second
_OUTPUTS_PER_CLASS = 16  # a p above √l is taken if it leaves fewer than these in a class
_UNSPLIT, _SPLIT = 16, 8  # a first stage above this order is done in two, one of them of this order


def _sylvester(i: Array, j: Array, dtype: DType) -> Array:
    return np.array([1, -1], dtype).take(np.bitwise_count(i & j) & 1)


def _first_order(l: int) -> int:
    """p, the order of the first stage: the power of two nearest to √l, or a larger one."""
    near_root, by_class = 1 << l.bit_length() // 2, 1 << (l // _OUTPUTS_PER_CLASS).bit_length()
    return min(_LARGEST_P, max(near_root, by_class))


class SRHT(Sketch):
    """The subsampled randomized Hadamard transform D H / √l: Woolfe et al. (2007), equation 90.

    D has random signs, and H is l random columns of the Walsh-Hadamard matrix, with entries ±1. Up
    to scale this is the transpose of their R = H D, which samples rows. If n is no power of two, H
    is the first n rows for the next one. On a dense array it is the fastest sketch that mixes all
    columns. The arguments are those of `Sketch`.

    The paper chooses the columns uniformly. Ours are spread evenly over their low bits, and are the
    first l if l exceeds the largest power of two in n.

    Examples
    --------
    >>> S = olr.sketches.SRHT(1000, 16, rng=0)
    >>> np.unique(S.to_dense())
    array([-0.25,  0.25])
    """

    def __init__(self, n: int, l: int, *, dtype: DTypeLike = float, rng: Seed = None) -> None:
        super().__init__(n, l, dtype)
        self._require_columns()
        (n, l), generator = self.shape, np.random.default_rng(rng)
        self._signs = signs(generator, n)
        # Columns that differ in their highest bit alone agree in the first `top` rows, which may
        # be nearly all. Never take both, unless l needs it: the leading l x l block is nonsingular.
        top = 1 << (n.bit_length() - 1)
        self._p = p = _first_order(l)
        if l <= top:
            classes = generator.permutation(np.arange(top).reshape(-1, p).T)
            columns = generator.permuted(classes, axis=1).T.ravel()[:l]
            self._columns = columns + top * generator.integers(1 + (top < n), size=l)
        else:
            self._columns = generator.permutation(l)

    def _stages(self, dtype: DType) -> tuple[Array, Array, Array, tuple[Array, Array]]:
        """D, padded to q p rows; the two factors; the place of each column among the outputs.

        The second factor, of shape (p, q, slots), has the wanted columns grouped by their low bits.
        """
        (n, l), p = self.shape, self._p
        q = -(-n // p)
        D = np.zeros(q * p, np.finfo(dtype).dtype)
        D[:n] = self._signs / math.sqrt(l)
        first = _sylvester(np.arange(p)[:, None], np.arange(p), dtype)

        high, low = np.divmod(self._columns, p)
        slot = (low == np.arange(p)[:, None]).cumsum(axis=1)[low, np.arange(l)] - 1
        second = np.zeros((p, q, slot.max() + 1), dtype)
        second[low, :, slot] = _sylvester(high[:, None], np.arange(q), dtype)
        return D, first, second, (low, slot)

    def _matmat(self, X: Array) -> Array:
        D, first, second, places = self._stages(X.dtype)
        wanted = np.zeros((len(first), second.shape[2], X.shape[1]), X.dtype)
        wanted[places] = X
        Y: Array = (first @ (second @ wanted).swapaxes(0, 1)).reshape(len(D), -1)
        Y *= D[:, None]
        return Y[: self.shape[0]]

    def _rmatmat(self, X: Array) -> Array:
        """T = R X of equation 89, up to scale."""
        D, first, second, (low, slot) = self._stages(X.dtype)
        (n, count), (p, q, _) = X.shape, second.shape
        Y = np.empty((count, self.shape[1]), X.dtype)
        width = min(count, max(_FEWEST_VECTORS, _PANEL // n))
        orders = (p,) if p <= _UNSPLIT else (_SPLIT, p // _SPLIT)

        def task(part: slice) -> None:
            x, y = np.zeros((2, width, p * q), X.dtype)
            for start in range(part.start, part.stop, width):
                panel = X[:, start : min(start + width, part.stop)]
                w = panel.shape[1]
                rows = panel.T if X.strides[0] < X.strides[1] else transposed(panel)
                np.multiply(rows, D[:n], out=x[:w, :n])
                x[:, n:], x[w:] = 0, 0
                for r in orders:  # each moves its bits to the front
                    np.matmul(first[:r, :r], x.reshape(-1, r).T, out=y.reshape(r, -1))
                    x, y = y, x
                outputs = x.reshape(p, width, q) @ second
                Y[start : start + w] = outputs[low, :w, slot].T

        spread(task, count, CHUNK // (_PANELS * width))
        return Y.T
