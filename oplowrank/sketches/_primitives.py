"""The four primitive matrices from which Pan (2016), section 3.2, builds his multipliers."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from oplowrank.numerics.dense import Seed
from oplowrank.sketches._base import phases
from oplowrank.sketches._sparse import Sparse, as_corner, selection


class Primitive(Sparse):
    """The leftmost l columns of an n x n matrix, by default all."""

    def __init__(
        self, n: int, l: int | None = None, *, dtype: DTypeLike = float, rng: Seed = None
    ) -> None:
        super().__init__(n, n if l is None else l, dtype)
        self._columns = self._choose_columns(None)
        self._draw(np.random.default_rng(rng))

    def _draw(self, rng: np.random.Generator) -> None:
        pass

    def _square(self) -> Any:
        raise NotImplementedError

    def _factors(self) -> list[Any]:
        return [self._square(), self._selection()]


class Permutation(Primitive):
    """A random permutation P: primitive 1 of Pan (2016), section 3.2.

    The arguments are those of `Sketch`, and l defaults to n.

    Examples
    --------
    >>> from oplowrank.sketches import HadamardPrimitive, Permutation, UnitDiagonal
    >>> S = Permutation(6, rng=0) @ UnitDiagonal(6, rng=1) @ HadamardPrimitive(6, 2)
    >>> (S.H @ S).to_dense()
    array([[2., 0.],
           [0., 2.]])
    """

    def _draw(self, rng: np.random.Generator) -> None:
        self._order = rng.permutation(self.shape[0])

    def _square(self) -> Any:
        return selection(self.shape[0], self._order)


class UnitDiagonal(Primitive):
    """A diagonal D of random signs, or phases if complex: primitive 2 of Pan (2016), section 3.2.

    The arguments are those of `Sketch`, and l defaults to n.
    """

    def _draw(self, rng: np.random.Generator) -> None:
        self._phases = phases(rng, self.shape[0], self.dtype)

    def _square(self) -> Any:
        return sp.diags_array(self._phases, dtype=self.dtype)


class CircularShift(Primitive):
    """The f-circular shift Z_f: primitive 3 of Pan (2016), section 3.2.

    It has ones below the diagonal, and `f`, which is 0 or has modulus 1, in the upper right corner.
    The other arguments are those of `Sketch`, and l defaults to n.
    """

    def __init__(
        self,
        n: int,
        l: int | None = None,
        *,
        f: complex = 1,
        dtype: DTypeLike = float,
        rng: Seed = None,
    ) -> None:
        self._f, dtype = as_corner(f, dtype, zero=True)
        super().__init__(n, l, dtype=dtype, rng=rng)
        self._options = {"f": f}

    def _square(self) -> Any:
        n = self.shape[0]
        return sp.eye_array(n, k=-1) + self._f * sp.eye_array(n, k=n - 1)


class HadamardPrimitive(Primitive):
    """[[I, I], [I, -I]]: primitive 4 of Pan (2016), section 3.2.

    It has √2 in the middle if n is odd. The arguments are those of `Sketch`, and l defaults to n.
    """

    def _square(self) -> Any:
        return butterfly(self.shape[0], (self.shape[0] + 1) // 2)


def butterfly(n: int, q: int) -> Any:
    """Blocks [[I, I], [I, -I]] with I of order q, cut to n x n. It is √2 times a unitary matrix.

    An index whose partner lies beyond n is only scaled.
    """
    i = np.arange(n)
    lower = i // q % 2 == 1
    partner = np.where(lower, i - q, i + q)
    paired = partner < n
    diagonal = np.where(paired, np.where(lower, -1.0, 1.0), math.sqrt(2))
    across = sp.csr_array((np.ones(paired.sum()), (i[paired], partner[paired])), shape=(n, n))
    return across + sp.diags_array(diagonal)
