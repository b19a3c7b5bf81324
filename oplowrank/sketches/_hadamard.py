"""The trimmed Walsh-Hadamard transform (Woolfe et al., section 3.2), as matrix products.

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


def _sylvester(i: Array, j: Array, dtype: DType) -> Array:
    return np.array([1, -1], dtype).take(np.bitwise_count(i & j) & 1)


class SRHT(Sketch):
    """The subsampled randomized Hadamard transform D H R / √l. The arguments are `Sketch`'s.

    D has random signs, H is the first n rows of the Hadamard matrix of the next power of two, and
    R takes l random columns. On a dense array it is the fastest sketch that mixes all columns.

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
        # Columns that differ in their highest bit alone agree in the first `half` rows, which may
        # be nearly all. Never take both, unless l needs it: the leading l x l block is nonsingular.
        half = 1 << (n.bit_length() - 1)
        self._p = p = min(64, max(1 << round(math.log2(l) / 2 + 0.01), 1 << (l // 16).bit_length()))
        if l <= half:
            classes = generator.permutation(np.arange(half).reshape(-1, p).T)
            columns = generator.permuted(classes, axis=1).T.ravel()[:l]
            self._columns = columns + half * generator.integers(1 + (half < n), size=l)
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
        D, first, second, (low, slot) = self._stages(X.dtype)
        (n, count), (p, q, _) = X.shape, second.shape
        Y = np.empty((count, self.shape[1]), X.dtype)
        width = min(count, max(8, _PANEL // n))

        def task(part: slice) -> None:
            x, y = np.zeros((2, width, p * q), X.dtype)
            for start in range(part.start, part.stop, width):
                panel = X[:, start : min(start + width, part.stop)]
                w = panel.shape[1]
                rows = panel.T if X.strides[0] < X.strides[1] else transposed(panel)
                np.multiply(rows, D[:n], out=x[:w, :n])
                x[:, n:], x[w:] = 0, 0
                for r in (p,) if p <= 16 else (8, p // 8):  # each moves its bits to the front
                    np.matmul(first[:r, :r], x.reshape(-1, r).T, out=y.reshape(r, -1))
                    x, y = y, x
                outputs = x.reshape(p, width, q) @ second
                Y[start : start + w] = outputs[low, :w, slot].T

        spread(task, count, CHUNK // (_PANELS * width))
        return Y.T
