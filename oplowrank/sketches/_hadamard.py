"""The trimmed Walsh-Hadamard transform (Woolfe et al., section 3.2), as matrix products.

Sylvester's matrix has the entries (-1)^popcount(i & j), so it is the Kronecker product of a small
one, of order p, on the low bits of the indices, and another on the high bits. The small one is
applied in full, to every p consecutive rows. Of the other, only the l wanted outputs are formed,
each from n / p numbers. With p near √l that takes about 4 n √l operations a vector, in BLAS.
"""

import math

import numpy as np
from numpy.typing import DTypeLike

from oplowrank.core.dense import Array, DType, Seed
from oplowrank.core.parallel import CHUNK, spread
from oplowrank.sketches._base import Sketch, signs

_PANEL = 2**20  # entries that are transformed together
_PANELS = 4  # in a task, which reuses its workspace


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
        if l <= half:
            high = generator.integers(1 + (half < n), size=l)
            self._columns = generator.choice(half, l, replace=False) + half * high
        else:
            self._columns = generator.permutation(l)

    def _stages(self, dtype: DType) -> tuple[Array, Array, tuple[Array, Array]]:
        """The two factors, and the place of each column of the sketch among the outputs.

        The first, of shape (q, p, p), has the signs folded in. The second, (p, slots, q), has a row
        for each wanted column, grouped by their low bits.
        """
        (n, l), real = self.shape, np.finfo(dtype).dtype
        p = min(32, 1 << round(math.log2(l) / 2 + 0.01))
        q = -(-n // p)
        D = np.zeros(q * p, real)
        D[:n] = self._signs / math.sqrt(l)
        first = _sylvester(np.arange(p)[:, None], np.arange(p), real) * D.reshape(q, 1, p)

        high, low = np.divmod(self._columns, p)
        slot = (low == np.arange(p)[:, None]).cumsum(axis=1)[low, np.arange(l)] - 1
        second = np.zeros((p, slot.max() + 1, q), real)
        second[low, slot] = _sylvester(high[:, None], np.arange(q), real)
        return first, second, (low, slot)

    def _matmat(self, X: Array) -> Array:
        first, second, places = self._stages(X.dtype)
        wanted = np.zeros((*second.shape[:2], X.shape[1]), X.dtype)
        wanted[places] = X
        middle = second.swapaxes(1, 2) @ wanted
        Y: Array = first.swapaxes(1, 2) @ middle.swapaxes(0, 1)
        return Y.reshape(-1, X.shape[1])[: self.shape[0]]

    def _rmatmat(self, X: Array) -> Array:
        first, second, places = self._stages(X.dtype)
        q, p, _ = first.shape
        whole, rest = divmod(len(X), p)
        Y = np.empty((X.shape[1], self.shape[1]), X.dtype).T

        width = min(X.shape[1], max(16, _PANEL // len(X)))

        def task(part: slice) -> None:
            workspace = np.empty((q, p, width), X.dtype)
            for start in range(part.start, part.stop, width):
                j = slice(start, min(start + width, part.stop))
                middle = workspace[:, :, : j.stop - start]
                blocks = X[: whole * p, j].reshape(whole, p, j.stop - start)
                np.matmul(first[:whole], blocks, out=middle[:whole])
                middle[whole:] = first[whole:, :, :rest] @ X[whole * p :, j]
                Y[:, j] = (second @ middle.swapaxes(0, 1))[places]

        spread(task, X.shape[1], CHUNK // (_PANELS * width))
        return Y
